import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import { column } from './connect.js';

/** The databases of a server that are not the cluster's, whose first is $1. Every server has a `postgres`, so that counts only if it has been used. */
const NEIGHBOURS = `SELECT oid, datname, datdba FROM pg_database d
  WHERE NOT datistemplate AND datname <> $1 AND NOT datname ^@ 'onecopy_'
    AND NOT EXISTS (SELECT FROM pg_db_role_setting WHERE (setdatabase, setrole) = (d.oid, 1))
    AND (datname <> 'postgres' OR EXISTS (SELECT FROM pg_shdepend WHERE dbid = d.oid))`;

const USERS = `WITH neighbours AS (${NEIGHBOURS})
  SELECT format('%I (in %s)', rolname, string_agg(quote_ident(datname), ', ' ORDER BY datname))
  FROM pg_authid r JOIN jsonb_each_text($2) AS theirs ON key = rolname AND value IS DISTINCT FROM rolpassword, neighbours d
  WHERE rolname <> current_user AND rolcanlogin AND (pg_has_role(r.oid, datdba, 'MEMBER')
    OR EXISTS (SELECT FROM pg_stat_activity WHERE (datid, usesysid) = (d.oid, r.oid))
    OR EXISTS (SELECT FROM pg_shdepend WHERE (dbid = d.oid OR (classid, objid) = ('pg_database'::regclass, d.oid))
      AND refclassid = 'pg_authid'::regclass AND pg_has_role(r.oid, refobjid, 'MEMBER')))
  GROUP BY rolname ORDER BY rolname`;

export function neighboursOf(server: pg.ClientBase, first: string): Promise<string[]> {
  return column(server, `SELECT datname FROM (${NEIGHBOURS}) AS neighbours ORDER BY 1`, [first]);
}

/** Roles belong to the whole server, so a copy would lock those of its other databases out. */
export async function refuseToChangePasswords(
  source: pg.ClientBase,
  target: pg.ClientBase,
  first: string,
): Promise<void> {
  const [verifiers] = await column(
    source,
    'SELECT jsonb_object_agg(rolname, rolpassword)::text FROM pg_authid',
  );
  const users = await column(target, USERS, [first, verifiers]);
  if (users.length === 0) return;
  throw new OperatorError(
    `the copy would give the source's passwords to roles that the target's other databases use: ${users.join(', ')}; ` +
      'to do it anyway, add --change-passwords',
  );
}
