import { SqlError } from '../../shared/errors.js';
import type { Login } from '../../shared/links/agent-link.js';
import { Backend, decodeError } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import {
  encodeBind,
  encodeExecute,
  encodeParse,
  encodeQuery,
  encodeTarget,
  Frontend,
  PORTAL,
  SYNC,
} from '../../shared/wire/frontend.js';
import type { Version } from '../../shared/writeset.js';
import type { Connections } from '../connection/connections.js';
import { SERIALIZATION_FAILURE } from '../errors.js';
import { MemoryClient } from './memory-client.js';
import { decodeResults, type StatementResult } from './results.js';
import { visiblyWrite } from './statement-guard.js';

/** Replay settles nearly every loss within one attempt. These are for large results and deadlocks. */
const MAX_ATTEMPTS = 10;
export const RETRIED = new Set([SERIALIZATION_FAILURE, '40P01']);
/** No HTTP client waits for ever, and one that has given up cannot cancel. */
export const TIMEOUT_MS = 60_000;

const DESCRIBE = encodeTarget(Frontend.Describe, { kind: PORTAL, name: '' });
const EXECUTE = encodeExecute({ portal: '', maxRows: 0 });
export const ROLLBACK = encodeQuery('ROLLBACK');

export interface Statement {
  readonly sql: string;
  readonly params: readonly (string | null)[];
}

/** What one HTTP request asks for. */
export interface Submission {
  readonly login: Login;
  readonly statements: readonly Statement[];
  readonly lanes: readonly string[];
  readonly idempotencyKey?: string;
}

export type Ending =
  | {
      readonly kind: 'committed';
      /** Null when nothing had to be certified. */
      readonly id: string | null;
      readonly version: Version;
      readonly results: readonly StatementResult[];
    }
  | {
      readonly kind: 'failed';
      readonly error: SqlError;
      /** The index of the statement that failed, if one did. */
      readonly statement?: number;
      /** Set when the commit was asked for. */
      readonly id?: string;
    };

function encodeStatement({ sql, params }: Statement): Frame[] {
  const bind = encodeBind({ portal: '', statement: '', formats: [], values: params, resultFormats: [] });
  return [encodeParse({ name: '', sql, types: [] }), bind, DESCRIBE, EXECUTE];
}

export const BEGIN: Statement = { sql: 'BEGIN', params: [] };
export const COMMIT: Statement = { sql: 'COMMIT', params: [] };

/** All in one request, so that a loss is replayed before any reply counts as seen. */
export function encodeRequest(statements: readonly Statement[]): Frame[] {
  return [...statements.flatMap(encodeStatement), SYNC];
}

export function timedOut(timeoutMs: number): SqlError {
  return new SqlError('57014', `the transaction took more than ${timeoutMs / 1000} seconds`);
}

function endingOf(client: MemoryClient, replies: readonly Frame[], statements: number): Ending {
  const { commitId: id, seen: version } = client.connection;
  const failure = replies.find((frame) => frame[0] === Backend.ErrorResponse);
  if (!failure) return { kind: 'committed', id, version, results: decodeResults(replies).slice(1, -1) };
  const ended = replies.filter(
    ([type]) => type === Backend.CommandComplete || type === Backend.EmptyQueryResponse,
  );
  // The first to end is our BEGIN.
  const at = ended.length - 1;
  const statement = at >= 0 && at < statements ? at : undefined;
  return { kind: 'failed', error: decodeError(failure), statement, id: id ?? undefined };
}

/** Runs the statements as one transaction, on a connection of their own, so that nothing outlives them. */
export async function runTransaction(
  connections: Connections,
  { login, statements, lanes, idempotencyKey }: Submission,
): Promise<Ending> {
  const request = encodeRequest([BEGIN, ...statements, COMMIT]);
  const homeward = lanes.length > 0 || visiblyWrite(statements.map(({ sql }) => sql));
  const client = new MemoryClient(connections, { ...login, whole: { lanes, chained: false } });
  const timeout = setTimeout(() => client.connection.end(timedOut(TIMEOUT_MS)), TIMEOUT_MS);
  try {
    // If this fails, its error is the reply to the first request.
    await client.connection.open({ lanes, homeward, idempotencyKey });
    for (let attempt = 1; ; attempt += 1) {
      const ending = endingOf(client, await client.ask(request), statements.length);
      if (ending.kind === 'committed' || !RETRIED.has(ending.error.code)) return ending;
      if (attempt === MAX_ATTEMPTS) return ending;
      const rolledBack = await client.ask([ROLLBACK]);
      if (rolledBack.at(-1)?.[0] !== Backend.ReadyForQuery) return ending;
    }
  } finally {
    clearTimeout(timeout);
    client.connection.end(null);
  }
}
