import { type Call, call } from './caller.js';

/** Keeps a client's text from passing for the agent's, or for a rewritten statement. */
export function unmarked(sql: string): string {
  return sql.startsWith('/*onecopy:') ? ` ${sql}` : sql;
}

export const ENTER = call('SELECT pg_onecopy.enter($1, $2)');
export const SNAPSHOT_VERSION = call('SELECT pg_onecopy.version()');
/** On one server no timeout runs during a COMMIT, which for us is several statements and some waits. */
export const NO_STATEMENT_TIMEOUT = call('SET LOCAL statement_timeout = 0');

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
