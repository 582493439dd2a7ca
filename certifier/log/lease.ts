import { setTimeout as sleep } from 'node:timers/promises';

/** The leader trusts a renewal for this share of the lease. The rest is margin for clocks' rates, and patience with a leader that is busy. */
const TRUSTED_SHARE = 1 / 2;
/** A leader whose process has ended is not waited for beyond this share. Were it alive, it would have stopped trusting by then. */
const SHARE_IF_GONE = 0.6;
const RENEWALS_PER_LEASE = 6;
const POLLS_PER_LEASE = 12;
/** A leader that cannot reach its log for this many leases steps down by itself. */
const MAX_SILENT_LEASES = 2;

export class Deposed extends Error {
  constructor() {
    super('another certifier has taken over the log');
  }
}

export interface Sighting {
  /** Changes whenever the leader gives a sign of life. */
  readonly beat: string;
  readonly leased: boolean;
}

/** Where a store keeps the lease. */
export interface LeaseRecord {
  look(): Promise<Sighting>;
  /** A guess, on which nothing but the time of a takeover depends. */
  holderIsGone?(): Promise<boolean>;
  /** Resolves with the new epoch, or with null if there has been a beat since the last look. */
  take(): Promise<number | null>;
  /** Resolves with false once another has taken it. */
  renew(): Promise<boolean>;
  release(): Promise<void>;
}

/**
 * The right to answer for the cluster. No clocks are compared: a standby counts from when it first saw
 * the last beat, the leader from before it sent that beat, each on its own clock.
 */
export class Lease {
  readonly epoch: number;
  /** For how long, at least, the last holder had not trusted its lease when this one was taken. */
  readonly vacantMs: number;
  readonly lost: Promise<Error>;
  readonly #record: LeaseRecord;
  readonly #leaseMs: number;
  readonly #timer: NodeJS.Timeout;
  #renewed: Moment;
  #renewal: Promise<void> | null = null;
  #ended = false;
  #resolveLost: (error: Error) => void = () => {};

  /** Waits until the lease is free, or it has watched the leader stay silent for `leaseMs`, and takes it. */
  static async acquire(record: LeaseRecord, leaseMs: number, signal?: AbortSignal): Promise<Lease> {
    let seen = { beat: '', atMs: 0 };
    for (;;) {
      signal?.throwIfAborted();
      const { beat, leased } = await record.look();
      const moment = now();
      if (beat !== seen.beat) seen = { beat, atMs: moment.monotonicMs };
      const silentMs = moment.monotonicMs - seen.atMs;
      const free =
        !leased ||
        silentMs >= leaseMs ||
        (silentMs >= leaseMs * SHARE_IF_GONE && (await record.holderIsGone?.()));
      const epoch = free ? await record.take() : null;
      const vacantMs = Math.max(0, silentMs - leaseMs * TRUSTED_SHARE);
      if (epoch !== null) return new Lease(record, leaseMs, epoch, moment, vacantMs);
      await sleep(leaseMs / POLLS_PER_LEASE, undefined, { signal });
    }
  }

  private constructor(
    record: LeaseRecord,
    leaseMs: number,
    epoch: number,
    takenAt: Moment,
    vacantMs: number,
  ) {
    this.vacantMs = vacantMs;
    this.#record = record;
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
        this.end(new Error('the store of the log does not answer'));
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
    await this.#record.release();
  }

  #renew(): Promise<void> {
    this.#renewal ??= this.#beat().finally(() => {
      this.#renewal = null;
    });
    return this.#renewal;
  }

  async #beat(): Promise<void> {
    const sent = now();
    if (await this.#record.renew()) this.#renewed = sent;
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
