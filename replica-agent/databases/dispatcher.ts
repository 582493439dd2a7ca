import { type DatabaseId, type DatabaseStep, FIRST, ROLES } from '../../shared/databases.js';
import { invariant, SqlError } from '../../shared/errors.js';
import { dropsRole, type Refresh, type Version } from '../../shared/writeset.js';
import type { Replica } from '../replica.js';
import { Database, type DatabaseHost } from './database.js';
import type { Marked } from './marks.js';
import { unscopedEntry } from './scope.js';
import type { Staging } from './staging.js';

const NO_ENTRIES: readonly Refresh[] = [];
const POLL_MS = 1000;

export interface DispatcherOptions extends Omit<DatabaseHost, 'delivered'> {
  readonly first: Marked & { readonly applied: Version };
  readonly others: readonly (Marked & { readonly applied: Version })[];
  readonly staging: Pick<Staging, 'busy' | 'ensure' | 'discard' | 'clear'>;
  advanced(): void;
}

interface Waiter {
  readonly version: Version;
  readonly deadlineMs: number;
  readonly resolve: (reached: boolean) => void;
}

/**
 * Hands each database its own entries of the log, which it applies at its own pace. An entry that changes what all
 * of them share, the roles or the databases themselves, is a barrier: it comes after all before it, and before all after it.
 */
export class Dispatcher implements DatabaseHost {
  delivered: Version;
  /** The newest barrier that may have been applied. */
  lastBarrier: Version = 0;
  readonly first: Database;
  readonly #options: DispatcherOptions;
  readonly #databases = new Map<DatabaseId, Database>();
  readonly #queue: Refresh[] = [];
  #waiters: Waiter[] = [];
  #received: Version;
  #held = false;
  #closed = false;

  constructor(options: DispatcherOptions) {
    const { first, others } = options;
    this.#options = options;
    this.first = this.#add(first, first.applied);
    for (const other of others) this.#add(other, other.applied);
    this.delivered = Math.min(first.applied, ...others.map(({ applied }) => applied));
    this.#received = this.delivered;
  }

  get all(): Database[] {
    return [...this.#databases.values()];
  }

  get awake(): Replica[] {
    return this.all.flatMap(({ replica }) => replica ?? []);
  }

  /** Every database has all its entries up to here, as far as any client could tell. */
  get applied(): Version {
    let least = this.delivered;
    for (const database of this.#databases.values()) least = Math.min(least, database.applied);
    return least;
  }

  /** Nothing up to here is needed again, once PostgreSQL has synced. */
  get settled(): Version {
    return Math.min(this.delivered, ...this.all.map(({ settled }) => settled));
  }

  find(id: DatabaseId | undefined): Database | undefined {
    return this.#databases.get(id ?? FIRST);
  }

  start(database: Database, applied: Version): Promise<Replica> {
    return this.#options.start(database, applied);
  }

  failed(error: unknown): void {
    if (!this.#closed) this.#options.failed(error);
  }

  receive(entries: readonly Refresh[]): void {
    for (const entry of entries) {
      invariant(entry.version === this.#received + 1, `refresh ${entry.version} follows ${this.#received}`);
      this.#received = entry.version;
      this.#queue.push(entry);
    }
    this.#dispatch();
  }

  /** Resolves with false if all databases have not applied the version by the first `tick` after `waitMs`. */
  reached(version: Version, waitMs: number): Promise<boolean> {
    if (this.applied >= version || this.#closed) return Promise.resolve(this.applied >= version);
    // Somebody is waiting, so no refresh may wait for others to gather.
    for (const { sequencer } of this.awake) void sequencer.reached(version, waitMs);
    return new Promise((resolve) =>
      this.#waiters.push({ version, deadlineMs: performance.now() + waitMs, resolve }),
    );
  }

  /** To be called whenever a database has applied more. */
  advanced(): void {
    if (this.#waiters.length > 0) this.#settle(0);
    this.#options.advanced();
  }

  tick(nowMs: number): void {
    const { all } = this;
    this.#settle(nowMs);
    for (const database of all) database.tick(nowMs);
    if (!all.some(({ waking }) => waking)) all.find(({ hasBacklog }) => hasBacklog)?.wakeSoon();
  }

  close(): void {
    this.#closed = true;
    this.#settle(Number.POSITIVE_INFINITY);
    for (const database of this.all) database.close();
  }

  #add(marked: Marked, from: Version): Database {
    const database = new Database(marked, from, this);
    this.#databases.set(marked.id, database);
    return database;
  }

  #dispatch(): void {
    if (this.#held || this.#closed) return;
    const at = this.#queue.findIndex((entry) => this.#isBarrier(entry));
    if (at !== 0) this.#deliver(this.#queue.splice(0, at < 0 ? this.#queue.length : at));
    const barrier = this.#queue.shift();
    if (!barrier) return;
    // After a failure it stays held: nothing more may be applied.
    this.#held = true;
    this.#cross(barrier)
      .then(() => {
        this.#held = false;
        this.#dispatch();
      })
      .catch((error: unknown) => this.failed(error));
  }

  #isBarrier({ writeset: { steps, altered } }: Refresh): boolean {
    if (steps[0]?.kind === 'database') return true;
    return (this.#databases.size > 1 || this.#options.staging.busy) && altered.includes(ROLES);
  }

  /** The entries of a database that is not here are those of one that a later entry, already applied, has dropped. */
  #deliver(entries: readonly Refresh[]): void {
    const through = entries.at(-1)?.version;
    if (through === undefined) return;
    if (this.#databases.size === 1 && entries.every(({ writeset }) => !writeset.database))
      this.first.receive(entries, through);
    else this.#share(entries, through);
    this.delivered = through;
    this.advanced();
  }

  #share(entries: readonly Refresh[], through: Version): void {
    const shares = new Map<DatabaseId, Refresh[]>();
    const give = (id: DatabaseId, entry: Refresh): unknown =>
      shares.get(id)?.push(entry) ?? shares.set(id, [entry]);
    for (const entry of entries) {
      const { database, steps } = entry.writeset;
      if (steps[0]?.kind === 'members') for (const id of this.#databases.keys()) give(id, entry);
      else if (database) give(database, unscopedEntry(entry));
      else give(FIRST, entry);
    }
    for (const [id, database] of this.#databases) database.receive(shares.get(id) ?? NO_ENTRIES, through);
  }

  async #cross(entry: Refresh): Promise<void> {
    const { staging } = this.#options;
    const { version, writeset } = entry;
    const [step] = writeset.steps;
    const owner = this.find(writeset.database);
    await this.#until(() => this.reached(version - 1, POLL_MS));
    this.lastBarrier = version;
    const due = owner?.needs(version) ?? false;
    if (due && step?.kind === 'database') await this.#prepare(step);
    // Databases that are on their way in or out may hold objects of a role that is to go.
    else if (due && writeset.steps.some(dropsRole)) await staging.clear();
    await owner?.use(async ({ sequencer }) => {
      owner.receive([writeset.database ? unscopedEntry(entry) : entry], version);
      await this.#until(() => sequencer.reached(version, POLL_MS));
    });
    if (due && step?.kind === 'database') this.#conclude(step, version);
    for (const database of this.all) {
      if (database === owner) continue;
      if (step?.kind === 'database') database.receive(NO_ENTRIES, version);
      else database.rolesChanged(entry);
    }
    this.delivered = version;
    this.advanced();
  }

  async #prepare(step: DatabaseStep): Promise<void> {
    if (step.action === 'create') return this.#options.staging.ensure(step);
    if (step.action === 'admit') return;
    const database = this.find(step.id);
    const ended = new SqlError('57P01', 'terminating connection due to administrator command', {
      severity: 'FATAL',
    });
    await database?.alone(
      async () => database.close(),
      (replica) => replica.endSessions(ended),
    );
  }

  #conclude(step: DatabaseStep, version: Version): void {
    const { staging } = this.#options;
    const { id, name } = step;
    const was = this.find(id);
    if (step.action === 'create') {
      this.#add({ id, name, allowsConnections: step.allowsConnections }, version).installed = true;
    } else if (step.action === 'drop') {
      this.#databases.delete(id);
      staging.discard(id, true);
    } else if (was && step.action === 'rename')
      this.#add({ ...was.marked, name }, version).installed = was.installed;
    else if (was && step.action === 'admit')
      was.marked = { ...was.marked, allowsConnections: step.allowsConnections };
  }

  async #until(reached: () => Promise<boolean>): Promise<void> {
    while (!this.#closed) if (await reached()) return;
    throw new Error('the replica has stopped');
  }

  #settle(nowMs: number): void {
    const { applied } = this;
    const waiters = this.#waiters;
    this.#waiters = [];
    for (const waiter of waiters) {
      if (waiter.version <= applied || waiter.deadlineMs <= nowMs) waiter.resolve(waiter.version <= applied);
      else this.#waiters.push(waiter);
    }
  }
}
