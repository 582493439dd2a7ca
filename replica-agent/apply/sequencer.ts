import { ROLES } from '../../shared/databases.js';
import { invariant } from '../../shared/errors.js';
import {
  EVERYTHING,
  type Refresh,
  SCHEMA,
  type TableName,
  type Version,
  type Writeset,
} from '../../shared/writeset.js';
import { RecentRows } from './recent-rows.js';
import { type Replacement, Replacements } from './replacements.js';

/** Refreshes that nobody waits for gather this long, since a larger batch costs less a row. */
const GATHER_MS = 20;
/** They gather for longer while batches are at least this large, so a quiet replica is as fresh as ever. */
const BUSY_BATCH = 5;
const BUSY_GATHER_MS = 100;
const MAX_BATCH = 1000;
/** DDL that is open while more than this many other changes of schema commit loses to them. */
const MAX_LOCAL_DDL = 100;

/** A transaction of this replica that is open and has asked for its verdict. */
export interface LocalCommit {
  /** False when it has been rolled back, so that its writeset must be applied as a refresh. */
  readonly open: boolean;
  readonly replaced: readonly Replacement[];
  /** Resolves with whether it committed. */
  commit(version: Version): Promise<boolean>;
}

/** The I/O that the sequencer puts in order. */
export interface SequencerHost {
  /**
   * Applies the entries in one transaction, and calls `committing` just before it commits.
   * Resolves with false if it applied none, and wants them one at a time.
   */
  apply(entries: readonly Refresh[], committing: () => void): Promise<boolean>;
  /** After a local commit that gave no answer: whether it took effect all the same. */
  holds(version: Version): Promise<boolean>;
  schemaChanged(entry: Refresh): Promise<void>;
  advanced(entries: readonly Refresh[]): void;
  failed(error: unknown): void;
}

interface Waiter {
  readonly version: Version;
  readonly deadlineMs: number;
  readonly resolve: (reached: boolean) => void;
}

interface Change {
  readonly table: TableName;
  readonly winner: Version;
}

function changeSince(
  changes: ReadonlyMap<TableName, Version>,
  snapshot: Version,
  tables: Iterable<TableName>,
): Change | null {
  for (const table of tables) {
    const winner = changes.get(table) ?? 0;
    if (winner > snapshot) return { table, winner };
  }
  return null;
}

export function changesSchema({ writeset }: Refresh): boolean {
  const { altered, steps } = writeset;
  if (altered.length === 0) return false;
  // A sequence that TRUNCATE restarts has a new owner, and owners are read with the catalog.
  const restarts = steps.some((step) => step.kind === 'owner' && !step.from);
  return restarts || altered.some((name) => name === SCHEMA || name === EVERYTHING || name === ROLES);
}

function noteChanges(
  { version, writeset: { marks, steps } }: Refresh,
  changedAt: Map<TableName, Version>,
): void {
  for (const { table } of marks) changedAt.set(table, version);
  for (const step of steps)
    if (step.kind === 'rows' || step.kind === 'clear') changedAt.set(step.table, version);
}

/** What it alters in a way that older snapshots can see: all but a view that it only refreshes concurrently. */
function spoiled({ writeset: { altered, steps } }: Refresh): readonly TableName[] {
  if (altered.length === 0 || steps.some((step) => step.kind === 'ddl')) return altered;
  const clears = steps.filter((step) => step.kind === 'clear');
  const spared = new Set(clears.map(({ table }) => table));
  for (const { table, concurrent } of clears) if (!concurrent) spared.delete(table);
  return altered.filter((name) => !spared.has(name));
}

/** A new enum value, for one, is unusable until it commits. And a batch keeps neither a sequence's steps in order nor its writers' settings apart. */
function goesAlone({ writeset }: Refresh): boolean {
  return (
    writeset.altered.length > 0 ||
    writeset.steps.some((step) =>
      step.kind === 'rows'
        ? step.settings || step.slices
        : step.kind === 'owner' || (step.kind === 'sequence' && step.reset),
    )
  );
}

/** Commits one database's part of the log in version order, so that every snapshot is a gap-free prefix of it. */
export class Sequencer {
  /** Every snapshot taken from now on includes this version, and the catalog is as of it. */
  applied: Version;
  /** No snapshot taken so far includes a later version. */
  visible: Version;
  received: Version;
  /** The newest that is this database's own, which is all that its `pg_onecopy.applied` knows. */
  stored: Version;
  /** From just before a change of schema commits until the catalog has been read again. */
  schemaInFlux = false;
  /** The newest version that altered any relation as a whole. */
  lastAltered: Version = 0;
  readonly replacements = new Replacements();
  readonly recentRows: RecentRows;
  readonly #alteredAt = new Map<TableName, Version>();
  readonly #changedAt = new Map<TableName, Version>();
  /** The same for changes that came as refreshes, which no lock or constraint of this server has had a say in. */
  readonly #refreshedAt = new Map<TableName, Version>();
  /** The changes of schema that open transactions may have missed, where they committed right here. */
  #localDdl: Refresh[] = [];
  /** The newest one that is not among them. */
  #otherDdlAt: Version = 0;
  readonly #host: SequencerHost;
  readonly #pending: Refresh[] = [];
  readonly #local = new Map<string, LocalCommit>();
  readonly #stops: { readonly version: Version; readonly work: () => Promise<void> }[] = [];
  #waiters: Waiter[] = [];
  /** Entries up to this version failed as a batch. */
  #singlyUntil: Version = 0;
  /** The entry whose transaction has been told to commit. */
  #inPlace: Refresh | null = null;
  #lastBatch = 0;
  #running = false;
  #closed = false;
  #gathering: NodeJS.Timeout | null = null;

  constructor(applied: Version, stored: Version, host: SequencerHost) {
    this.stored = stored;
    this.applied = applied;
    this.visible = applied;
    this.received = applied;
    this.recentRows = new RecentRows(applied);
    this.#host = host;
  }

  /** Received and not yet applied, oldest first. */
  get pending(): readonly Refresh[] {
    return this.#pending;
  }

  /** All other versions up to `through` are those of other databases. */
  receive(entries: readonly Refresh[], through: Version): void {
    let urgent = this.#waiters.length > 0;
    for (const entry of entries) {
      invariant(entry.version > this.received, `refresh ${entry.version} follows ${this.received}`);
      this.received = entry.version;
      this.#pending.push(entry);
      this.recentRows.add(entry);
      urgent ||= this.#local.has(entry.id) || entry.writeset.altered.length > 0;
    }
    this.received = Math.max(this.received, through);
    if (!this.#running) this.#passOthers();
    if (this.#pending.length + this.#stops.length === 0) return;
    urgent ||= this.#stops.length > 0;
    if (urgent || this.#pending.length >= MAX_BATCH) this.#start();
    else this.#gather();
  }

  expect(id: string, local: LocalCommit): void {
    this.#local.set(id, local);
  }

  forget(id: string): void {
    this.#local.delete(id);
  }

  /** Whether this entry's transaction is about to commit right here, and holds its locks until then. */
  holdsLocks(entry: Refresh): boolean {
    return entry === this.#inPlace || this.#local.get(entry.id)?.open === true;
  }

  /** Resolves with false if the version has not been applied by the first `expire` after `waitMs`. */
  reached(version: Version, waitMs: number): Promise<boolean> {
    if (this.applied >= version || this.#closed) return Promise.resolve(this.applied >= version);
    this.#start();
    return new Promise((resolve) =>
      this.#waiters.push({ version, deadlineMs: performance.now() + waitMs, resolve }),
    );
  }

  expire(nowMs: number): void {
    this.#settle((waiter) => waiter.deadlineMs <= nowMs, false);
  }

  /** Nobody will call `expire` again, so nobody may wait. */
  close(): void {
    this.#closed = true;
    this.expire(Number.POSITIVE_INFINITY);
  }

  /** Does `work` while the replica stands exactly at `version`. False if it may already be further on. */
  stopAt(version: Version, work: () => Promise<void>): boolean {
    if (version < Math.max(this.stored, this.#running ? (this.#pending.at(-1)?.version ?? 0) : 0))
      return false;
    this.#stops.push({ version, work });
    this.#stops.sort((a, b) => a.version - b.version);
    this.#start();
    return true;
  }

  /** The version after `snapshot` that altered one of these as a whole, if there is one. */
  alteredSince(snapshot: Version, names: Iterable<TableName>): Change | null {
    return changeSince(this.#alteredAt, snapshot, names);
  }

  /** The last version that changed rows of this table here, if an open transaction may have missed it. */
  lastChange(table: TableName): Version | null {
    return this.#changedAt.get(table) ?? null;
  }

  /** The version after `snapshot` that changed one of these, and was not a transaction that committed right here. */
  refreshedSince(snapshot: Version, tables: Iterable<TableName>): Change | null {
    return changeSince(this.#refreshedAt, snapshot, tables);
  }

  changedSince(snapshot: Version, tables: Iterable<TableName>): Change | null {
    return changeSince(this.#changedAt, snapshot, tables);
  }

  /** The changes of schema after `snapshot`, or null unless all of them committed right here. */
  localDdlSince(snapshot: Version): Writeset[] | null {
    if (this.#otherDdlAt > snapshot) return null;
    return this.#localDdl.filter(({ version }) => version > snapshot).map(({ writeset }) => writeset);
  }

  /** Forgets the changes that no open transaction can have missed. */
  forgetChanges(oldestSnapshot: Version): void {
    this.#localDdl = this.#localDdl.filter(({ version }) => version > oldestSnapshot);
    this.replacements.forget(oldestSnapshot);
    this.recentRows.forget(oldestSnapshot);
    for (const changes of [this.#alteredAt, this.#changedAt, this.#refreshedAt]) {
      for (const [table, version] of changes) if (version <= oldestSnapshot) changes.delete(table);
    }
  }

  #gather(): void {
    this.#gathering ??= setTimeout(
      () => this.#gathered(),
      this.#lastBatch < BUSY_BATCH ? GATHER_MS : BUSY_GATHER_MS,
    );
  }

  #gathered(): void {
    this.#gathering = null;
    this.#start();
  }

  #start(): void {
    if (this.#running) return;
    this.#running = true;
    // After a failure it stays marked as running: nothing more may be applied.
    this.#run().catch((error: unknown) => this.#host.failed(error));
  }

  async #run(): Promise<void> {
    for (;;) {
      this.#passOthers();
      while (this.#stops[0] && this.#stops[0].version <= this.applied) {
        await this.#stops.shift()?.work();
        this.#passOthers();
      }
      const first = this.#pending[0];
      if (!first || !this.#due()) break;
      const local = this.#local.get(first.id);
      const batch = local?.open ? [first] : this.#nextBatch();
      if (!local?.open || !(await this.#commitLocally(first, local))) {
        if (!(await this.#host.apply(batch, () => this.#refreshing(batch)))) {
          this.#singlyUntil = batch.at(-1)?.version ?? 0;
          continue;
        }
      }
      if (changesSchema(first)) await this.#host.schemaChanged(first);
      this.schemaInFlux = false;
      this.#pending.splice(0, batch.length);
      this.#lastBatch = batch.length;
      this.#inPlace = null;
      this.applied = batch.at(-1)?.version ?? this.applied;
      this.stored = this.applied;
      this.#host.advanced(batch);
      this.#settle((waiter) => waiter.version <= this.applied, true);
    }
    this.#running = false;
    if (this.#pending.length > 0) this.#gather();
  }

  #passOthers(): void {
    const reached = (this.#pending[0]?.version ?? this.received + 1) - 1;
    if (reached <= this.applied) return;
    this.applied = reached;
    this.visible = Math.max(this.visible, reached);
    this.#host.advanced([]);
    this.#settle((waiter) => waiter.version <= reached, true);
  }

  #due(): boolean {
    if (this.#gathering === null || this.#waiters.length > 0 || this.#stops.length > 0) return true;
    return (
      this.#pending.length >= MAX_BATCH ||
      this.#pending.some((entry) => this.#local.has(entry.id) || entry.writeset.altered.length > 0)
    );
  }

  async #commitLocally(entry: Refresh, local: LocalCommit): Promise<boolean> {
    this.#committing([entry]);
    this.replacements.add(entry.version, local.replaced);
    if (changesSchema(entry)) {
      const steps = entry.writeset.steps.filter(({ kind }) => kind === 'ddl');
      this.#localDdl.push({ ...entry, writeset: { ...entry.writeset, steps, marks: [] } });
      if (this.#localDdl.length > MAX_LOCAL_DDL)
        this.#otherDdlAt = Math.max(this.#otherDdlAt, this.#localDdl.shift()?.version ?? 0);
    }
    this.#inPlace = entry;
    if (await local.commit(entry.version)) return true;
    this.#inPlace = null;
    return this.#host.holds(entry.version);
  }

  #nextBatch(): Refresh[] {
    const batch: Refresh[] = [];
    for (const entry of this.#pending) {
      const alone = goesAlone(entry) || entry.version <= this.#singlyUntil;
      const pastStop = entry.version > (this.#stops[0]?.version ?? entry.version);
      if (batch.length > 0 && (alone || pastStop || this.#local.get(entry.id)?.open)) break;
      batch.push(entry);
      if (alone || batch.length === MAX_BATCH) break;
    }
    return batch;
  }

  #committing(batch: readonly Refresh[]): void {
    for (const entry of batch) {
      this.visible = entry.version;
      this.schemaInFlux ||= changesSchema(entry);
      noteChanges(entry, this.#changedAt);
      for (const table of spoiled(entry)) {
        this.#alteredAt.set(table, entry.version);
        this.lastAltered = entry.version;
      }
    }
  }

  #refreshing(batch: readonly Refresh[]): void {
    this.#committing(batch);
    for (const entry of batch) {
      if (changesSchema(entry)) this.#otherDdlAt = entry.version;
      noteChanges(entry, this.#refreshedAt);
    }
  }

  #settle(isDue: (waiter: Waiter) => boolean, reached: boolean): void {
    if (this.#waiters.length === 0) return;
    const waiters = this.#waiters;
    this.#waiters = [];
    for (const waiter of waiters) {
      if (isDue(waiter)) waiter.resolve(reached);
      else this.#waiters.push(waiter);
    }
  }
}
