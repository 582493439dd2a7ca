import { type Postgres, startPostgresCopies } from '../../test/support/postgres.js';
import type { Settings } from '../drivers/driver.js';
import type { Scope } from '../process/scope.js';
import type { Part } from '../process/usage.js';
import type { Endpoint, System } from './system.js';

/** Durable servers, configured as those of `up` are. */
export async function startServers(
  scope: Scope,
  count: number,
  settings: Settings = {},
): Promise<[Postgres, ...Postgres[]]> {
  const servers = await startPostgresCopies(count, { fsync: 'on', ...settings });
  for (const server of servers) scope.defer(() => server.shutDown().then(() => server.stop()));
  return servers as [Postgres, ...Postgres[]];
}

export function endpointOf(server: Postgres): Endpoint {
  return { dialect: 'pgsql', ...server.address };
}

export function serverParts(servers: readonly Postgres[]): Part[] {
  return servers.map(({ pid }, at) => ({ name: `r${at + 1}`, pid }));
}

export interface OneServer extends System {
  readonly server: Postgres;
}

export async function startOneServer(scope: Scope): Promise<OneServer> {
  const [server] = await startServers(scope, 1);
  return {
    server,
    entries: [endpointOf(server)],
    nodes: [endpointOf(server)],
    parts: [{ name: 'postgres', pid: server.pid }],
    isolation(driver) {
      // sysbench is the comparison with Galera, which offers no more than this.
      const level = driver === 'sysbench' ? 'repeatable read' : 'serializable';
      return { level, settings: { default_transaction_isolation: level } };
    },
  };
}
