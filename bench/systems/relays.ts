import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Command } from '../../test/support/command.js';
import { freePort } from '../../test/support/ports.js';
import type { Postgres } from '../../test/support/postgres.js';
import { query } from '../drivers/sql.js';
import { launch, waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { VERSIONS_TABLE } from '../relays/floor/entry.js';
import { endpointOf, type OneServer, serverParts, startServers } from './postgres.js';
import { type Endpoint, REPLICAS, type System } from './system.js';

/** The cheapest level, since a relay is there as a limit. */
const isolation = () => ({ level: 'read committed' });

/** A bare Node process in front of one server. Like `up`, it reaches that by socket. */
export async function startPipe(scope: Scope, { server, nodes, parts }: OneServer): Promise<System> {
  const socket = join(server.runtime.sockets, `.s.PGSQL.${server.address.port}`);
  const { entry, command } = await launchRelay(scope, 'pipe.js', [socket], server);
  return { entries: [entry], nodes, parts: [{ name: 'pipe', pid: command.pid }, ...parts], isolation };
}

/** The least relay that keeps three copies, with all clients on the first. */
export async function startFloor(scope: Scope): Promise<System> {
  // The relay's log makes a commit durable.
  const servers = await startServers(scope, REPLICAS, { synchronous_commit: 'off' });
  const nodes = servers.map(endpointOf);
  await Promise.all(
    nodes.map((node) => query(node, `CREATE TABLE ${VERSIONS_TABLE} (version bigint PRIMARY KEY)`)),
  );
  const args = [join(scope.folder(), 'log'), ...servers.map(socketUrl)];
  const { entry, command } = await launchRelay(scope, 'floor/main.js', args, servers[0]);
  return {
    entries: [entry],
    nodes,
    loadsEachNode: true,
    mode: 'prepared',
    parts: [{ name: 'floor', pid: command.pid }, ...serverParts(servers)],
    isolation,
    async settle() {
      await waitFor('the copies to catch up', [command], async () => {
        const versions = nodes.map((node) => query(node, `SELECT max(version) FROM ${VERSIONS_TABLE}`));
        return new Set(await Promise.all(versions)).size === 1;
      });
    },
  };
}

function socketUrl({ runtime, address: { user, port, database } }: Postgres): string {
  return `postgres://${user}@${encodeURIComponent(runtime.sockets)}:${port}/${database}`;
}

async function launchRelay(
  scope: Scope,
  program: string,
  args: readonly string[],
  server: Postgres,
): Promise<{ readonly entry: Endpoint; readonly command: Command }> {
  const entry = { ...endpointOf(server), port: await freePort() };
  const path = fileURLToPath(new URL(`../relays/${program}`, import.meta.url));
  const env = { PGPASSWORD: entry.password };
  const command = launch(scope, process.execPath, [path, String(entry.port), ...args], { env });
  await waitFor('the relay', [command], () => query(entry, 'SELECT 1'));
  return { entry, command };
}
