import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from '../../test/support/command.js';
import { freePort } from '../../test/support/ports.js';
import { query } from '../drivers/sql.js';
import { launch, locate, stop, waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { endpointOf, serverParts, startServers } from './postgres.js';
import { LOOPBACK, REPLICAS, type System } from './system.js';

/** Each client takes a process. These are for checks and for clients that are just leaving. */
const SPARE_CHILDREN = 8;

/** Pgpool-II in the one mode that gives a cluster-wide snapshot. Like `up`, it reaches its servers by socket. */
export async function startPgpool(scope: Scope, { clients }: { readonly clients: number }): Promise<System> {
  const program = locate('pgpool');
  const servers = await startServers(scope, REPLICAS, { default_transaction_isolation: 'repeatable read' });
  const folder = scope.folder();
  const entry = { ...endpointOf(servers[0]), port: await freePort() };
  const settings = {
    backend_clustering_mode: 'snapshot_isolation',
    listen_addresses: LOOPBACK,
    port: entry.port,
    pcp_listen_addresses: '',
    socket_dir: folder,
    pcp_socket_dir: folder,
    wd_ipc_socket_dir: folder,
    logdir: folder,
    pid_file_name: join(folder, 'pgpool.pid'),
    pool_passwd: join(folder, 'pool_passwd'),
    enable_pool_hba: 'on',
    num_init_children: clients + SPARE_CHILDREN,
    load_balance_mode: 'on',
    failover_on_backend_error: 'off',
    // It would log every serialization failure.
    log_min_messages: 'fatal',
    ...Object.fromEntries(
      servers.flatMap(({ runtime, address }, at) => [
        [`backend_hostname${at}`, runtime.sockets],
        [`backend_port${at}`, address.port],
        [`backend_weight${at}`, 1],
      ]),
    ),
  };
  const files = {
    'pgpool.conf': Object.entries(settings).map(([name, value]) => `${name} = '${value}'`),
    'pool_hba.conf': [`host all all ${LOOPBACK}/32 scram-sha-256`],
    pool_passwd: [`${entry.user}:TEXT${entry.password}`],
    'pcp.conf': [],
  };
  for (const [name, lines] of Object.entries(files))
    writeFileSync(join(folder, name), `${lines.join('\n')}\n`);

  async function start(): Promise<Command> {
    const paths = ['-f', 'pgpool.conf', '-a', 'pool_hba.conf', '-F', 'pcp.conf', '-k', 'no-key'];
    const flags = ['--dont-detach', '--discard-status', ...paths];
    // On SIGTERM it would wait for its clients.
    const command = launch(scope, program, flags, { cwd: folder, stopWith: 'SIGINT' });
    await waitFor('Pgpool-II', [command], () => query(entry, 'SELECT 1'));
    return command;
  }
  let pool = await start();
  return {
    entries: [entry],
    nodes: servers.map(endpointOf),
    get parts() {
      return [{ name: 'pgpool', pid: pool.pid }, ...serverParts(servers)];
    },
    isolation: () => ({ level: 'repeatable read' }),
    async recover() {
      await stop(pool, 'SIGINT');
      pool = await start();
    },
  };
}
