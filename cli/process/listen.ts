import { type AddressInfo, isIPv6 } from 'node:net';
import { createSecureContext } from 'node:tls';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { HttpServer } from '../../shared/http/server.js';
import type { ListenerValues } from '../config/settings.js';
import type { Lifetime } from './lifetime.js';

const LISTEN_FAULTS: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is already in use',
  EACCES: 'this user may not use the port',
};
const HOST_FAULTS = new Set(['EADDRNOTAVAIL', 'ENOTFOUND', 'EAI_AGAIN', 'EAFNOSUPPORT', 'EINVAL']);

export interface Tls {
  readonly cert: string;
  readonly key: string;
}

export function tlsOf({ tlsCert: cert, tlsKey: key }: ListenerValues): Tls | undefined {
  if (cert === undefined && key === undefined) return undefined;
  if (cert === undefined || key === undefined)
    throw new OperatorError('--tls-cert and --tls-key must be given together');
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw new OperatorError(
      `--tls-cert and --tls-key are not a certificate and its unencrypted key: ${messageOf(error)}`,
    );
  }
  return { cert, key };
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** `host:port` for a URL that works on this machine. */
export function authority(host: string, port: number): string {
  if (isWildcard(host)) return `127.0.0.1:${port}`;
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Turns a failure to listen into a line that names the flag to change. */
export async function listening<Result>(
  flag: string,
  host: string,
  port: number,
  attempt: Promise<Result>,
): Promise<Result> {
  try {
    return await attempt;
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    if (HOST_FAULTS.has(code)) throw new OperatorError(`--host ${host} is not an address of this machine`);
    const fault = LISTEN_FAULTS[code];
    throw fault
      ? new OperatorError(`cannot listen on ${host}:${port}: ${fault}; choose another with ${flag}`)
      : error;
  }
}

/** Serves until the lifetime ends. Returns the URL, which ends with a slash. */
export async function listenHttp(
  app: HttpServer,
  values: ListenerValues,
  lifetime: Lifetime,
): Promise<string> {
  const { host, httpPort: port } = values;
  await listening('--http-port', host, port, app.listen({ host, port }));
  lifetime.defer(() => app.close());
  const scheme = values.tlsCert ? 'https' : 'http';
  return `${scheme}://${authority(host, (app.server.address() as AddressInfo).port)}/`;
}

/** The lines that scripts wait for. */
export function announce(addresses: Readonly<Record<string, string>>): void {
  const lines = Object.entries(addresses).map(([name, address]) => `${name.padEnd(11)}${address}\n`);
  process.stdout.write(lines.join(''));
}
