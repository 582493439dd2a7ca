import pg from 'pg';
import { column } from './connect.js';
import type { Globals } from './globals.js';
import { UNFINISHED_DATABASE } from './restore.js';

/** A rebuilt replica's old data, until the copy has been verified. */
export const OLD_DATABASE = 'onecopy_set_aside';
/** Like all that starts with `pg_`, such a role is neither compared nor copied. */
const OLD_ROLE_PREFIX = 'pg_onecopy_old_';

/**
 * Hides the roles that the cluster does not have. They cannot be dropped while the old data names them.
 * A role that another database or a tablespace of this server uses is not ours to take.
 */
const HIDE_ROLES = `
  WITH ours AS (SELECT oid FROM pg_database WHERE datname = ANY ($2))
  UPDATE pg_authid a SET rolname = '${OLD_ROLE_PREFIX}' || a.oid || '_' || rolname, rolcanlogin = false
  WHERE rolname <> ALL ($1) AND rolname !~ '^pg_' AND rolname <> session_user AND a.oid >= 16384
    AND NOT EXISTS (
      SELECT FROM pg_shdepend WHERE refclassid = 'pg_authid'::regclass AND refobjid = a.oid
        AND classid <> 'pg_auth_members'::regclass AND dbid NOT IN (TABLE ours)
        AND NOT (classid = 'pg_database'::regclass AND objid IN (TABLE ours)))`;

export async function hasOldData(server: pg.ClientBase): Promise<boolean> {
  return (await column(server, 'SELECT 1 FROM pg_database WHERE datname = $1', [OLD_DATABASE])).length > 0;
}

/** Gives the finished copy the database's name, in one transaction. `server` is connected to neither. */
export async function putInPlace(server: pg.ClientBase, database: string, { roles }: Globals): Promise<void> {
  const name = pg.escapeIdentifier(database);
  // With old data aside already, what has the name is a copy that was never verified.
  const displaced = (await hasOldData(server)) ? `${OLD_DATABASE}_copy` : OLD_DATABASE;
  await dropDatabase(server, `${OLD_DATABASE}_copy`);
  await server.query(
    `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = $1 AND backend_type <> 'autovacuum worker'`,
    [database],
  );
  await server.query('BEGIN');
  await server.query(`ALTER DATABASE ${name} RENAME TO ${displaced}`);
  await server.query(`ALTER DATABASE ${UNFINISHED_DATABASE} RENAME TO ${name}`);
  await server.query(HIDE_ROLES, [roles.map((role) => role.name), [OLD_DATABASE, displaced]]);
  await server.query('COMMIT');
}

export async function discardOldData(server: pg.ClientBase): Promise<void> {
  await dropDatabase(server, `${OLD_DATABASE}_copy`);
  await dropDatabase(server, OLD_DATABASE);
  const hidden = 'SELECT quote_ident(rolname) FROM pg_authid WHERE starts_with(rolname, $1)';
  const roles = await column(server, hidden, [OLD_ROLE_PREFIX]);
  if (roles.length > 0) await server.query(`DROP ROLE ${roles}`);
}

async function dropDatabase(server: pg.ClientBase, name: string): Promise<void> {
  await server.query(`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`);
}
