import { type Call, call } from '../backend/caller.js';

/** Starts the text of the agent's own calls. `pg_onecopy.from_agent` looks for it, so no client's text may. */
const AGENT_MARK = '/*onecopy:agent*/';

/** Keeps a client's text from passing for the agent's, or for a rewritten statement. */
export function unmarked(sql: string): string {
  return sql.startsWith('/*onecopy:') ? ` ${sql}` : sql;
}

const marked = (sql: string, name?: string): Call => call(`${AGENT_MARK} ${sql}`, name);

export const ENTER = call('SELECT pg_onecopy.enter($1, $2)');
export const SNAPSHOT_VERSION = call('SELECT pg_onecopy.version()');
export const VET_PORTAL = call('SELECT pg_onecopy.vet_portal($1)');
export const ARM = marked('SELECT pg_onecopy.arm($1)');
export const ARM_AND_COUNT = marked('SELECT pg_onecopy.arm($1), pg_onecopy.counters()');
export const ANNOUNCE = marked('SELECT pg_onecopy.announce($1, pg_onecopy.origin())');
export const PROBE = marked('SELECT pg_onecopy.probe()');
export const DRAIN = marked('SELECT * FROM pg_onecopy.drain()');
export const SEAL = marked('SELECT pg_onecopy.seal($1)', 'onecopy seal');
/** These two run the client's code, and so go without the mark. */
export const HASH_KEYS = call('SELECT pg_onecopy.hash_keys($1)');
export const FIRE_DEFERRED = call('SET CONSTRAINTS ALL IMMEDIATE');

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
