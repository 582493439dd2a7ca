import { messageOf } from '../../shared/errors.js';
import { decodeReport } from '../../shared/wire/backend.js';
import type { Testimony, Trial } from '../../shared/witness.js';
import type { Step } from '../../shared/writeset.js';
import { BackendError } from '../backend/connection.js';
import type { ServerAddress } from '../options.js';
import { Applier, hasDdl } from './applier.js';
import { isPassing, persist } from './persistence.js';
import { SCHEMA_GRACE_MS, tablesOf } from './refresher.js';
import type { ReadSlice } from './slices.js';
import type { Watchdog } from './watchdog.js';

/** Each takes a backend. Further trials wait for one. */
const MAX_TRIALS = 3;
const MAX_WAITING = 1000;
const CATCH_UP_MS = 5000;
/** The server is short of something or shutting down, which the writeset is not to blame for. */
const SERVER_TROUBLE = /^(53|57|08)/;
const UNABLE: Testimony = { kind: 'unable' };

export interface WitnessOptions {
  readonly server: ServerAddress;
  readonly watchdog: Watchdog;
  readonly readSlice: ReadSlice;
  endTemporaryUsers(): boolean;
  dropHiddenIndexes(error: BackendError, steps: readonly Step[]): Promise<boolean>;
  reached(version: number, waitMs: number): Promise<boolean>;
}

/** Applies other replicas' writesets before they are certified, says what came of it, and rolls back. */
export class Witness {
  readonly #options: WitnessOptions;
  /** With the schema that each last saw. */
  readonly #open = new Map<Applier, number>();
  readonly #idle: Applier[] = [];
  readonly #waiting: (() => void)[] = [];
  #lingering: NodeJS.Timeout | undefined;
  readonly #rehearsing = new Set<Promise<unknown>>();
  #trials = 0;
  #schema = 0;
  #closed = false;

  constructor(options: WitnessOptions) {
    this.#options = options;
  }

  async hear(trial: Trial): Promise<Testimony> {
    if (this.#waiting.length >= MAX_WAITING) return UNABLE;
    if (!(await this.#options.reached(trial.after, CATCH_UP_MS))) return UNABLE;
    if (this.#trials < MAX_TRIALS) this.#trials += 1;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    const rehearsal = this.#rehearse(trial);
    this.#rehearsing.add(rehearsal);
    try {
      return { kind: 'applied', digests: await rehearsal };
    } catch (error) {
      if (!(error instanceof BackendError) || isPassing(error) || SERVER_TROUBLE.test(error.code))
        return UNABLE;
      const { D: detail } = decodeReport(error.frame);
      // A detail can quote rows that the client may not read.
      const safe = /^(0A|2B|42)/.test(error.code) && detail;
      return { kind: 'failed', code: error.code, reason: messageOf(error) + (safe ? `: ${detail}` : '') };
    } finally {
      this.#rehearsing.delete(rehearsal);
      const next = this.#waiting.shift();
      if (next) next();
      else this.#trials -= 1;
    }
  }

  /** Resolves once the trials that are under way have ended. */
  async settled(): Promise<void> {
    await Promise.allSettled(this.#rehearsing);
  }

  schemaChanged(): void {
    this.#schema += 1;
  }

  close(): void {
    this.#closed = true;
    for (const applier of [...this.#open.keys()]) applier.close();
  }

  async #rehearse({ steps, objects, tables }: Trial): Promise<Record<string, string>> {
    const { watchdog, endTemporaryUsers, dropHiddenIndexes } = this.#options;
    const applier = this.#idle.pop() ?? (await this.#connect());
    const obstacles = {
      endTemporaryUsers,
      dropHiddenIndexes,
      endOldSnapshots: () => watchdog.endOlderThan(applier.pid),
    };
    watchdog.watch(applier.pid, {
      graceMs: hasDdl(steps) || steps.some((step) => step.kind === 'clear') ? SCHEMA_GRACE_MS : 0,
      kind: 'trial',
      describe: () => ({ tables: tablesOf(steps), winner: null }),
    });
    try {
      const digests = await persist(steps, obstacles, () => {
        if (this.#open.get(applier) !== this.#schema) applier.forgetTables();
        if (this.#open.has(applier)) this.#open.set(applier, this.#schema);
        return applier.rehearse(steps, { objects, tables });
      });
      return digests.all;
    } finally {
      watchdog.unwatch(applier.pid);
      if (this.#open.has(applier)) this.#keepIdle(applier);
    }
  }

  #keepIdle(applier: Applier): void {
    const { lingerMs } = this.#options.server;
    this.#idle.push(applier);
    if (lingerMs === undefined) return;
    clearTimeout(this.#lingering);
    this.#lingering = setTimeout(() => {
      for (const idle of this.#idle.splice(0)) if (this.#open.delete(idle)) idle.close();
    }, lingerMs).unref();
  }

  async #connect(): Promise<Applier> {
    let applier: Applier | undefined;
    const lost = (): void => {
      if (!applier) return;
      this.#open.delete(applier);
      if (this.#idle.includes(applier)) this.#idle.splice(this.#idle.indexOf(applier), 1);
    };
    applier = await Applier.open(this.#options.server, lost, this.#options.readSlice, 'witness');
    this.#open.set(applier, this.#schema);
    if (this.#closed) applier.close();
    return applier;
  }
}
