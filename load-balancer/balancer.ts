import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { hostname } from 'node:os';
import { createSecureContext, type SecureContextOptions } from 'node:tls';
import type { Logger } from 'pino';
import type { AgentLink } from '../shared/links/agent-link.js';
import type { CertifierLink, ReplicaView } from '../shared/links/certifier-link.js';
import type { IsolationPolicy } from '../shared/settings.js';
import { Connections } from './connection/connections.js';
import type { Context } from './context.js';
import { DEFAULT_LIMITS, type Limits } from './limits.js';
import { Authenticator } from './login/authenticator.js';
import { Reception } from './login/reception.js';
import { Router, type Routing, TICK_MS } from './routing/router.js';
import { Tally } from './tally.js';

/** How soon TCP starts to probe a silent client, whose transaction may be holding locks. */
const KEEP_ALIVE_MS = 30_000;
const ATTEND_MS = 1000;

export interface BalancerOptions {
  /** That of its node. Otherwise it goes by its host and port. */
  readonly name?: string | undefined;
  readonly host: string;
  /** Zero picks a free port. */
  readonly port: number;
  /** With it, clients on other machines must use TLS. */
  readonly tls?: SecureContextOptions;
  readonly routing: Routing;
  /** The default of `onecopy.isolation`. */
  readonly isolation?: IsolationPolicy;
  readonly certifier: CertifierLink;
  /** Undefined while there is no way to reach that replica. */
  agentFor(replica: ReplicaView): AgentLink | undefined;
  readonly logger: Logger;
  readonly limits?: Partial<Limits>;
}

export interface Balancer {
  readonly port: number;
  /** For the balancer's own HTTP routes. */
  readonly parts: {
    readonly context: Context;
    readonly authenticator: Authenticator;
    readonly connections: Connections;
  };
  /** Null when a new client would be served. */
  whyNotReady(): string | null;
  /** Takes no more clients, and lets open transactions end for a bounded time. */
  stop(): Promise<void>;
}

/** Rejects with Node's own error when the port cannot be had. */
export async function startBalancer(options: BalancerOptions): Promise<Balancer> {
  const { certifier, logger, isolation } = options;
  const router = new Router(options.routing, (replica) => options.agentFor(replica), options.name);
  const tally = new Tally();
  const context = {
    router,
    certifier,
    tally,
    logger,
    isolation,
    limits: { ...DEFAULT_LIMITS, ...options.limits },
  };
  const authenticator = new Authenticator(context);
  const connections = new Connections(context);
  const tls = options.tls && createSecureContext(options.tls);
  const reception = new Reception(context, authenticator, connections, tls);

  const server = createServer(
    { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS },
    (socket) => void reception.accept(socket),
  );
  await once(server.listen(options.port, options.host), 'listening');
  server.on('error', (error) => logger.error({ err: error }, 'could not accept a connection'));

  const unwatch = certifier.watch((view) => router.update(view));
  const report = () => {
    const counts = tally.take();
    if (counts) certifier.count(counts);
  };
  const ticker = setInterval(() => {
    router.tick();
    report();
  }, TICK_MS);

  const { port } = server.address() as AddressInfo;
  const name = options.name ?? `${hostname()}:${port}`;
  const attend = (leaving: boolean) => certifier.attend({ name, connections: connections.size, leaving });
  const attendance = setInterval(() => attend(false), ATTEND_MS);
  attend(false);

  return {
    port,
    parts: { context, authenticator, connections },
    whyNotReady() {
      if (connections.stopping) return 'the balancer is shutting down';
      return router.anyServing ? null : 'no replica is serving';
    },
    async stop() {
      server.close();
      reception.stop();
      await connections.stop();
      clearInterval(ticker);
      clearInterval(attendance);
      attend(true);
      unwatch();
      report();
    },
  };
}
