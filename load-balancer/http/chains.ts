import { LRUCache } from 'lru-cache';
import { invariant } from '../../shared/errors.js';
import type { Connections } from '../connection/connections.js';
import { runChain, type Unanswered } from './chain.js';
import { mayBeChained } from './statement-guard.js';
import { type Ending, runTransaction, type Submission } from './transaction.js';
import type { Turnstile } from './turnstile.js';

/** Each request is a subtransaction, and past 64 of those PostgreSQL's snapshots get slower for everyone. */
const MAX_REQUESTS = 64;
/** A chain takes one place in the turnstile, so it is no larger than one request may be. */
const MAX_STATEMENTS = 1000;
const MAX_CHARACTERS = 1024 * 1024;
/** How long requests gather behind a slow one. Then they go on to queue for their lanes at the replica. */
const MAX_GATHER_MS = 1000;
/** Texts that the agent would not chain. They are forgotten, since the schema may change. */
const MAX_UNCHAINABLE_CHARACTERS = 4 * MAX_CHARACTERS;
const MAX_UNCHAINABLE_TEXTS = 4096;
const UNCHAINABLE_MS = 60_000;

interface Waiter {
  readonly submission: Submission;
  stopWaiting(): void;
  settle(ending: Promise<Ending>): void;
}

/** The requests that could share a transaction. It exists while any of them is under way. */
interface Line {
  readonly key: string;
  readonly gathered: Waiter[];
  running: number;
  timer?: NodeJS.Timeout;
}

function fitInOne(submissions: readonly Submission[]): boolean {
  const statements = submissions.flatMap((submission) => submission.statements);
  let characters = 0;
  for (const { sql, params } of statements)
    characters += params.reduce((sum, param) => sum + 1 + (param?.length ?? 0), sql.length);
  return (
    submissions.length <= MAX_REQUESTS && statements.length <= MAX_STATEMENTS && characters <= MAX_CHARACTERS
  );
}

/** A role has one set of settings, so equal credentials make equal sessions. */
function keyOf({ login, lanes }: Submission): string {
  return JSON.stringify([login.user, login.database, login.clientKey.toString('base64'), lanes.toSorted()]);
}

/** Gathers the requests that arrive while another of their lanes is under way, and runs them as one chain. */
export class Chains {
  readonly #connections: Connections;
  readonly #turnstile: Turnstile;
  readonly #lines = new Map<string, Line>();
  readonly #unchainable = new LRUCache<string, true>({
    max: MAX_UNCHAINABLE_TEXTS,
    maxSize: MAX_UNCHAINABLE_CHARACTERS,
    sizeCalculation: (_, sql) => sql.length,
    ttl: UNCHAINABLE_MS,
  });

  constructor(connections: Connections, turnstile: Turnstile) {
    this.#connections = connections;
    this.#turnstile = turnstile;
  }

  takes(submission: Submission): boolean {
    // A commit carries one key at most.
    if (submission.lanes.length === 0 || submission.idempotencyKey !== undefined) return false;
    const texts = submission.statements.map(({ sql }) => sql);
    return fitInOne([submission]) && mayBeChained(texts) && !texts.some((sql) => this.#unchainable.has(sql));
  }

  run(submission: Submission): Promise<Ending> {
    return new Promise((settle) => {
      const stopWaiting = this.#turnstile.waitAside();
      const key = keyOf(submission);
      const line = this.#lines.get(key) ?? { key, gathered: [], running: 0 };
      this.#lines.set(key, line);
      if (!fitInOne([...line.gathered.map((waiter) => waiter.submission), submission])) this.#depart(line);
      line.gathered.push({ submission, stopWaiting, settle });
      if (line.running === 0) this.#depart(line);
      else line.timer ??= setTimeout(() => this.#depart(line), MAX_GATHER_MS);
    });
  }

  #depart(line: Line): void {
    clearTimeout(line.timer);
    line.timer = undefined;
    const waiters = line.gathered.splice(0);
    const [first] = waiters;
    if (!first) {
      this.#lines.delete(line.key);
      return;
    }
    for (const waiter of waiters) waiter.stopWaiting();
    const requests = waiters.map(({ submission }) => submission.statements);
    const endings = this.#turnstile.pass<readonly (Ending | Unanswered)[]>(async () =>
      waiters.length === 1
        ? [await runTransaction(this.#connections, first.submission)]
        : runChain(this.#connections, first.submission, requests),
    );
    for (const [at, { submission, settle }] of waiters.entries())
      settle(endings.then((all) => this.#conclude(submission, all[at])));
    line.running += 1;
    const ended = (): void => {
      line.running -= 1;
      if (line.running === 0) this.#depart(line);
    };
    endings.then(ended, ended);
  }

  async #conclude(submission: Submission, ending: Ending | Unanswered | undefined): Promise<Ending> {
    invariant(ending, 'each request of a chain has an ending');
    if (ending.kind !== 'unanswered') return ending;
    if (ending.unchainable) this.#unchainable.set(ending.unchainable, true);
    return this.#turnstile.pass(() => runTransaction(this.#connections, submission));
  }
}
