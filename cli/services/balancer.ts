import { type Balancer, type BalancerOptions, startBalancer } from '../../load-balancer/balancer.js';
import { transactionsApi } from '../../load-balancer/http/api.js';
import { connectAgents } from '../../shared/channel/agent/client.js';
import { createHttpServer } from '../../shared/http/server.js';
import { tokensOf } from '../../shared/http/token.js';
import type { BalancerValues, BalancingValues } from '../config/settings.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, authority, listenHttp, listening, tlsOf } from '../process/listen.js';
import { linkToCertifier } from './certifier-link.js';

/** `onecopy balancer`. It holds no data, so any number may run. */
export async function start(values: BalancerValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const { token, tlsCa: ca } = values;
  const certifier = linkToCertifier(values, lifetime);
  const agents = connectAgents({ token, ca, logger });
  lifetime.defer(() => agents.close());

  const balancer = await serveSql(
    { certifier, agentFor: (replica) => agents.agentFor(replica) },
    values,
    lifetime,
  );
  const app = await createHttpServer({
    logger,
    ...tokensOf(values),
    tls: tlsOf(values),
    whyNotReady: () => balancer.whyNotReady(),
  });
  await app.register(transactionsApi, { balancer });
  const url = await listenHttp(app, values, lifetime);
  await lifetime.race(certifier.reached);
  announce({ sql: `postgres://${authority(values.host, balancer.port)}/`, http: url });
}

export async function serveSql(
  links: Pick<BalancerOptions, 'certifier' | 'agentFor' | 'name'>,
  values: BalancingValues,
  lifetime: Lifetime,
): Promise<Balancer> {
  const { host, port, routing, isolation, maxConnections, loginTimeout: loginTimeoutMs } = values;
  const limits = { maxConnections, loginTimeoutMs };
  const options = {
    ...links,
    host,
    port,
    routing,
    isolation,
    limits,
    tls: tlsOf(values),
    logger: lifetime.logger,
  };
  const balancer = await listening('--port', host, port, startBalancer(options));
  lifetime.defer(() => balancer.stop());
  return balancer;
}
