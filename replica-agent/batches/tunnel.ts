import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { invariant, SqlError } from '../../shared/errors.js';
import { decodeReport } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Isolation } from '../analysis/plan.js';
import { type Argument, type Call, type Detour, isAgentCall, type RowHandler } from '../backend/caller.js';
import { COMMIT, NO_STATEMENT_TIMEOUT, SNAPSHOT_VERSION } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { REREAD_CATALOG, STOP_WORKERS } from '../capture/calls.js';
import { HELD_LOCKS } from '../cluster/advisory-locks.js';
import { CHECK_DEFERRED, FIRE_DEFERRED, HASH_KEYS, NO_IDLE_TIMEOUT, TRY_CURSORS } from '../commit/calls.js';
import { READ_SETTINGS } from '../commit/hearing.js';
import type { Mailbox } from './mailbox.js';

/** The client's code may catch a cancel. */
const CANCEL_AGAIN_MS = 200;

/** What `pg_onecopy.await_batch` knows of the batch that is to come. */
export interface Upcoming {
  readonly chained: boolean;
  /** It will only sleep. */
  readonly sleeps: boolean;
  readonly isolation: Isolation;
  readonly readOnly: boolean;
}

/** Where a call has stopped to wait for the agent. */
export type Stop = { readonly kind: 'begun' | 'committing' } | ({ readonly kind: 'ended' } & Upcoming);

/** The mailbox's statements run as the agent, so those without its mark must be known to run no code of the client's. */
const HARMLESS = [SNAPSHOT_VERSION, STOP_WORKERS, REREAD_CATALOG, HELD_LOCKS, READ_SETTINGS];
/** The backend is never idle, its timeout is the CALL's, and `pg_onecopy.on_batch_end` comes after all deferred work. */
const NEEDLESS = [NO_STATEMENT_TIMEOUT, NO_IDLE_TIMEOUT, CHECK_DEFERRED, FIRE_DEFERRED, TRY_CURSORS];

function literalOf(value: Argument | undefined): string {
  if (typeof value === 'string') return pg.escapeLiteral(value);
  return value ? `decode('${value.toString('hex')}', 'hex')` : 'NULL';
}

function queryOf(call: Call, values: readonly Argument[]): string {
  if (call !== HASH_KEYS && !isAgentCall(call) && !HARMLESS.includes(call))
    throw new SqlError('0A000', 'cannot replicate this transaction from inside a procedure');
  const sql = call === HASH_KEYS ? 'SELECT pg_onecopy.hash_batch_keys($1)' : call.sql;
  return sql.replace(/\$(\d+)/g, (_, place: string) => literalOf(values[Number(place) - 1]));
}

/** The fields of what `record_send` returns: their number, then each with its type and its length. */
function fieldsOf(record: Buffer): (Buffer | null)[] {
  let at = 4;
  return Array.from({ length: record.readInt32BE(0) }, () => {
    const length = record.readInt32BE(at + 4);
    at += 8 + Math.max(length, 0);
    return length < 0 ? null : record.subarray(at - length, at);
  });
}

/** Carries the agent's statements to a backend that is in the middle of a call, so that a batch commits by the usual code. */
export class Tunnel implements Detour {
  /** The agent has ended the call, to free the locks of its batch. */
  cutOff = false;
  readonly #backend: ClientBackend;
  readonly #mailbox: Mailbox;
  #queued: { readonly sql: string; readonly onRow: RowHandler | undefined }[] = [];
  #sent: (RowHandler | undefined)[] = [];
  #commits = false;
  /** Null while the backend is at work. */
  #stop: Stop | null = null;
  #over: { readonly error: unknown } | null = null;
  #answered = false;
  #waiters: (() => void)[] = [];

  constructor(backend: ClientBackend, mailbox: Mailbox) {
    this.#backend = backend;
    this.#mailbox = mailbox;
  }

  /** Sends what is queued on the connection, of which the call is a part. */
  start(notice: (frame: Frame) => Frame): void {
    const backend = this.#backend;
    const { connection } = backend;
    connection.filterNotice = (frame) => (this.#hear(frame) ? null : notice(frame));
    connection.status = 'T';
    backend.caller.detour = this;
    const end = (error: unknown): void => {
      connection.filterNotice = null;
      this.#over = { error };
      this.#stop = null;
      this.#wake();
    };
    backend.relay(() => connection.sync()).then(() => end(null), end);
  }

  /** Resolves with null once the call has returned, and rejects with its error. */
  async next(): Promise<Stop | null> {
    await this.#until(() => this.#stop !== null);
    if (this.#over?.error) throw this.#over.error;
    return this.#stop;
  }

  queue(call: Call, values: readonly Argument[], onRow: RowHandler | undefined): void {
    if (call === COMMIT) this.#commits = true;
    else if (!NEEDLESS.includes(call)) this.#queued.push({ sql: queryOf(call, values), onRow });
  }

  /** With a COMMIT among the statements, only the next stop proves that it took place. */
  async sync(): Promise<void> {
    if (this.#commits) {
      await this.leave('');
      invariant((await this.next())?.kind === 'ended', 'a COMMIT is followed by a stop');
      return;
    }
    await this.#post(undefined);
    await this.#until(() => this.#answered);
    if (this.#over) throw this.#over.error;
  }

  /** Has the backend run what is queued, and go on with the call. */
  async leave(word: string): Promise<void> {
    const committing = this.#commits;
    this.#stop = null;
    // Other commits wait for this one, so it must not wait for a client that is not reading.
    this.#backend.setMayPause(!committing);
    await this.#post(word);
  }

  /** Between batches there is nothing to roll back. Otherwise only an error does it, and that ends the call. */
  async rollBack(): Promise<void> {
    if (this.#stop?.kind !== 'ended') await this.#abort();
  }

  /** Until now, what was meant for a batch that has died has failed, and has not run in a transaction of its own. */
  async close(): Promise<void> {
    await this.#abort();
    this.#backend.caller.detour = null;
  }

  async #abort(): Promise<void> {
    while (!this.#over) {
      this.cutOff = true;
      this.#backend.setMayPause(false);
      this.#backend.cancel();
      await Promise.race([this.#until(() => false), sleep(CANCEL_AGAIN_MS, undefined, { ref: false })]);
    }
  }

  async #post(leave: string | undefined): Promise<void> {
    if (this.#over) throw this.#over.error;
    const queued = this.#queued;
    [this.#queued, this.#commits, this.#answered] = [[], false, false];
    this.#sent = queued.map(({ onRow }) => onRow);
    await this.#mailbox.post({ queries: queued.map(({ sql }) => sql), leave });
  }

  /** Returns whether the notice was for the agent. */
  #hear(frame: Frame): boolean {
    const { secret } = this.#mailbox;
    if (!frame.includes(secret)) return false;
    const [, kind, ...words] = (decodeReport(frame, 'latin1').M ?? '').split(' ');
    if (kind === 'row') this.#sent[Number(words[0])]?.(fieldsOf(Buffer.from(words[1] ?? '', 'hex')));
    else if (kind === 'done') this.#answered = true;
    else if (kind === 'begun' || kind === 'committing') this.#stop = { kind };
    else if (kind === 'ended') this.#stop = { ...JSON.parse(words.join(' ')), kind };
    if (this.#stop) this.#backend.setMayPause(false);
    if (kind !== 'row') this.#wake();
    return true;
  }

  /** Or until the call is over. */
  async #until(condition: () => boolean): Promise<void> {
    while (!this.#over && !condition()) await new Promise<void>((resolve) => this.#waiters.push(resolve));
  }

  #wake(): void {
    for (const resolve of this.#waiters.splice(0)) resolve();
  }
}
