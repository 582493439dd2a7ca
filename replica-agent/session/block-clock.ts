import { SqlError } from '../../shared/errors.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Activity } from './activity.js';
import type { BackendState } from './backend-state.js';
import type { TransactionControl } from './control.js';

export interface BlockClockOptions {
  readonly state: Pick<BackendState, 'blockTimeouts' | 'dirty'>;
  readonly control: Pick<TransactionControl, 'tx'>;
  readonly activity: Pick<Activity, 'active' | 'changedMs'>;
  end(fatal: SqlError): void;
  /** `takePulse` has become true. */
  wake(): void;
}

const MAX_TIMER_MS = 2 ** 31 - 1;

const timedOut = (code: string, what: string): SqlError =>
  new SqlError(code, `terminating connection due to ${what} timeout`, { severity: 'FATAL' });

/** Keeps the timeouts of a block as one server would, although the backend's transaction begins later and may end sooner. */
export class BlockClock {
  readonly #options: BlockClockOptions;
  #timer: NodeJS.Timeout | undefined;
  #pulseDue = false;
  #pulsedMs = 0;

  constructor(options: BlockClockOptions) {
    this.#options = options;
  }

  get pulseDue(): boolean {
    return this.#pulseDue;
  }

  /** Whether to send the backend a Sync now, lest it take its client for one that is idle outside a block. */
  takePulse(): boolean {
    const due = this.#pulseDue;
    this.#pulseDue = false;
    return due;
  }

  /** Whenever the session has done all that it was asked. */
  watch(): void {
    const { control, state } = this.#options;
    if (this.#timer) this.stop();
    const { tx } = control;
    if (!tx?.explicit || !state.blockTimeouts) return;
    const waitMs = Math.min(...Object.values(this.#remaining(tx)));
    if (Number.isFinite(waitMs))
      this.#timer = setTimeout(() => this.#ring(tx), Math.min(Math.max(waitMs, 1), MAX_TIMER_MS));
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #ring(tx: Transaction): void {
    const { control, end, wake } = this.#options;
    if (control.tx !== tx) return;
    const { transactionMs, idleMs, pulseMs } = this.#remaining(tx);
    if (transactionMs <= 0) end(timedOut('25P04', 'transaction'));
    else if (idleMs <= 0) end(timedOut('25P03', 'idle-in-transaction'));
    else if (pulseMs > 0) this.watch();
    else {
      this.#pulsedMs = performance.now();
      this.#pulseDue = true;
      wake();
      this.watch();
    }
  }

  #remaining(tx: Transaction): Record<'transactionMs' | 'idleMs' | 'pulseMs', number> {
    const { state, activity } = this.#options;
    const never = Number.POSITIVE_INFINITY;
    const { transactionMs = never, idleInBlockMs = never, idleMs = never } = state.blockTimeouts ?? {};
    const nowMs = performance.now();
    // A block that has set something may have set these, so the backend knows best. An error undoes that.
    const known = !state.dirty || tx.failed;
    const stopped = !known || tx.failed || tx.committing;
    const unseen = !tx.begun && !activity.active;
    // The backend may have been idle for most of its time already when the block began.
    const pulseMs = this.#pulsedMs < tx.startedMs ? 0 : this.#pulsedMs + idleMs / 3 - nowMs;
    return {
      transactionMs: stopped ? never : tx.startedMs + transactionMs - nowMs,
      idleMs: unseen && known ? activity.changedMs + idleInBlockMs - Date.now() : never,
      pulseMs: unseen && idleMs !== never ? pulseMs : never,
    };
  }
}
