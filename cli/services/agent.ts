import { hostname } from 'node:os';
import pg from 'pg';
import { type Agent, startAgent } from '../../replica-agent/agent.js';
import { ServerUrl } from '../../replica-agent/copy/server-url.js';
import type { ServerAddress } from '../../replica-agent/options.js';
import { acceptAgentLinks } from '../../shared/channel/agent/server.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { createHttpServer } from '../../shared/http/server.js';
import { tokensOf } from '../../shared/http/token.js';
import type { CertifierLink, ReplicaState } from '../../shared/links/certifier-link.js';
import type { AgentValues, ReplicaValues } from '../config/settings.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, isWildcard, listenHttp, tlsOf } from '../process/listen.js';
import { linkToCertifier } from './certifier-link.js';

/** `onecopy agent`: joins one PostgreSQL server to the cluster, and serves it to balancers. */
export async function start(values: AgentValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const { name } = values;
  serverAddress(values.postgres);
  let agent: Agent | null = null;
  let state: ReplicaState | undefined;

  const whyNotReady = () =>
    agent && state === 'serving' ? null : `the replica is ${agent ? state : 'starting'}`;
  const app = await createHttpServer({ logger, ...tokensOf(values), tls: tlsOf(values), whyNotReady });
  const address = advertised(values, await listenHttp(app, values, lifetime));
  const links = acceptAgentLinks(app.server, () => agent, { ...tokensOf(values), logger });
  lifetime.defer(() => links.close());

  const certifier = linkToCertifier(values, lifetime);
  await lifetime.race(certifier.reached);
  certifier.watch(({ replicas }) => {
    state = replicas.find((replica) => replica.name === name)?.state;
  });
  agent = await joinServer(values, address, certifier, lifetime);
  announce({ agent: address });
}

/** `listening` is a URL that works on this machine. */
export function advertised({ advertise, host }: ReplicaValues, listening: string): string {
  const url = new URL(listening);
  if (isWildcard(host)) url.hostname = hostname();
  return advertise ?? url.origin;
}

export async function joinServer(
  values: ReplicaValues,
  address: string,
  certifier: CertifierLink,
  lifetime: Lifetime,
): Promise<Agent> {
  const { logger } = lifetime;
  const { name } = values;
  const server = serverAddress(values.postgres);
  const behind = `replica ${name} is behind the log; copy it afresh with "onecopy replica add --from URL --to URL"`;
  const onBehindLog = () => lifetime.fail(new OperatorError(behind));
  const started = await startAgent({
    name,
    server,
    address,
    certifier,
    logger,
    maxWriteset: values.maxWriteset,
    acceptedCollations: values.acceptCollation,
    adopts: values.adopt,
    copying: {
      url: serverUrl(values.postgres, server),
      pgBin: values.pgBin,
      rebuilds: values.rebuild === 'auto',
    },
    onBehindLog,
  });
  lifetime.adopt(started);
  return started;
}

function serverUrl(text: string, { database, password }: ServerAddress): ServerUrl {
  const url = new URL(text);
  url.pathname = `/${encodeURIComponent(database)}`;
  return new ServerUrl(url.href, 'target', password);
}

/** As for any PostgreSQL client, what the URL leaves out comes from variables such as PGPASSWORD. */
export function serverAddress(connectionString: string): ServerAddress {
  try {
    const { host, port, user, password, database, ssl } = new pg.Client({ connectionString });
    const tls = ssl ? (typeof ssl === 'object' ? ssl : {}) : undefined;
    return {
      host,
      port,
      user: user ?? 'postgres',
      password: password ?? '',
      database: database ?? 'postgres',
      tls,
    };
  } catch (error) {
    throw new OperatorError(`--postgres cannot be used: ${messageOf(error)}`);
  }
}
