import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { DamagedLog } from './store.js';

/** A standby takes over once it has watched the leader stay silent for this long. */
export const LEASE_MS = 3000;
/** The leader trusts a renewal for this share of the lease. The rest is margin for clocks' rates. */
const TRUSTED_SHARE = 2 / 3;
const RENEWALS_PER_LEASE = 6;
const POLLS_PER_LEASE = 12;
/** A leader that cannot reach its log for this many leases steps down by itself. */
const MAX_SILENT_LEASES = 2;

export class Deposed extends Error {
  constructor() {
    super('another certifier has taken over the log');
  }
}

/**
 * The right to answer for the cluster. No clocks are compared: a standby counts from when it first saw
 * the last beat, the leader from before it sent that beat, each on its own clock.
 */
export class Lease {
  readonly epoch: number;
  readonly lost: Promise<Error>;
  readonly #pool: pg.Pool;
  readonly #leaseMs: number;
  readonly #timer: NodeJS.Timeout;
  #renewed: Moment;
  #renewal: Promise<void> | null = null;
  #ended = false;
  #resolveLost: (error: Error) => void = () => {};

  /** Waits until the lease is free or has run out, and takes it. */
  static async acquire(pool: pg.Pool, leaseMs: number, signal?: AbortSignal): Promise<Lease> {
    let seen = { beat: -1, atMs: 0 };
    for (;;) {
      signal?.throwIfAborted();
      const { rows } = await pool.query<{ beat: number; leased: boolean }>(
        'SELECT beat, leased FROM onecopy_log.head',
      );
      const [head] = rows;
      if (!head) throw new DamagedLog('it has no head');
      const moment = now();
      if (head.beat !== seen.beat) seen = { beat: head.beat, atMs: moment.monotonicMs };
      if (!head.leased || moment.monotonicMs - seen.atMs >= leaseMs) {
        const taken = await pool.query<{ epoch: number }>(
          'UPDATE onecopy_log.head SET epoch = epoch + 1, beat = beat + 1, leased = true WHERE beat = $1 RETURNING epoch',
          [head.beat],
        );
        if (taken.rows[0]) return new Lease(pool, leaseMs, taken.rows[0].epoch, moment);
      }
      await sleep(leaseMs / POLLS_PER_LEASE, undefined, { signal });
    }
  }

  private constructor(pool: pg.Pool, leaseMs: number, epoch: number, takenAt: Moment) {
    this.#pool = pool;
    this.#leaseMs = leaseMs;
    this.epoch = epoch;
    this.#renewed = takenAt;
    this.lost = new Promise((resolve) => {
      this.#resolveLost = resolve;
    });
    let silentBeats = 0;
    this.#timer = setInterval(() => {
      // Counting beats, not time, lets a leader that was only paused try again before it gives up.
      silentBeats = this.valid() ? 0 : silentBeats + 1;
      if (silentBeats > MAX_SILENT_LEASES * RENEWALS_PER_LEASE) {
        this.end(new Error('the log database does not answer'));
      }
      this.#renew().catch(() => {});
    }, leaseMs / RENEWALS_PER_LEASE);
  }

  valid(): boolean {
    const trustedMs = this.#leaseMs * TRUSTED_SHARE;
    // The monotonic clock stands still while a machine is suspended, and the wall clock can be set back.
    return (
      !this.#ended &&
      performance.now() - this.#renewed.monotonicMs < trustedMs &&
      Date.now() - this.#renewed.wallMs < trustedMs
    );
  }

  /** Resolves once the lease is valid again, and rejects if it cannot be renewed. */
  async confirm(): Promise<void> {
    while (!this.valid()) {
      if (this.#ended) throw new Deposed();
      await Promise.race([this.#renew(), this.lost]);
    }
  }

  end(reason: Error): void {
    this.#ended = true;
    clearInterval(this.#timer);
    this.#resolveLost(reason);
  }

  /** Lets a standby take over at once. */
  async release(): Promise<void> {
    this.end(new Error('the lease was given up'));
    await this.#pool.query('UPDATE onecopy_log.head SET leased = false WHERE epoch = $1', [this.epoch]);
  }

  #renew(): Promise<void> {
    this.#renewal ??= this.#beat().finally(() => {
      this.#renewal = null;
    });
    return this.#renewal;
  }

  async #beat(): Promise<void> {
    const sent = now();
    const sql = 'UPDATE onecopy_log.head SET beat = beat + 1 WHERE epoch = $1';
    const { rowCount } = await this.#pool.query(sql, [this.epoch]);
    if (rowCount === 1) this.#renewed = sent;
    else this.end(new Deposed());
  }
}

interface Moment {
  readonly monotonicMs: number;
  readonly wallMs: number;
}

function now(): Moment {
  return { monotonicMs: performance.now(), wallMs: Date.now() };
}
