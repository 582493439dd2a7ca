import type pg from 'pg';
import type { Database } from '../../shared/databases.js';

/** One of the cluster's databases other than the first, as its server has it. See `install/sql/databases.sql`. */
export interface Marked extends Database {
  /** The agent must get in whatever ALLOW_CONNECTIONS says, so it is we who heed that. */
  readonly allowsConnections: boolean;
}

const PREFIX = 'onecopy.marks=';

/** Those that belong with the database named `first`. It needs nothing of ours in the database that `client` is in. */
export async function readMarks(client: pg.ClientBase, first: string): Promise<Marked[]> {
  const { rows } = await client.query<{
    name: string;
    setting: string;
  }>(`SELECT datname AS name, setconfig[1] AS setting
    FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase WHERE setrole = 1 ORDER BY datname`);
  return rows.flatMap(({ name, setting }) => {
    const mark: Omit<Marked, 'name'> & { first: string } = JSON.parse(setting.slice(PREFIX.length));
    return mark.first === first ? { id: mark.id, name, allowsConnections: mark.allowsConnections } : [];
  });
}

export async function mark(client: pg.ClientBase, first: string, { name, ...rest }: Marked): Promise<void> {
  await client.query(
    'INSERT INTO pg_db_role_setting SELECT oid, 1, ARRAY[$2] FROM pg_database WHERE datname = $1',
    [name, PREFIX + JSON.stringify({ first, id: rest.id, name, allowsConnections: rest.allowsConnections })],
  );
}

export async function unmark(client: pg.ClientBase, name: string): Promise<void> {
  await client.query(
    'DELETE FROM pg_db_role_setting USING pg_database d WHERE (setdatabase, setrole, datname) = (d.oid, 1, $1)',
    [name],
  );
}

/** A template cannot be dropped as it is. */
export async function dropDatabase(client: pg.ClientBase, name: string): Promise<void> {
  await client.query('UPDATE pg_database SET datistemplate = false WHERE datname = $1 AND datistemplate', [
    name,
  ]);
  await client.query(`DROP DATABASE IF EXISTS ${client.escapeIdentifier(name)} WITH (FORCE)`);
}
