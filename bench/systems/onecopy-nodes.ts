import { freePort } from '../../test/support/ports.js';
import type { Postgres } from '../../test/support/postgres.js';
import { query } from '../drivers/sql.js';
import { launch, locate, waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import type { Part } from '../process/usage.js';
import { announced, clusterTraits, launchOnecopy, MAIN } from './onecopy.js';
import { endpointOf, serverParts, startServers } from './postgres.js';
import { type Profiling, profiler } from './profiler.js';
import { LOOPBACK, REPLICAS, type System } from './system.js';

/** The layout for three machines: on each a server, a member of etcd and `onecopy node`. Clients use every node. */
export async function startNodes(scope: Scope, profiling: Profiling): Promise<System> {
  const { log, members } = await launchEtcd(scope);
  const servers = await startServers(scope, REPLICAS);
  const startNode = async (server: Postgres, at: number) => {
    const args = ['node', `--name=r${at + 1}`, `--postgres=${server.agentUrl}`, log, '--port=0'];
    const { command, url } = await launchOnecopy(scope, args, 'dashboard', profiling);
    const entry = { ...endpointOf(server), port: Number((await announced(command, 'sql')).port) };
    await waitFor('a balancer', [command], () => query(entry, 'SELECT 1'));
    return { command, url, entry, part: { name: `node r${at + 1}`, pid: command.pid } };
  };
  const first = await startNode(servers[0], 0);
  const others = await Promise.all(servers.slice(1).map((server, at) => startNode(server, at + 1)));
  const all = [first, ...others];
  const ours = all.map(({ part }) => part);
  return {
    ...clusterTraits(
      () => first.url,
      () => all.map(({ command }) => command),
    ),
    entries: [first.entry, ...others.map(({ entry }) => entry)],
    nodes: servers.map(({ agentAddress }) => ({ ...first.entry, ...agentAddress })),
    parts: [...ours, ...members, ...serverParts(servers)],
    profile: profiler(profiling, ours),
  };
}

/** It does not wait for a quorum, since the nodes do. */
async function launchEtcd(scope: Scope): Promise<{ readonly log: string; readonly members: Part[] }> {
  const address = async () => `${LOOPBACK}:${await freePort()}`;
  const names = Array.from({ length: REPLICAS }, (_, at) => `r${at + 1}`);
  const log = `--log=etcd://${await Promise.all(names.map(address))}`;
  const peers = await Promise.all(names.map(async (name) => `${name}=http://${await address()}`));
  const shared = [log, `--peers=${peers}`, `--etcd-bin=${locate('etcd')}`];
  const members = names.map((name) => {
    const args = [MAIN, 'etcd', `--name=${name}`, `--data=${scope.folder()}`, ...shared];
    // A member that is asked to stop spends seconds on handing the lead to others that have gone.
    return { name: `etcd ${name}`, pid: launch(scope, process.execPath, args, { stopWith: 'SIGKILL' }).pid };
  });
  return { log, members };
}
