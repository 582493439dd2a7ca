import { agentCall, type Call, call } from '../backend/caller.js';

/** Keeps a client's text from passing for the agent's, or for a rewritten statement. */
export function unmarked(sql: string): string {
  return sql.startsWith('/*onecopy:') ? ` ${sql}` : sql;
}

export const ENTER = call('SELECT pg_onecopy.enter($1, $2)');
export const SNAPSHOT_VERSION = call('SELECT pg_onecopy.version()');
export const VET_PORTAL = call('SELECT pg_onecopy.vet_portal($1)');
export const ARM = agentCall('SELECT pg_onecopy.arm($1)');
export const ARM_AND_COUNT = agentCall('SELECT pg_onecopy.arm($1), pg_onecopy.counters()');
export const STOP_WORKERS = call('SELECT pg_onecopy.stop_workers()');
/** Taking a lock that it does not hold makes a backend notice what has changed in the catalogs. */
export const REREAD_CATALOG = call("SELECT pg_catalog.pg_relation_size('pg_onecopy.stripped')");
export const VET_CAPTURE = agentCall('SELECT pg_onecopy.vet_capture($1, $2, $3)');
export const LEAD_DEFERRED = agentCall('SELECT pg_onecopy.lead_deferred()');
export const ANNOUNCE = agentCall('SELECT pg_onecopy.announce($1, pg_onecopy.origin())');
export const PROBE = agentCall('SELECT pg_onecopy.probe()');
export const DRAIN = agentCall('SELECT * FROM pg_onecopy.drain()');
export const SEAL = agentCall('SELECT pg_onecopy.seal($1)', 'onecopy seal');
/** These run the client's code, and so go without the mark. */
export const HASH_KEYS = call('SELECT pg_onecopy.hash_keys($1)');
export const CHECK_DEFERRED = call('SET CONSTRAINTS ALL IMMEDIATE');
export const FIRE_DEFERRED = call('SELECT pg_onecopy.fire_deferred()');
export const TRY_CURSORS = call('SELECT pg_onecopy.try_cursors()');

/** On one server no timeout runs during a COMMIT, which for us is several statements and some waits. */
export const NO_STATEMENT_TIMEOUT = call('SET LOCAL statement_timeout = 0');
export const NO_IDLE_TIMEOUT = call('SET LOCAL idle_in_transaction_session_timeout = 0');

export const COMMIT = call('COMMIT');
export const BEGIN_READ_WRITE = call('BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE');
const BEGIN = 'BEGIN ISOLATION LEVEL REPEATABLE READ';
const BEGIN_DEFAULT = call(BEGIN);
const BEGIN_READING = call(`${BEGIN} READ ONLY`);
const BEGIN_WRITING = call(`${BEGIN} READ WRITE`);

export function beginCall(readOnly: boolean | undefined): Call {
  if (readOnly === undefined) return BEGIN_DEFAULT;
  return readOnly ? BEGIN_READING : BEGIN_WRITING;
}

export function accessModeCall(readOnly: boolean): Call {
  return call(`SET TRANSACTION READ ${readOnly ? 'ONLY' : 'WRITE'}`);
}
