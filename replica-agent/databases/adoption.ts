import { createHash } from 'node:crypto';
import pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import { withAdmin } from '../backend/admin.js';
import { inspectServer } from '../install/inspect.js';
import { readInstallation } from '../install/install.js';
import type { ServerAddress } from '../options.js';
import type { Marked } from './marks.js';

/** Checks that these databases of the server can be a new cluster's. Changes nothing. */
export async function adoptable(server: ServerAddress, names: readonly string[]): Promise<Marked[]> {
  const marks: Marked[] = [];
  for (const name of new Set(names)) {
    if (name === server.database) continue;
    if (name === 'template1')
      throw new OperatorError(
        'cannot adopt template1: every new database of the server would get our schema',
      );
    await withAdmin({ ...server, database: name }, 'install', async (client) => {
      await inspectServer(client);
      if (await readInstallation(client))
        throw new OperatorError(`database "${name}" belongs to a cluster already`);
    }).catch((error: unknown) => {
      throw error instanceof pg.DatabaseError
        ? new OperatorError(`cannot adopt "${name}": ${error.message}`)
        : error;
    });
    // An agent that dies just after it has founded the cluster must come back with the same ids.
    const id = `d${createHash('sha256').update(name).digest('hex').slice(0, 12)}`;
    marks.push({ id, name, allowsConnections: true });
  }
  return marks;
}
