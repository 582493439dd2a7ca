import type { StatementShape } from '../../shared/certification.js';
import { type JoinRead, type Read, type Readset, readSince, wholeTable } from '../../shared/readset.js';
import type { TableName, Version } from '../../shared/writeset.js';
import type { Execution, QueryPlan, Reads } from '../analysis/plan.js';
import type { Catalog } from '../catalog/catalog.js';
import { groupBy } from '../catalog/grouping.js';
import type { Changes, ChangesMark } from '../writeset/changes.js';

/** Past this many statements, or reads of one table, tables are read whole. */
const MAX_EXECUTIONS = 5000;
const MAX_READS_PER_TABLE = 1000;
const MAX_SHAPES = 16;
/** A place to which ROLLBACK TO can return. */
export interface Mark {
  readonly changes: ChangesMark;
  readonly writers: number;
  readonly executed: number;
  readonly triggered: number;
}

export interface Executed {
  readonly plan: QueryPlan;
  readonly execution: Execution;
  readonly since: Version;
  /** Its reads, once they have been asked for. */
  filled?: Reads;
}

/** What a statement's triggers have read, where that is known. It stands in for whole reads of the tables that it covers. */
export interface Followed {
  readonly covered: ReadonlySet<TableName>;
  readonly reads: readonly Reads[];
}

/** What one transaction has read and written, as far as the agent has seen. */
export class Footprint {
  /** Changes that rewriting captured. The trigger's stay in PostgreSQL until the commit. */
  readonly changes: Changes;
  readonly executed: Executed[] = [];
  /** The tables that were read whole, each with the version at which that first happened. */
  readonly wholeTables = new Map<TableName, Version>();
  /** Names whose alteration would change what the transaction did. */
  readonly depends = new Set<TableName>();
  readonly shapes: StatementShape[] = [];
  /** The last value drawn from each sequence, as rewritten inserts showed it. */
  readonly drawn = new Map<TableName, string>();
  /** The tables among `depends` that only plain reads have named. */
  readonly #merelyRead = new Set<TableName>();
  readonly #wholeGuards = new Set<TableName>();
  readonly #writers: { readonly tables: readonly TableName[]; readonly since: Version }[] = [];
  /** What errors have shown. */
  readonly #observed: Read[] = [];
  /** What triggers have read, without repeats: many rows name one parent. */
  readonly #triggered = new Map<string, { readonly read: Read; readonly guards: boolean }>();
  /** The version at which reads are being made; 0 stands for the transaction's snapshot. */
  #since: Version = 0;

  constructor(changes: Changes) {
    this.changes = changes;
  }

  /** Null once there have been too many to keep. */
  get everyExecution(): readonly Executed[] | null {
    return this.executed.length < MAX_EXECUTIONS ? this.executed : null;
  }

  get readSince(): Version {
    return this.#since;
  }

  /** The reads from here on are made at this version or later. */
  readAt(version: Version): void {
    this.#since = version;
  }

  /** Called before the statement runs, so that a failure cannot hide it. */
  begin(plan: QueryPlan): void {
    for (const table of plan.tables) {
      if (!plan.plain) this.#merelyRead.delete(table);
      else if (!this.depends.has(table)) this.#merelyRead.add(table);
      this.depends.add(table);
    }
    for (const name of plan.depends) this.depends.add(name);
    if (this.shapes.length < MAX_SHAPES && !this.shapes.includes(plan.shape)) this.shapes.push(plan.shape);
  }

  /**
   * Whether a READ COMMITTED transaction may outlive an alteration of this, having taken it as it found it.
   * Should unseen code have written to it all the same, the writeset names it.
   */
  onlyLookedAt(name: TableName, catalog: Pick<Catalog, 'byName'>): boolean {
    return this.#merelyRead.has(name) || catalog.byName(name)?.kind === 'matview';
  }

  record(plan: QueryPlan, execution: Execution): void {
    const since = this.#since;
    if (this.executed.length < MAX_EXECUTIONS) this.executed.push({ plan, execution, since });
    else this.#recordWhole(plan.reads({ ...execution, locking: undefined }));
    if (plan.capture !== 'none' && this.#writers.at(-1)?.tables !== plan.tables)
      this.#writers.push({ tables: plan.tables, since });
  }

  /** For the statement in progress. Of the tables that its triggers cover, it has looked into those `scanned`. */
  recordTriggers({ covered, reads: filled }: Followed, scanned: ReadonlySet<TableName>): void {
    const since = this.#since;
    this.#writers.push({ tables: [...covered], since });
    const add = (read: Read, guards: boolean): void => {
      if (!scanned.has(read.table)) return;
      const key = JSON.stringify([guards, read]);
      if (this.#triggered.has(key)) return;
      if (this.#triggered.size < MAX_EXECUTIONS)
        this.#triggered.set(key, { read: guards || since === 0 ? read : { ...read, since }, guards });
      else if (guards) this.#wholeGuards.add(read.table);
      else this.widen([read.table]);
    };
    for (const { reads, joins, guards } of filled) {
      for (const read of [...reads, ...joins.flatMap((join) => join.reads)]) add(read, false);
      for (const guard of guards) add(guard, true);
    }
  }

  /** For a statement that failed, and so changed and locked nothing. */
  observe({ reads, joins }: Readset): void {
    const all = [...reads, ...joins.flatMap((join) => join.reads)];
    if (this.#observed.length < MAX_EXECUTIONS) this.#observed.push(...dated(all, this.#since));
    else this.widen(all.map(({ table }) => table));
  }

  widen(tables: Iterable<TableName>, since = this.#since): void {
    for (const table of tables)
      this.wholeTables.set(table, Math.min(since, this.wholeTables.get(table) ?? since));
  }

  mark(): Mark {
    // So that the next writer is listed after the mark, even if it is the same as the last.
    this.#writers.push({ tables: [], since: 0 });
    const [changes, writers, executed] = [this.changes.mark(), this.#writers.length, this.executed.length];
    return { changes, writers, executed, triggered: this.#triggered.size };
  }

  /** The changes go, and with them their keys and locks. What they learned from constraints stays, as whole reads. */
  rollBackTo(mark: Mark): void {
    this.changes.rollBackTo(mark.changes);
    for (const { tables, since } of this.#writers.splice(mark.writers)) this.widen(tables, since);
    for (const key of [...this.#triggered.keys()].slice(mark.triggered)) this.#triggered.delete(key);
    for (const [at, { plan, execution, since }] of this.executed.entries()) {
      // A cursor from before the mark may have taken its locks after it.
      if (execution.locking && (at >= mark.executed || execution.locking.lazy))
        this.executed[at] = { plan, execution: { ...execution, locking: undefined }, since };
    }
  }

  reads(): Reads {
    const reads = this.#observed.slice();
    const joins: JoinRead[] = [];
    const guards: Read[] = [];
    for (const executed of this.executed) {
      executed.filled ??= fill(executed);
      const { filled } = executed;
      for (const read of filled.reads) reads.push(read);
      for (const join of filled.joins) {
        // It may have joined rows of our own that were rolled back, and that the certifier never sees.
        if (join.reads.some(({ table }) => this.wholeTables.has(table))) reads.push(...join.reads);
        else joins.push(join);
      }
      for (const guard of filled.guards) guards.push(guard);
    }
    for (const each of this.#triggered.values()) (each.guards ? guards : reads).push(each.read);
    const whole: Read[] = [];
    for (const [table, since] of this.wholeTables) whole.push(...dated([wholeTable(table)], since));
    return {
      reads: bounded(reads, whole),
      joins,
      guards: bounded(guards, [...this.#wholeGuards].map(wholeTable)),
    };
  }

  #recordWhole({ reads, joins, guards }: Reads): void {
    this.widen([...reads, ...joins.flatMap((join) => join.reads)].map(({ table }) => table));
    for (const { table } of guards) this.#wholeGuards.add(table);
  }
}

function dated(reads: readonly Read[], since: Version): readonly Read[] {
  return since === 0 ? reads : reads.map((read) => readSince(read, since));
}

/** Guards get no version: the locks that they stand for hold until the commit. */
function fill({ plan, execution, since }: Executed): Reads {
  const filled = plan.reads(execution);
  if (since === 0) return filled;
  const joins = filled.joins.map((join) => ({ ...join, reads: dated(join.reads, since) }));
  return { reads: dated(filled.reads, since), joins, guards: filled.guards };
}

/** Replaces the reads of a table with one of the whole, as old as the oldest, where it is in `whole` or has too many. */
function bounded(reads: Read[], whole: readonly Read[]): Read[] {
  if (whole.length === 0 && reads.length <= MAX_READS_PER_TABLE) return reads;
  const wholeNames = new Set(whole.map(({ table }) => table));
  return [...groupBy([...reads, ...whole], ({ table }) => table)].flatMap(([table, all]) => {
    if (all.length <= MAX_READS_PER_TABLE && !wholeNames.has(table)) return all;
    const oldest = all.reduce((least, { since = 0 }) => Math.min(least, since), Number.POSITIVE_INFINITY);
    return dated([wholeTable(table)], oldest);
  });
}
