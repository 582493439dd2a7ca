import { setTimeout as sleep } from 'node:timers/promises';
import { SqlError } from '../../shared/errors.js';
import type { Testimony, Trial } from '../../shared/witness.js';
import {
  CODE,
  EVERYTHING,
  type Refresh,
  type Step,
  type TableName,
  type Version,
} from '../../shared/writeset.js';
import { hasDdl } from '../apply/applier.js';
import { tablesOf } from '../apply/refresher.js';
import type { BackendError } from '../backend/connection.js';
import type { Leftovers } from '../cluster/leftovers.js';
import { evictedBy, lostTo } from '../loss.js';
import { Build, type BuildHost, type Order } from './build.js';
import { tableInTheWay } from './hidden.js';

/** Each takes a backend. */
const MAX_BUILDS = 32;
/** A build that its origin has not asked about for this long is dropped. */
const LEASE_MS = 15_000;
/** How long a question waits for the builds to end, which must stay below the certifier's patience with a witness. */
const ANSWER_WITHIN_MS = 300;
/** The index cannot take some row. */
const OF_ROWS = /^(2[23]|54|P0)/;

/** A trial made of these is no trial: it has its witnesses start builds, say whether they are still at work, or `end` them. */
export type OrderStep = Extract<Step, { kind: 'ddl' }> & { readonly order: Order; readonly end: boolean };

export interface BuildsHost extends BuildHost {
  readonly leftovers: Leftovers;
}

interface Entry {
  readonly build: Build;
  readonly lease: NodeJS.Timeout;
  /** Resolves once it has been adopted or dropped. */
  readonly gone: Promise<void>;
  readonly forget: () => void;
  ending: boolean;
}

/** The hidden indexes of one replica. The log owes them nothing: any of them may be dropped at any moment. */
export class IndexBuilds {
  readonly #host: BuildsHost;
  readonly #entries = new Map<string, Entry>();

  constructor(host: BuildsHost) {
    this.#host = host;
  }

  get any(): boolean {
    return this.#entries.size > 0;
  }

  /** Starts it unless it has been started, and renews its lease. */
  pursue(order: Order, after: Version): Build {
    const known = this.#entries.get(order.hidden);
    known?.lease.refresh();
    if (known) return known.build;
    if (this.#entries.size >= MAX_BUILDS)
      throw new SqlError('53000', `too many indexes are being built: the limit is ${MAX_BUILDS}`);
    // Two on one table would wait for each other: one for the lock, and one for the other's snapshot.
    const turn = Promise.all(this.#on([order.table]).map(({ build }) => build.finished));
    const build = new Build(order, after, turn, this.#host);
    const lease = setTimeout(() => void this.end(order.hidden), LEASE_MS).unref();
    let resolve = (): void => {};
    const gone = new Promise<void>((given) => {
      resolve = given;
    });
    const forget = (): void => {
      clearTimeout(lease);
      this.#entries.delete(order.hidden);
      resolve();
    };
    this.#entries.set(order.hidden, { build, lease, gone, forget, ending: false });
    void build.finished.then(() =>
      build.state === 'failed' && build.defined ? this.#host.leftovers.drop() : undefined,
    );
    return build;
  }

  /** Resolves once nothing is left of it. */
  async end(hidden: string): Promise<void> {
    const entry = this.#entries.get(hidden);
    if (entry && !entry.ending) {
      entry.ending = true;
      entry.build.abandon(evictedBy(entry.build.order.table, null));
      await entry.build.finished;
      await this.#host.leftovers.drop();
      entry.forget();
    }
    await entry?.gone;
  }

  /** Whether an index of this name is still wanted. */
  keeps(name: string): boolean {
    return [...this.#entries].some(
      ([hidden, { build }]) => name.startsWith(hidden) && build.state !== 'failed',
    );
  }

  blockerOf(pid: number): Build | undefined {
    for (const { build } of this.#entries.values())
      if (build.pid === pid && build.order.concurrent) return build;
    return undefined;
  }

  /** Resolves once these tables have no build any more. No promise if they have none. */
  cleared(tables: readonly TableName[]): Promise<unknown> | undefined {
    const entries = this.#on(tables);
    return entries.length > 0 ? Promise.all(entries.map(({ gone }) => gone)) : undefined;
  }

  /** One of these tables, if it has had a build since then. */
  startedSince(sinceMs: number, tables: readonly TableName[]): TableName | undefined {
    return this.#on(tables).find(({ build }) => build.startedMs >= sinceMs)?.build.order.table;
  }

  /** Answers a trial that is made of orders, and has `witness` hear any other. */
  async hear(trial: Trial, witness: () => Promise<Testimony>): Promise<Testimony> {
    const steps = trial.steps.filter((step): step is OrderStep => 'order' in step);
    if (steps.length === 0) {
      // It would wait for their lock anyway, and keep other tables' trials waiting for its backend.
      const locking = this.#on(tablesOf(trial.steps)).filter(({ build }) => !build.order.concurrent);
      await Promise.all(locking.map(({ build }) => build.finished));
      return witness();
    }
    const work = steps.map(async ({ order, end }) => {
      if (!end) return this.pursue(order, trial.after).finished;
      // The log may have adopted it.
      if (await this.#host.sequencer.reached(trial.after, LEASE_MS)) await this.end(order.hidden);
    });
    const late = sleep(ANSWER_WITHIN_MS, 'working', { ref: false });
    const builds = await Promise.race([Promise.allSettled(work).then(() => 'done'), late]);
    return { kind: 'applied', digests: { builds } };
  }

  applied({ version, writeset: { altered, steps } }: Refresh): void {
    if (altered.length === 0 || !this.any) return;
    for (const step of steps) {
      const entry = step.kind === 'ddl' && step.prebuilt && this.#entries.get(step.prebuilt.hidden);
      if (entry) void this.end(entry.build.order.hidden);
    }
    for (const { build } of this.#entries.values()) {
      const { table } = build.order;
      // A replica that builds it later would run other code, and might fail.
      const recoded = build.runsCode && (altered.includes(CODE) || altered.includes(EVERYTHING));
      if (build.defined && (recoded || altered.includes(table))) this.#fail(build, lostTo(table, version));
    }
  }

  /**
   * Steps have failed, perhaps for a hidden index. Drops those that may be to blame, and says whether there were any.
   * For a trial, only one that was surely in the way of its DDL.
   */
  async giveWay(kind: 'log' | 'trial', error: BackendError, steps: readonly Step[]): Promise<boolean> {
    const met = tableInTheWay(error);
    if (kind === 'trial' && met === null) return false;
    const tables = met ? [met] : hasDdl(steps) ? null : tablesOf(steps);
    const builds = (tables ? this.#on(tables) : [...this.#entries.values()]).map(({ build }) => build);
    // Without its detail, which can quote rows that the client may not read.
    const refusal = !hasDdl(steps) && OF_ROWS.test(error.code) && new SqlError(error.code, error.message);
    for (const build of builds) build.abandon(refusal || evictedBy(build.order.table, null));
    await Promise.all(builds.map(({ finished }) => finished));
    return (await this.#host.leftovers.force(kind, tables)) || met !== null;
  }

  close(): void {
    for (const { build, forget } of [...this.#entries.values()]) {
      build.abandon(evictedBy(build.order.table, null));
      forget();
    }
  }

  #on(tables: readonly TableName[]): Entry[] {
    return [...this.#entries.values()].filter(({ build }) => tables.includes(build.order.table));
  }

  /** Its entry stays, so that the next question does not start it again. */
  #fail(build: Build, cause: Error): void {
    build.abandon(cause);
    void build.finished.then(() => this.#host.leftovers.drop());
  }
}
