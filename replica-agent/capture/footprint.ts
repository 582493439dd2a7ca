import type { StatementShape } from '../../shared/certification.js';
import { SqlError } from '../../shared/errors.js';
import { type JoinRead, type Read, wholeTable } from '../../shared/readset.js';
import type { TableName } from '../../shared/writeset.js';
import type { Execution, QueryPlan, Reads } from '../analysis/plan.js';
import type { RowChange } from '../writeset/keys.js';

/** Past this many statements, or reads of one table, tables are read whole. */
const MAX_EXECUTIONS = 5000;
const MAX_READS_PER_TABLE = 1000;
const MAX_SHAPES = 16;
/** A JavaScript Map, which nets the rows, holds 16 million entries at most. */
const MAX_ROW_CHANGES = 8_000_000;

export function writesetTooLarge(limitBytes: number): SqlError {
  return new SqlError('54000', 'the transaction changes too much to replicate', {
    detail: `A writeset may hold ${limitBytes} bytes of old and new rows, and ${MAX_ROW_CHANGES} changes.`,
    hint: 'Split the work into several transactions, or raise the writeset limit.',
  });
}

/** A place to which ROLLBACK TO can return. */
export interface Mark {
  readonly changes: number;
  readonly bytes: number;
  readonly writers: number;
}

export interface Executed {
  readonly plan: QueryPlan;
  readonly execution: Execution;
}

/** What one transaction has read and written, as far as the agent has seen. */
export class Footprint {
  /** Changes that rewriting captured. The trigger's stay in PostgreSQL until the commit. */
  readonly changes: RowChange[] = [];
  readonly executed: Executed[] = [];
  readonly wholeTables = new Set<TableName>();
  /** Names whose alteration would change what the transaction did. */
  readonly depends = new Set<TableName>();
  readonly shapes: StatementShape[] = [];
  /** The last value drawn from each sequence, as rewritten inserts showed it. */
  readonly drawn = new Map<TableName, string>();
  readonly #wholeGuards = new Set<TableName>();
  readonly #limitBytes: number;
  readonly #writers: (readonly TableName[])[] = [];
  #bytes = 0;
  #rows = 0;

  constructor(limitBytes: number) {
    this.#limitBytes = limitBytes;
  }

  get bytesLeft(): number {
    return this.#limitBytes - this.#bytes;
  }

  get overLimit(): boolean {
    return this.#bytes > this.#limitBytes || this.#rows > MAX_ROW_CHANGES;
  }

  /** Counts a change towards the limit. Returns false once that is passed. */
  spend(bytes: number): boolean {
    this.#bytes += bytes;
    this.#rows += 1;
    return !this.overLimit;
  }

  /** Called before the statement runs, so that a failure cannot hide it. */
  begin(plan: QueryPlan): void {
    for (const table of plan.tables) this.depends.add(table);
    for (const name of plan.depends) this.depends.add(name);
    if (this.shapes.length < MAX_SHAPES && !this.shapes.includes(plan.shape)) this.shapes.push(plan.shape);
  }

  record(plan: QueryPlan, execution: Execution): void {
    if (this.executed.length < MAX_EXECUTIONS) this.executed.push({ plan, execution });
    else this.#recordWhole(plan.reads(execution));
    if (plan.capture !== 'none' && this.#writers.at(-1) !== plan.tables) this.#writers.push(plan.tables);
  }

  widen(tables: Iterable<TableName>): void {
    for (const table of tables) this.wholeTables.add(table);
  }

  mark(): Mark {
    // So that the next writer is listed after the mark, even if it is the same as the last.
    this.#writers.push([]);
    return { changes: this.changes.length, bytes: this.#bytes, writers: this.#writers.length };
  }

  /** The changes go, and with them their keys. What they learned from constraints stays, as whole reads. */
  rollBackTo(mark: Mark): void {
    this.changes.length = mark.changes;
    this.#rows = mark.changes;
    this.#bytes = mark.bytes;
    for (const tables of this.#writers.splice(mark.writers)) this.widen(tables);
  }

  reads(): Reads {
    const reads: Read[] = [];
    const joins: JoinRead[] = [];
    const guards: Read[] = [];
    for (const { plan, execution } of this.executed) {
      const filled = plan.reads(execution);
      reads.push(...filled.reads);
      for (const join of filled.joins) {
        // It may have joined rows of our own that were rolled back, and that the certifier never sees.
        if (join.reads.some(({ table }) => this.wholeTables.has(table))) reads.push(...join.reads);
        else joins.push(join);
      }
      guards.push(...filled.guards);
    }
    return { reads: bounded(reads, this.wholeTables), joins, guards: bounded(guards, this.#wholeGuards) };
  }

  #recordWhole({ reads, joins, guards }: Reads): void {
    for (const { table } of [...reads, ...joins.flatMap((join) => join.reads)]) this.wholeTables.add(table);
    for (const { table } of guards) this.#wholeGuards.add(table);
  }
}

/** Replaces the reads of a table with one of the whole, where it is in `whole` or has too many. */
function bounded(reads: Read[], whole: ReadonlySet<TableName>): Read[] {
  if (whole.size === 0 && reads.length <= MAX_READS_PER_TABLE) return reads;
  const counts = new Map<TableName, number>();
  for (const { table } of reads) counts.set(table, (counts.get(table) ?? 0) + 1);
  const widened = new Set(whole);
  for (const [table, count] of counts) if (count > MAX_READS_PER_TABLE) widened.add(table);
  return [...reads.filter((read) => !widened.has(read.table)), ...Array.from(widened, wholeTable)];
}
