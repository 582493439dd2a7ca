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
export const ROLLBACK = call('ROLLBACK');
export const BEGIN_READ_WRITE = call('BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE');

const levelSql = (readCommitted: boolean): string =>
  `ISOLATION LEVEL ${readCommitted ? 'READ COMMITTED' : 'REPEATABLE READ'}`;

function beginCalls(readCommitted: boolean): Record<'usual' | 'reading' | 'writing', Call> {
  const begin = `BEGIN ${levelSql(readCommitted)}`;
  return { usual: call(begin), reading: call(`${begin} READ ONLY`), writing: call(`${begin} READ WRITE`) };
}
const BEGIN_READ_COMMITTED = beginCalls(true);
const BEGIN_SNAPSHOT = beginCalls(false);

/** No backend runs at SERIALIZABLE, so all that DEFERRABLE does is to be shown. */
const deferrableSql = (deferrable: boolean): string => (deferrable ? 'DEFERRABLE' : 'NOT DEFERRABLE');

export function beginCall(
  { readOnly, deferrable }: { readonly readOnly?: boolean; readonly deferrable?: boolean },
  readCommitted: boolean,
): Call {
  const calls = readCommitted ? BEGIN_READ_COMMITTED : BEGIN_SNAPSHOT;
  const begin = calls[readOnly === undefined ? 'usual' : readOnly ? 'reading' : 'writing'];
  return deferrable === undefined ? begin : call(`${begin.sql} ${deferrableSql(deferrable)}`);
}

export function levelCall(readCommitted: boolean): Call {
  return call(`SET TRANSACTION ${levelSql(readCommitted)}`);
}

export function deferrableCall(deferrable: boolean): Call {
  return call(`SET TRANSACTION ${deferrableSql(deferrable)}`);
}

export function accessModeCall(readOnly: boolean): Call {
  return call(`SET TRANSACTION READ ${readOnly ? 'ONLY' : 'WRITE'}`);
}
