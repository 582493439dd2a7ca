import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../shared/errors.js';
import type { Confirmation } from '../../shared/rebuild.js';

/** The pause before each attempt. After the last, the replica waits for its operator. */
export const PAUSES_MS = [0, 2000, 10_000, 60_000, 300_000, 900_000] as const;
const DONOR_POLL_MS = 200;

/** A replica, and the means to replace its data. */
export interface Rebuildable {
  /** Whether a good replica serves. */
  canRebuild(): boolean;
  /** Puts a copy in place of the data, which it sets aside, and starts the replica. Loses nothing if it fails. */
  rebuild(signal: AbortSignal): Promise<void>;
  hasOldData(): Promise<boolean>;
  confirm(): Promise<Confirmation>;
  discardOldData(): Promise<void>;
}

/** Decides when one replica is rebuilt, tried again, and rid of its old data. */
export class Healer {
  readonly #replica: Rebuildable;
  readonly #logger: Logger;
  readonly #pausesMs: readonly number[];
  readonly #stopping = new AbortController();
  #next: 'rebuild' | 'confirm' | null = null;
  #working: Promise<void> | null = null;
  /** Since the last copy that was verified, so that one which keeps failing is not copied for ever. */
  #attempts = 0;

  constructor(replica: Rebuildable, logger: Logger, pausesMs: readonly number[] = PAUSES_MS) {
    this.#replica = replica;
    this.#logger = logger;
    this.#pausesMs = pausesMs;
  }

  /** The replica cannot serve with the data that it has. */
  unfit(): void {
    this.#schedule('rebuild');
  }

  /** The replica has caught up. It may be a copy from before a restart. */
  caughtUp(): void {
    this.#schedule('confirm');
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#working;
  }

  #schedule(step: 'rebuild' | 'confirm'): void {
    this.#next = step;
    this.#working ??= this.#work();
  }

  async #work(): Promise<void> {
    // The caller may be in the middle of starting or stopping the replica.
    await sleep(0);
    while (this.#next && !this.#stopping.signal.aborted) {
      const step = this.#next;
      this.#next = null;
      try {
        await (step === 'rebuild' ? this.#rebuild() : this.#confirm());
      } catch (error) {
        if (this.#stopping.signal.aborted) break;
        this.#logger.error(`the rebuild failed: ${messageOf(error)}`);
        if (step === 'rebuild') this.#next ??= 'rebuild';
      }
    }
    this.#working = null;
  }

  async #rebuild(): Promise<void> {
    const { signal } = this.#stopping;
    const pauseMs = this.#pausesMs[this.#attempts];
    if (pauseMs === undefined) {
      this.#logger.error(
        `${this.#attempts} rebuilds failed: mend the cause, then restart or run "onecopy replica add"`,
      );
      return;
    }
    await this.#pause(pauseMs);
    while (!this.#next && !this.#replica.canRebuild()) await sleep(DONOR_POLL_MS, undefined, { signal });
    if (this.#next) return;
    this.#attempts += 1;
    await this.#replica.rebuild(signal);
  }

  async #confirm(): Promise<void> {
    if (this.#attempts === 0 && !(await this.#replica.hasOldData())) return;
    for (const pauseMs of this.#pausesMs) {
      await this.#pause(pauseMs);
      if (this.#next) return;
      const confirmation = await this.#unlessStopped(this.#replica.confirm().catch(() => 'unknown'));
      if (confirmation === 'differs') return;
      if (confirmation !== 'identical') continue;
      this.#attempts = 0;
      return this.#replica.discardOldData();
    }
    this.#logger.warn('the copy could not be compared with the other replicas, so its old data is kept');
  }

  /** Ends early when there is something else to do. */
  async #pause(ms: number): Promise<void> {
    const { signal } = this.#stopping;
    for (let leftMs = ms; leftMs > 0 && !this.#next; leftMs -= DONOR_POLL_MS)
      await sleep(Math.min(leftMs, DONOR_POLL_MS), undefined, { signal });
  }

  /** A verification reads every table, and a shutdown does not wait for that. */
  #unlessStopped<Result>(work: Promise<Result>): Promise<Result> {
    const { signal } = this.#stopping;
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const abort = (): void => reject(signal.reason);
      signal.addEventListener('abort', abort);
      work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
    });
  }
}
