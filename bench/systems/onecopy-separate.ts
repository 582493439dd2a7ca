import type { Command } from '../../test/support/command.js';
import { query } from '../drivers/sql.js';
import { waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { callApi, clusterTraits, launchOnecopy } from './onecopy.js';
import { endpointOf, serverParts, startServers } from './postgres.js';
import { REPLICAS, type System } from './system.js';

export interface Separate extends System {
  /** `kill -9` of the leading certifier. */
  killLeader(): Promise<void>;
}

/** A certifier, a balancer and an agent per server. With `standby`, two certifiers share a PostgreSQL log. */
export async function startSeparate(
  scope: Scope,
  { replicas = REPLICAS, standby = false } = {},
): Promise<Separate> {
  const servers = await startServers(scope, replicas);
  const log = standby ? `--log=${(await startServers(scope, 1))[0].url}` : `--data=${scope.folder()}`;
  const startCertifier = () => launchOnecopy(scope, ['certifier', log], 'dashboard');
  const first = await startCertifier();
  await waitFor('a leader', [first.command], () => callApi(first.url, 'GET', '/v1/status'));
  const second = standby ? await startCertifier() : first;
  const certifiers = `--certifier=${[...new Set([first.url.origin, second.url.origin])]}`;

  const peers = new Map<string, { readonly command: Command }>();
  for (const [at, { agentUrl }] of servers.entries()) {
    const args = ['agent', certifiers, `--name=r${at + 1}`, `--postgres=${agentUrl}`];
    peers.set(`agent r${at + 1}`, await launchOnecopy(scope, args, 'agent'));
  }
  const balancer = await launchOnecopy(scope, ['balancer', certifiers, '--port=0'], 'sql');
  const entry = { ...endpointOf(servers[0]), port: Number(balancer.url.port) };
  peers.set('balancer', balancer);

  let leader = first;
  const commands = () => [leader, ...peers.values()].map(({ command }) => command);
  const traits = clusterTraits(() => leader.url, commands);
  await traits.settle();
  await waitFor('the balancer', commands(), () => query(entry, 'SELECT 1'));
  return {
    ...traits,
    entries: [entry],
    nodes: servers.map(({ agentAddress }) => ({ ...entry, ...agentAddress })),
    parts: [
      { name: 'certifier', pid: first.command.pid },
      ...[...peers].map(([name, { command }]) => ({ name, pid: command.pid })),
      ...serverParts(servers),
    ],
    async killLeader() {
      leader = second;
      await first.command.stop('SIGKILL');
    },
  };
}
