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
import type { Errand } from '../connection/connection.js';
import type { Connections } from '../connection/connections.js';
import { SERIALIZATION_FAILURE } from '../errors.js';
import { MemoryClient } from './memory-client.js';
import { decodeResults, type StatementResult } from './results.js';

/** Replay settles nearly every loss within one attempt. These are for large results and deadlocks. */
const MAX_ATTEMPTS = 10;
const RETRIED = new Set([SERIALIZATION_FAILURE, '40P01']);
/** No HTTP client waits for ever, and one that has given up cannot cancel. */
const TIMEOUT_MS = 60_000;

const DESCRIBE = encodeTarget(Frontend.Describe, { kind: PORTAL, name: '' });
const EXECUTE = encodeExecute({ portal: '', maxRows: 0 });
const ROLLBACK = encodeQuery('ROLLBACK');

export interface Statement {
  readonly sql: string;
  readonly params: readonly (string | null)[];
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

/** All in one request, so that a loss is replayed before any reply counts as seen. */
function encodeTransaction(statements: readonly Statement[]): Frame[] {
  const all = [{ sql: 'BEGIN', params: [] }, ...statements, { sql: 'COMMIT', params: [] }];
  return [...all.flatMap(encodeStatement), SYNC];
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
  login: Login,
  errand: Errand,
  statements: readonly Statement[],
): Promise<Ending> {
  const request = encodeTransaction(statements);
  const client = new MemoryClient(connections, login);
  const timeout = setTimeout(() => {
    client.connection.end(
      new SqlError('57014', `the transaction took more than ${TIMEOUT_MS / 1000} seconds`),
    );
  }, TIMEOUT_MS);
  try {
    // If this fails, its error is the reply to the first request.
    await client.connection.open(errand);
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
