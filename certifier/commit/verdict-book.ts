import type { Verdict } from '../../shared/certification.js';
import { messageOf, OperatorError, SqlError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { DurableState, Forgotten } from '../log/cluster-state.js';
import type { CommitLog } from '../log/commit-log.js';
import { DamagedLog, REGISTER, type Register } from '../log/store.js';
import { stampMsOf } from './ids.js';
import { Recaller } from './recaller.js';

export interface BookLimits {
  /** How many memos each register keeps in the store. */
  readonly stored: Readonly<Record<Register, number>>;
  /** Memory holds the last one or two generations of this many. */
  readonly generation: number;
}

/** A memo takes about a hundred bytes of disk. */
export const BOOK_LIMITS: BookLimits = {
  stored: { [REGISTER.agents]: 2_000_000, [REGISTER.outside]: 2_000_000, [REGISTER.keys]: 10_000_000 },
  generation: 20_000,
};

/** Dropped with one sync. */
const PRUNE_STEP = 5000;
const NOTHING_FORGOTTEN: Forgotten = { upToSerial: 0, stampsMs: null, unstamped: false };

/** The verdicts given, by the memo name of their id or idempotency key. */
export class VerdictBook {
  readonly #log: CommitLog;
  readonly #state: DurableState;
  readonly #limits: BookLimits;
  readonly #recaller: Recaller;
  readonly #serials: number[];
  #young = new Map<string, Verdict>();
  #old = new Map<string, Verdict>();
  #oldIsDurable = true;
  #generations = 0;
  /** The newest version when the last verdict of `#old` was given, and of the generation before it. */
  #oldEndsAt: Version;
  #droppedEndsAt: Version;
  #pruning = false;

  static async open(log: CommitLog, state: DurableState, limits: BookLimits): Promise<VerdictBook> {
    const serials = await Promise.all(
      Object.values(REGISTER).map((register) => log.store.lastSerial(register)),
    );
    return new VerdictBook(log, state, limits, serials);
  }

  private constructor(log: CommitLog, state: DurableState, limits: BookLimits, serials: number[]) {
    this.#log = log;
    this.#state = state;
    this.#limits = limits;
    this.#recaller = new Recaller(log.store);
    this.#serials = serials;
    this.#oldEndsAt = log.durableVersion;
    this.#droppedEndsAt = log.durableVersion;
  }

  /** Whether memory holds every verdict given since `version` existed. */
  recentSince(version: Version): boolean {
    return version > this.#droppedEndsAt;
  }

  /** It may not be durable yet. */
  recent(name: string): Verdict | undefined {
    return this.#young.get(name) ?? this.#old.get(name);
  }

  /**
   * Looks in the store too, and calls `decide` in the very turn in which the answers are complete:
   * after any `await`, another request could have taken the name.
   */
  async find<T>(
    names: readonly string[],
    decide: (found: (Verdict | undefined)[]) => T,
  ): Promise<Awaited<T>> {
    for (;;) {
      const generations = this.#generations;
      const stored = await this.#recaller.recall(names).catch((error: unknown) => {
        this.#log.checkOpen();
        if (error instanceof OperatorError) throw error;
        throw new SqlError('57P03', 'the certifier cannot read its log', { detail: messageOf(error) });
      });
      // A verdict that was not yet in the store may have left memory meanwhile.
      if (this.#generations !== generations) continue;
      return await decide(names.map((name) => this.recent(name) ?? decode(stored.get(name))));
    }
  }

  /** Durable with the log's next sync, unless `register` is null. `newest` is the last version given out. */
  note(name: string, verdict: Verdict, register: Register | null, newest: Version): void {
    if (register !== null) {
      const serial = (this.#serials[register] as number) + 1;
      this.#log.addMemo([register, serial, name, encode(verdict)]);
      this.#serials[register] = serial;
    }
    this.#young.set(name, verdict);
    if (this.#young.size >= this.#limits.generation && this.#oldIsDurable) this.#startGeneration(newest);
  }

  /** Whether this id could be among the commits that the store has dropped. */
  mayHaveForgotten(id: string): boolean {
    const stampMs = stampMsOf(id);
    return Object.values(this.#state.current.forgotten).some(({ stampsMs, unstamped }) =>
      stampMs === null ? unstamped : stampsMs !== null && stampsMs[0] <= stampMs && stampMs <= stampsMs[1],
    );
  }

  /** Drops from the store what is past each register's allowance. */
  async prune(): Promise<void> {
    if (this.#pruning) return;
    this.#pruning = true;
    try {
      for (const register of Object.values(REGISTER)) {
        const step = Math.min(PRUNE_STEP, this.#limits.stored[register]);
        while (this.#excess(register) >= step) await this.#dropOldest(register, step);
      }
    } finally {
      this.#pruning = false;
    }
  }

  #excess(register: Register): number {
    const dropped = this.#state.current.forgotten[register]?.upToSerial ?? 0;
    return (this.#serials[register] as number) - dropped - this.#limits.stored[register];
  }

  async #dropOldest(register: Register, count: number): Promise<void> {
    await this.#log.synced();
    const memos = await this.#log.store.oldestMemos(register, count);
    if (memos.length === 0) throw new DamagedLog('recorded verdicts are missing');
    const { forgotten } = this.#state.current;
    let { upToSerial, stampsMs, unstamped } = forgotten[register] ?? NOTHING_FORGOTTEN;
    for (const [, serial, name, value] of memos) {
      upToSerial = serial;
      if (register === REGISTER.keys || decode(value)?.kind !== 'commit') continue;
      const stampMs = stampMsOf(name);
      if (stampMs === null) unstamped = true;
      else
        stampsMs = [Math.min(stampMs, stampsMs?.[0] ?? stampMs), Math.max(stampMs, stampsMs?.[1] ?? stampMs)];
    }
    this.#state.update({ forgotten: { ...forgotten, [register]: { upToSerial, stampsMs, unstamped } } });
    this.#log.forgetMemos(register, upToSerial);
    await this.#log.synced();
  }

  #startGeneration(newest: Version): void {
    this.#droppedEndsAt = this.#oldEndsAt;
    this.#oldEndsAt = newest;
    this.#old = this.#young;
    this.#young = new Map();
    this.#generations += 1;
    this.#oldIsDurable = false;
    this.#log.synced().then(
      () => {
        this.#oldIsDurable = true;
      },
      // The log has stopped the certifier.
      () => {},
    );
  }
}

function encode(verdict: Verdict): string {
  return verdict.kind === 'commit' ? String(verdict.version) : JSON.stringify(verdict);
}

function decode(value: string | undefined): Verdict | undefined {
  if (value === undefined) return undefined;
  try {
    const parsed: Verdict | Version = JSON.parse(value);
    return typeof parsed === 'number' ? { kind: 'commit', version: parsed } : parsed;
  } catch {
    throw new DamagedLog('a recorded verdict is unreadable');
  }
}
