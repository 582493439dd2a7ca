import pg from 'pg';
import { readMarks, unmark } from '../databases/marks.js';
import { column } from './connect.js';
import type { ServerDump } from './dump.js';
import { dropAllNamed, nameCopies } from './restore.js';

/** A rebuilt replica's old data, until the copy has been verified. */
export const OLD_DATABASE = 'onecopy_set_aside';
/** Like all that starts with `pg_`, such a role is neither compared nor copied. */
const OLD_ROLE_PREFIX = 'pg_onecopy_old_';

/**
 * Hides the roles that the cluster does not have. They cannot be dropped while the old data names them.
 * A role that another database or a tablespace of this server uses is not ours to take.
 */
const HIDE_ROLES = `
  WITH ours AS (SELECT oid FROM pg_database WHERE starts_with(datname, '${OLD_DATABASE}'))
  UPDATE pg_authid a SET rolname = '${OLD_ROLE_PREFIX}' || a.oid || '_' || rolname, rolcanlogin = false
  WHERE rolname <> ALL ($1) AND rolname !~ '^pg_' AND rolname <> session_user AND a.oid >= 16384
    AND NOT EXISTS (
      SELECT FROM pg_shdepend WHERE refclassid = 'pg_authid'::regclass AND refobjid = a.oid
        AND classid <> 'pg_auth_members'::regclass AND dbid NOT IN (TABLE ours)
        AND NOT (classid = 'pg_database'::regclass AND objid IN (TABLE ours)))`;

export async function hasOldData(server: pg.ClientBase): Promise<boolean> {
  return (await column(server, 'SELECT 1 FROM pg_database WHERE datname = $1', [OLD_DATABASE])).length > 0;
}

/** Gives the finished copies the databases' names, in one transaction. `server` is connected to none of them. */
export async function putInPlace(server: pg.ClientBase, first: string, dump: ServerDump): Promise<void> {
  // With old data aside already, what has the names is a copy that was never verified.
  const displaced = (await hasOldData(server)) ? `${OLD_DATABASE}_copy` : OLD_DATABASE;
  await dropAllNamed(server, `${OLD_DATABASE}_copy`);
  const others = (await readMarks(server, first)).map(
    ({ id, name }) => [name, `${displaced}_${id}`] as const,
  );
  const moves = new Map([[first, displaced], ...others]);
  await server.query(
    `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = ANY ($1) AND backend_type <> 'autovacuum worker'`,
    [[...moves.keys()]],
  );
  await server.query('BEGIN');
  for (const [name, aside] of moves) {
    await unmark(server, name);
    await server.query(`ALTER DATABASE ${pg.escapeIdentifier(name)} RENAME TO ${aside}`);
  }
  await nameCopies(server, first, dump);
  await server.query(HIDE_ROLES, [dump.globals.roles.map((role) => role.name)]);
  await server.query('COMMIT');
}

export async function discardOldData(server: pg.ClientBase): Promise<void> {
  await dropAllNamed(server, `${OLD_DATABASE}_`);
  // Last, since it is what tells that there is old data.
  await dropAllNamed(server, OLD_DATABASE);
  const hidden = 'SELECT quote_ident(rolname) FROM pg_authid WHERE starts_with(rolname, $1)';
  const roles = await column(server, hidden, [OLD_ROLE_PREFIX]);
  if (roles.length > 0) await server.query(`DROP ROLE ${roles}`);
}
