import { SqlError } from '../../shared/errors.js';
import { UNCHAINABLE } from '../../shared/links/agent-link.js';
import { Backend, decodeError } from '../../shared/wire/backend.js';
import type { Connections } from '../connection/connections.js';
import { internalFault } from '../errors.js';
import { MAX_RESULT_BYTES, MemoryClient } from './memory-client.js';
import { decodeResults, type StatementResult } from './results.js';
import {
  BEGIN,
  COMMIT,
  type Ending,
  encodeRequest,
  RETRIED,
  ROLLBACK,
  type Statement,
  type Submission,
  TIMEOUT_MS,
  timedOut,
} from './transaction.js';

/** Each has its own replays. */
const MAX_ATTEMPTS = 3;
/** A chain that has not asked to commit by then is given up, since each of its requests waits for the slowest. */
const MAX_RUN_MS = 5000;
/**
 * A chain holds the locks of many requests, so it can close a deadlock that none of them would. It gives way well within
 * PostgreSQL's `deadlock_timeout` of a second, at which the other side might be the one to fail.
 */
const LOCK_TIMEOUT = '250ms';
/** Errors in a statement or in its data. Any other might come from the chain, and not from the request. */
const OWN_ERROR = /^(2[123]|4[24])/;
/** Once the commit has been asked for, only these say for certain that it was refused. */
const REFUSED = new Set([...RETRIED, '54000']);

const SAVEPOINT: Statement = { sql: 'SAVEPOINT request', params: [] };
const RELEASE: Statement = { sql: 'RELEASE request', params: [] };
const UNDO: Statement = { sql: 'ROLLBACK TO request', params: [] };

/** The request has written nothing and has no answer. `unchainable` is the text that the agent would not run. */
export interface Unanswered {
  readonly kind: 'unanswered';
  readonly unchainable?: string;
}

/** What became of one request inside the transaction. It counts only if that commits. */
type Link =
  | { readonly kind: 'ran'; readonly results: readonly StatementResult[] }
  | Extract<Ending, { kind: 'failed' }>
  | Unanswered;

interface Attempt {
  readonly links: readonly Link[];
  /** Null if it committed. */
  readonly error: SqlError | null;
}

const UNANSWERED: Unanswered = { kind: 'unanswered' };

/** After an error PostgreSQL skips the rest of what was sent, so the requests behind a failed one are sent again. */
async function attempt(client: MemoryClient, requests: readonly (readonly Statement[])[]): Promise<Attempt> {
  const links: Link[] = [];
  let bytes = 0;
  for (let opening = [BEGIN]; bytes <= MAX_RESULT_BYTES; opening = [UNDO, RELEASE]) {
    const rest = requests.slice(links.length);
    const body = rest.flatMap((statements) => [SAVEPOINT, ...statements, RELEASE]);
    const replies = await client.ask(encodeRequest([...opening, ...body, COMMIT]));
    for (const frame of replies) bytes += frame.length;
    const results = decodeResults(replies).slice(opening.length);
    for (const { length } of rest) {
      if (results.length < length + 2) break;
      links.push({ kind: 'ran', results: results.splice(0, length + 2).slice(1, -1) });
    }
    const current = requests[links.length];
    if (!current && results[0]?.command === 'COMMIT') return { links, error: null };

    const failure = replies.find((frame) => frame[0] === Backend.ErrorResponse);
    const error = failure ? decodeError(failure) : internalFault();
    // The first to end is the request's savepoint.
    const statement = results.length - 1;
    const sql = current?.[statement]?.sql;
    if (sql === undefined) return { links, error };
    if (error.code === UNCHAINABLE) links.push({ kind: 'unanswered', unchainable: sql });
    else if (OWN_ERROR.test(error.code)) links.push({ kind: 'failed', error, statement });
    else return { links, error };
  }
  return { links, error: new SqlError('54000', 'the results of the chain are too large') };
}

function changedRows({ command, rowCount }: StatementResult): boolean {
  return command !== 'SELECT' && rowCount !== 0;
}

function endingOf(link: Link, error: SqlError | null, { connection }: MemoryClient): Ending | Unanswered {
  const { commitId: id, seen: version } = connection;
  if (link.kind === 'unanswered') return link;
  // A failure may have been caused by a write before it, which is now undone or in doubt.
  if (link.kind === 'failed') return error ? UNANSWERED : link;
  const { results } = link;
  if (!error) return { kind: 'committed', id: results.some(changedRows) ? id : null, version, results };
  const inDoubt = error.code === '08007' || (id !== null && !REFUSED.has(error.code));
  return inDoubt ? { kind: 'failed', error, id: id ?? undefined } : UNANSWERED;
}

/**
 * Runs requests of one user and the same lanes back to back in one transaction, each behind a savepoint, so that they share
 * one login and one verdict. All of them have arrived before the login, so its snapshot is fresh enough for each.
 */
export async function runChain(
  connections: Connections,
  { login, lanes }: Pick<Submission, 'login' | 'lanes'>,
  requests: readonly (readonly Statement[])[],
): Promise<(Ending | Unanswered)[]> {
  const parameters = { ...login.parameters, lock_timeout: LOCK_TIMEOUT };
  const client = new MemoryClient(connections, { ...login, parameters, whole: { lanes, chained: true } });
  const { connection } = client;
  const timers = [
    setTimeout(() => connection.commitId === null && connection.end(timedOut(MAX_RUN_MS)), MAX_RUN_MS),
    setTimeout(() => connection.end(timedOut(TIMEOUT_MS)), TIMEOUT_MS),
  ];
  try {
    // If this fails, its error is the reply to the first request.
    await connection.open({ lanes, homeward: true });
    for (let attempts = 1; ; attempts += 1) {
      const { links, error } = await attempt(client, requests);
      const endings = requests.map((_, at) => endingOf(links[at] ?? UNANSWERED, error, client));
      if (!error || !RETRIED.has(error.code) || attempts === MAX_ATTEMPTS) return endings;
      const rolledBack = await client.ask([ROLLBACK]);
      if (rolledBack.at(-1)?.[0] !== Backend.ReadyForQuery) return endings;
    }
  } finally {
    for (const timer of timers) clearTimeout(timer);
    connection.end(null);
  }
}
