import { readFileSync } from 'node:fs';
import { messageOf, OperatorError } from '../../../shared/errors.js';

const DEFAULT_PORT = 2379;
const SHAPE = /^etcd(s?):\/\/(?:([^@/?#]*)@)?([^@/?#]+)(\/[\w./-]*)?(?:\?([^#]*))?$/i;
/** By the name of etcdctl's flag, the option of a TLS socket. */
const FILES: Readonly<Record<string, string>> = { cacert: 'ca', cert: 'cert', key: 'key' };

export interface EtcdAddress {
  readonly endpoints: readonly URL[];
  /** Starts every key, and ends with a slash. */
  readonly prefix: string;
  readonly login: { readonly name: string; readonly password: string } | null;
  readonly tls: { readonly ca?: string; readonly cert?: string; readonly key?: string };
}

export function isEtcdUrl(url: string): boolean {
  return /^etcds?:/i.test(url);
}

/** Reads `etcd[s]://USER:PASSWORD@HOST:PORT,…/PREFIX?cacert=FILE&cert=FILE&key=FILE`. No message repeats the password. */
export function parseEtcdUrl(url: string): EtcdAddress {
  const [, secure, credentials, hosts, path = '', query] = SHAPE.exec(url) ?? [];
  const bases = hosts
    ?.split(',')
    .map((host) => `http${secure && 's'}://${/:\d+$/.test(host) ? host : `${host}:${DEFAULT_PORT}`}`);
  if (!bases?.every((base) => URL.canParse(base))) {
    throw new OperatorError(
      'the URL of an etcd log is etcd://HOST:PORT,HOST:PORT,…, with any @ / ? # in its password percent-encoded',
    );
  }
  const files = [...new URLSearchParams(query)].map(([name, file]) => {
    if (!Object.hasOwn(FILES, name))
      throw new OperatorError(`the URL of an etcd log takes cacert, cert and key, and not "${name}"`);
    if (!secure) throw new OperatorError(`the URL of the log has ${name}, so it must start with etcds://`);
    return [FILES[name], read(name, file)];
  });
  return {
    endpoints: bases.map((base) => new URL(base)),
    prefix: `${path.replace(/\/+$/, '') || '/onecopy'}/`,
    login: credentials ? loginOf(credentials) : null,
    tls: Object.fromEntries(files),
  };
}

function loginOf(credentials: string): EtcdAddress['login'] {
  const [name = '', ...rest] = credentials.split(':');
  try {
    return { name: decodeURIComponent(name), password: decodeURIComponent(rest.join(':')) };
  } catch {
    throw new OperatorError("a % in etcd's user or password must be written %25");
  }
}

function read(name: string, file: string): string {
  try {
    return readFileSync(file, 'utf8');
  } catch (error) {
    throw new OperatorError(`cannot read the ${name} in the URL of the log: ${messageOf(error)}`);
  }
}
