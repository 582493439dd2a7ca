import { readFile } from 'node:fs/promises';
import pg from 'pg';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { checkFormat, LOG_FORMAT } from './store.js';

export const APPLICATION = 'onecopy certifier';
/** For replicas that catch up, readers of the stream, and old ids. */
const MAX_CONNECTIONS = 4;
const CONNECT_TIMEOUT_MS = 3000;
/** No statement moves more than a few megabytes, save the read of one large writeset. */
const QUERY_TIMEOUT_MS = 60_000;
/** An arbitrary number, so that certifiers that start together create the schema once. */
const SCHEMA_LOCK = 7_201_105_012;

/** Versions and serials fit a number, which node-postgres does not assume of a bigint. */
const types = new pg.TypeOverrides();
types.setTypeParser(pg.types.builtins.INT8, Number);

/** Connects only when it is first used. */
export function logPool(url: string, connections = MAX_CONNECTIONS, name = APPLICATION): pg.Pool {
  const pool = new pg.Pool({
    connectionString: url,
    application_name: name,
    max: connections,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    query_timeout: QUERY_TIMEOUT_MS,
    keepAlive: true,
    types,
    // The fence relies on an update seeing the row's newest state, whatever the server's default.
    options: '-c default_transaction_isolation=read\\ committed',
  });
  // The pool drops an idle connection that fails, and the next query reports what is wrong.
  pool.on('error', () => {});
  return pool;
}

/** Checks that the database keeps what it acknowledges, and creates the log in it if there is none. */
export async function prepareLogDatabase(pool: pg.Pool): Promise<void> {
  try {
    const { rows: unsafe } = await pool.query<{ name: string }>(
      `SELECT name FROM pg_settings WHERE name IN ('fsync', 'synchronous_commit') AND setting = 'off'`,
    );
    const name = unsafe[0]?.name;
    if (name)
      throw new OperatorError(`the log database has ${name} = off and could lose commits: turn it on`);
    const schema = await readFile(new URL('./postgres-schema.sql', import.meta.url), 'utf8');
    await pool.query(`DO $create$ BEGIN
      PERFORM pg_advisory_xact_lock(${SCHEMA_LOCK});
      IF EXISTS (SELECT FROM pg_namespace WHERE nspname = 'onecopy_log') THEN RETURN; END IF;
      ${schema}
      INSERT INTO onecopy_log.head (format) VALUES (${LOG_FORMAT});
    END $create$`);
    const { rows } = await pool.query<{ format: number }>('SELECT format FROM onecopy_log.head');
    for (const { format } of rows) checkFormat(format);
  } catch (error) {
    throw isLasting(error) ? new OperatorError(`cannot use the log database: ${messageOf(error)}`) : error;
  }
}

/** A wrong login, database name or privilege will not mend itself, unlike a server that is down. */
function isLasting(error: unknown): boolean {
  return error instanceof pg.DatabaseError && /^(28|3D|42)/.test(error.code ?? '');
}
