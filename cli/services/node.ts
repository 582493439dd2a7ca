import { certifierApi } from '../../certifier/http/api.js';
import { startLeadership } from '../../certifier/leadership.js';
import { parseEtcdUrl } from '../../certifier/log/etcd/address.js';
import type { Candidate } from '../../certifier/log/etcd/lease-record.js';
import { transactionsApi } from '../../load-balancer/http/api.js';
import type { Agent } from '../../replica-agent/agent.js';
import type { ChannelServer } from '../../shared/channel/accept.js';
import { connectAgents } from '../../shared/channel/agent/client.js';
import { acceptAgentLinks } from '../../shared/channel/agent/server.js';
import { acceptCertifierLinks } from '../../shared/channel/certifier/server.js';
import { createHttpServer } from '../../shared/http/server.js';
import { tokensOf } from '../../shared/http/token.js';
import type { ReplicaView } from '../../shared/links/certifier-link.js';
import type { NodeValues } from '../config/settings.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, authority, listenHttp, tlsOf } from '../process/listen.js';
import { advertised, joinServer, serverAddress } from './agent.js';
import { serveSql } from './balancer.js';
import { linkToCertifier } from './certifier-link.js';
import { Leader } from './leader.js';

/** `onecopy node`: a certifier that leads or stands by, an agent and a balancer. etcd's lease says where the leader is. */
export async function start(values: NodeValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const { name, token, tlsCa: ca, log: logUrl, certification: mode } = values;
  const { database } = serverAddress(values.postgres);
  parseEtcdUrl(logUrl);
  const leader = new Leader(values, logger);
  let leading: Candidate | null = null;
  let agent: Agent | null = null;

  let ownLinks: ChannelServer | undefined;
  const certifier = linkToCertifier(
    { ...values, certifier: () => leading?.address },
    lifetime,
    () => ownLinks?.connect() ?? null,
  );
  const agents = connectAgents({ token, ca, logger });
  lifetime.defer(() => agents.close());
  const agentFor = (replica: ReplicaView) =>
    replica.name === name ? (agent ?? undefined) : agents.agentFor(replica);
  // Clients' last transactions need all that is started after the balancer, so that must stop after it.
  const stopLast = lifetime.here();
  const balancer = await serveSql({ name, certifier, agentFor }, values, lifetime);

  const whyNotReady = () => (certifier.connected ? balancer.whyNotReady() : 'it cannot reach a leader');
  const app = await createHttpServer({ logger, ...tokensOf(values), tls: tlsOf(values), whyNotReady });
  const forward = { leader: () => (leading?.name === name ? undefined : leading?.address), ca };
  await app.register(certifierApi, { ...leader.api, forward });
  await app.register(transactionsApi, { balancer });
  // Before the lease: a certifier that nobody can reach must not take the lead.
  const url = await listenHttp(app, values, stopLast);
  const address = advertised(values, url);
  ownLinks = acceptCertifierLinks(app.server, () => leader.certifier?.link ?? null, {
    ...tokensOf(values),
    logger,
  });
  for (const links of [ownLinks, acceptAgentLinks(app.server, () => agent, { ...tokensOf(values), logger })])
    stopLast.defer(() => links.close());

  const sighted = (found: Candidate | null): void => {
    leading = found;
  };
  const node = { name, address, sighted };
  stopLast.adopt(await startLeadership({ logUrl, mode, logger, node, onChange: leader.become }));
  stopLast.defer(() => leader.jobs?.stop());
  await lifetime.race(certifier.reached);
  agent = await joinServer(values, address, certifier, stopLast);
  await lifetime.race(agent.serving);
  announce({
    sql: `postgres://${authority(values.host, balancer.port)}/${encodeURIComponent(database)}`,
    dashboard: url,
  });
}
