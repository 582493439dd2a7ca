import type { Postgres } from '../../test/support/postgres.js';
import { query } from '../drivers/sql.js';
import { waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { callApi, clusterTraits, launchOnecopy } from './onecopy.js';
import { endpointOf, serverParts, startServers } from './postgres.js';
import { profiler } from './profiler.js';
import { REPLICAS, type System } from './system.js';

export interface Separate extends System {
  /** `kill -9` of the leading certifier. */
  killLeader(): Promise<void>;
}

/** A certifier, a balancer and an agent per server. With `standby`, two certifiers share a PostgreSQL log. */
export async function startSeparate(
  scope: Scope,
  { replicas = REPLICAS, standby = false, profile = false } = {},
): Promise<Separate> {
  const servers = await startServers(scope, replicas);
  const log = standby ? `--log=${(await startServers(scope, 1))[0].url}` : `--data=${scope.folder()}`;
  const start = async (name: string, args: readonly string[], label: string) => ({
    name,
    ...(await launchOnecopy(scope, args, label, { profile })),
  });
  const startCertifier = () => start('certifier', ['certifier', log], 'dashboard');
  const first = await startCertifier();
  await waitFor('a leader', [first.command], () => callApi(first.url, 'GET', '/v1/status'));
  const second = standby ? await startCertifier() : first;
  const certifiers = `--certifier=${[...new Set([first.url.origin, second.url.origin])]}`;

  const startAgent = ({ agentUrl }: Postgres, at: number) =>
    start(`agent r${at + 1}`, ['agent', certifiers, `--name=r${at + 1}`, `--postgres=${agentUrl}`], 'agent');
  // The first founds the cluster, and is its home.
  const founder = await startAgent(servers[0], 0);
  const [balancer, ...joiners] = await Promise.all([
    start('balancer', ['balancer', certifiers, '--port=0'], 'sql'),
    ...servers.slice(1).map((server, at) => startAgent(server, at + 1)),
  ]);
  const peers = [founder, ...joiners, balancer];
  const ours = [first, ...peers].map(({ name, command }) => ({ name, pid: command.pid }));
  const entry = { ...endpointOf(servers[0]), port: Number(balancer.url.port) };

  let leader = first;
  const commands = () => [leader, ...peers].map(({ command }) => command);
  const traits = clusterTraits(() => leader.url, commands);
  await traits.settle();
  await waitFor('the balancer', commands(), () => query(entry, 'SELECT 1'));
  return {
    ...traits,
    entries: [entry],
    nodes: servers.map(({ agentAddress }) => ({ ...entry, ...agentAddress })),
    parts: [...ours, ...serverParts(servers)],
    profile: profiler({ profile }, ours),
    async killLeader() {
      leader = second;
      await first.command.stop('SIGKILL');
    },
  };
}
