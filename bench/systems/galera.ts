import { existsSync, mkdirSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { handOver, serverAccount } from '../../cli/embedded/account.js';
import { newSecret } from '../../cli/up/secrets.js';
import type { Command } from '../../test/support/command.js';
import { freePort } from '../../test/support/ports.js';
import { query } from '../drivers/sql.js';
import { launch, locate, run, waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { type Endpoint, LOOPBACK, REPLICAS, type System } from './system.js';

const PROVIDERS = ['/usr/lib/galera/libgalera_smm.so', '/usr/lib64/galera-4/libgalera_smm.so'];
const SYNCED = "SHOW STATUS WHERE Variable_name = 'wsrep_local_state_comment' AND Value = 'Synced'";

interface Node {
  readonly command: Command;
  readonly port: number;
  readonly groupAddress: string;
  /** As the administrator, whom the socket knows by the system's user. */
  administer(sql: string): Promise<string>;
}

/** MariaDB Galera, syncing each commit, with reads that wait for earlier commits. Clients use every node. */
export async function startGalera(scope: Scope): Promise<System> {
  const login = { user: 'bench', password: newSecret(), database: 'bench' };
  const founder = await startNode(scope, null);
  await founder.administer(`CREATE DATABASE ${login.database};
    GRANT ALL ON ${login.database}.* TO ${login.user}@'${LOOPBACK}' IDENTIFIED BY '${login.password}'`);
  const joiners: Node[] = [];
  while (joiners.length < REPLICAS - 1) joiners.push(await startNode(scope, founder));

  const endpoint = ({ port }: Node): Endpoint => ({ dialect: 'mysql', host: LOOPBACK, port, ...login });
  const entries = [endpoint(founder), ...joiners.map(endpoint)] as const;
  return {
    entries,
    nodes: entries,
    parts: [founder, ...joiners].map(({ command }, at) => ({ name: `r${at + 1}`, pid: command.pid })),
    isolation: () => ({ level: 'repeatable read' }),
    async settle() {
      // With wsrep_sync_wait, BEGIN returns once the node has caught up.
      await Promise.all(entries.map((node) => query(node, 'BEGIN')));
    },
  };
}

async function startNode(scope: Scope, founder: Node | null): Promise<Node> {
  const program = locate('mariadbd');
  const provider = PROVIDERS.find(existsSync);
  if (!provider) throw new Error('the Galera library is not installed');
  const folder = scope.folder();
  const [data, socket] = [join(folder, 'data'), join(folder, 'socket')];
  const account = serverAccount();
  const { username } = userInfo();
  mkdirSync(data);
  await handOver(account, folder);
  const options = { ...account, cwd: folder, env: { TMPDIR: folder } };
  if (!founder) {
    const flags = [`--datadir=${data}`, `--auth-root-socket-user=${username}`, '--skip-test-db'];
    await run('mariadb-install-db', ['--no-defaults', '--skip-name-resolve', ...flags], options);
  }

  const address = async () => `${LOOPBACK}:${await freePort()}`;
  const [port, groupAddress, incrementAddress] = [await freePort(), await address(), await address()];
  const settings = {
    datadir: data,
    socket,
    port,
    bind_address: LOOPBACK,
    skip_name_resolve: 'ON',
    binlog_format: 'ROW',
    innodb_autoinc_lock_mode: 2,
    innodb_flush_log_at_trx_commit: 1,
    wsrep_on: 'ON',
    wsrep_provider: provider,
    wsrep_provider_options: `gmcast.listen_addr=tcp://${groupAddress};ist.recv_addr=${incrementAddress};ist.recv_bind=${LOOPBACK}`,
    wsrep_cluster_address: `gcomm://${founder?.groupAddress ?? ''}`,
    wsrep_node_address: groupAddress,
    wsrep_sst_method: 'rsync',
    wsrep_sst_receive_address: await address(),
    wsrep_slave_threads: 4,
    wsrep_sync_wait: 1,
  };
  const flags = Object.entries(settings).map(([name, value]) => `--${name.replaceAll('_', '-')}=${value}`);
  const command = launch(scope, program, ['--no-defaults', ...flags], options);
  const administer = (sql: string) =>
    run('mariadb', ['--no-defaults', `--socket=${socket}`, `--user=${username}`, '-N', '-e', sql]);
  await waitFor('a Galera node', [command], () => administer(SYNCED));
  return { command, port, groupAddress, administer };
}
