import { setTimeout as sleep } from 'node:timers/promises';
import { decodeError } from '../../shared/wire/backend.js';
import { encodeQuery } from '../../shared/wire/frontend.js';
import type { Version } from '../../shared/writeset.js';
import { type Argument, type Call, Caller, type RowHandler } from './caller.js';
import { BEGIN_READ_WRITE, COMMIT, ENTER, NO_STATEMENT_TIMEOUT } from './calls.js';
import { BackendError, type Connection, IGNORE, type Sink } from './connection.js';

const QUERY_CANCELED = '57014';
const ROLLBACK = encodeQuery('ROLLBACK');

/** What a backend needs of its replica. */
export interface BackendHost {
  readonly secret: string;
  readonly totals: { executeMs: number };
  applied(): Version;
  /** Resolves once the signal is sent. */
  cancel(pid: number): Promise<void>;
}

/** An idle timeout that is shorter than this can still end a wait. */
const PULSE_MS = 200;

/** A client's backend, with the rules on when it may be interrupted and when it may be left unread. */
export class ClientBackend {
  readonly connection: Connection;
  readonly caller: Caller;
  readonly relayNotice: Sink;
  readonly #host: BackendHost;
  #clientPaused = false;
  #held = false;
  #throttled = false;
  /** Our own exchanges are always read: other transactions may be waiting for them. */
  #mayPause = true;
  #concluding = false;
  #startedMs = 0;
  #cancelling: Promise<void> | null = null;
  /** What to report in place of the error that our cancel causes. */
  #cause: Error | null = null;
  #stopWait: ((cause: Error) => void) | null = null;

  constructor(connection: Connection, relayNotice: Sink, host: BackendHost) {
    this.#host = host;
    this.connection = connection;
    this.caller = new Caller(connection);
    this.relayNotice = relayNotice;
  }

  get paused(): boolean {
    return this.#clientPaused;
  }

  setPaused(paused: boolean): void {
    this.#clientPaused = paused;
    this.#pace();
  }

  /** Leaves a client's replies unread for a reason of our own. */
  hold(held: boolean): void {
    this.#held = held;
    this.#pace();
  }

  /** Leaves all replies unread, for a wait that ends by itself. */
  throttle(throttled: boolean): void {
    this.#throttled = throttled;
    this.#pace();
  }

  /** An exchange of our own. */
  sync(): Promise<void> {
    return this.caller.detour?.sync() ?? this.#exchange(false, () => this.connection.sync());
  }

  run(statement: Call, values: readonly Argument[], onRow: RowHandler): Promise<void> {
    this.caller.queue(statement, values, onRow);
    return this.sync();
  }

  /** An exchange whose replies go to the client, at the client's pace. `start` begins it. */
  relay(start: () => Promise<void>): Promise<void> {
    return this.#exchange(true, start);
  }

  /** An exchange that ends a transaction. A cancel could leave us unsure of how it ended. */
  async conclude(): Promise<void> {
    this.#concluding = true;
    try {
      await this.sync();
    } finally {
      this.#concluding = false;
    }
  }

  async rollBack(): Promise<void> {
    if (this.caller.detour) return this.caller.detour.rollBack();
    this.#concluding = true;
    this.connection.discard();
    try {
      while (this.connection.status !== 'I') {
        this.caller.unnamedUses += 1;
        await this.#exchange(false, () => this.connection.query(ROLLBACK, IGNORE)).catch((error: unknown) => {
          if (!(error instanceof BackendError)) throw error;
        });
      }
    } finally {
      this.#concluding = false;
    }
  }

  /** Gets the pass that lets the backend write. `also` queues more for the same transaction. */
  async enter(also?: () => void): Promise<void> {
    const outside = this.connection.status === 'I';
    if (outside)
      for (const statement of [BEGIN_READ_WRITE, NO_STATEMENT_TIMEOUT]) this.caller.queue(statement);
    this.caller.queue(ENTER, [this.#host.secret, String(this.#host.applied())]);
    also?.();
    if (outside) this.caller.queue(COMMIT);
    try {
      await this.conclude();
    } catch (error) {
      if (outside) await this.rollBack();
      // Without its context, in which a client can have PostgreSQL quote the secret.
      throw error instanceof BackendError ? decodeError(error.frame) : error;
    }
  }

  /** A wait of the agent's own that `interrupt` can end. */
  interruptible<Result>(wait: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#stopWait = reject;
      wait.then(resolve, reject);
    });
  }

  /** The same for a wait that on one server would be part of a statement, and so must not count as idle time. */
  async busyWith<Result>(wait: Promise<Result>): Promise<Result> {
    const outcome = this.interruptible(wait);
    const over = outcome.then(
      () => true,
      () => true,
    );
    while (!(await Promise.race([over, sleep(PULSE_MS, false, { ref: false })]))) await this.sync();
    return outcome;
  }

  /** Stops the statement or wait in progress, if any, which then fails with `cause`. */
  interrupt(cause: Error): void {
    this.#stopWait?.(cause);
    this.#stopWait = null;
    if (!this.connection.busy || this.#concluding) return;
    this.#cause = cause;
    // A backend that is blocked in writing to us would never see the signal.
    this.setMayPause(false);
    this.cancel();
  }

  cancel(): void {
    this.#cancelling ??= this.#host.cancel(this.connection.pid).then(() => {
      this.#cancelling = null;
    });
  }

  #exchange(mayPause: boolean, start: () => Promise<void>): Promise<void> {
    if (this.#cancelling) return this.#cancelling.then(() => this.#exchange(mayPause, start));
    this.#cause = null;
    this.setMayPause(mayPause);
    this.#startedMs = performance.now();
    return start().then(this.#ended, this.#failed);
  }

  readonly #ended = (): void => {
    this.#host.totals.executeMs += performance.now() - this.#startedMs;
    this.setMayPause(true);
  };

  readonly #failed = (error: unknown): never => {
    this.#ended();
    throw error instanceof BackendError && error.code === QUERY_CANCELED ? (this.#cause ?? error) : error;
  };

  /** Whether the exchange in progress may be left unread while the client is not reading. */
  setMayPause(mayPause: boolean): void {
    this.#mayPause = mayPause;
    if (this.#clientPaused || this.#held) this.#pace();
  }

  #pace(): void {
    this.connection.setPaused(this.#throttled || ((this.#clientPaused || this.#held) && this.#mayPause));
  }
}
