import { CODE, type TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Followed, Footprint } from './footprint.js';
import { LARGE_OBJECT_COUNTERS, LargeObjectReads } from './large-object-reads.js';
import type { Counters, Probe } from './probe.js';

const NO_TABLES: ReadonlySet<TableName> = new Set();
const UNTOUCHED: Counters[string] = [0, 0, false, 0, 0];

export interface Cursor {
  /** Whether fetching from it may run code that we cannot see. */
  readonly opaque: boolean;
  readonly binary: boolean;
  readonly hold: boolean;
}

/** What is known of the statement that ran between two readings of the counters. */
interface Between {
  readonly captured: Probe['captured'];
  /** A table whose one scan the statement's visible reads account for. */
  readonly soleScan: TableName | null;
}

/** What is known of the statement before a probe. */
interface Probed extends Pick<Between, 'soleScan'> {
  /** Its code may have read in ways that the counters cannot tell from its other work. */
  readonly uncounted: boolean;
  /** It is DDL at READ COMMITTED, which reads a table as it is once it has the lock. */
  readonly locksFirst: boolean;
  readonly followed: Followed | null;
}

/** A table of which more changes were tried than captured. */
export interface Uncaptured {
  readonly oid: number;
  readonly deletions: number;
}

/** What a transaction may have left in its backend besides the rows that we saw. None of it is undone by a savepoint. */
export class Traces {
  /** Sequences with an owner that it expects to draw from. */
  readonly expectedDraws = new Set<TableName>();
  readonly #footprint: Footprint;
  #onlyRead = true;
  #armed = false;
  #captured = false;
  #triedRows = false;
  #probedLast = false;
  #ownSchema = false;
  #deferred: QueryPlan['deferred'] = 'none';
  #usedSequences = false;
  #staleSequences = false;
  #notifies = false;
  #localEffects = false;
  #cursors: Map<string, Cursor> | null = null;
  /** The counters from before a statement that has not been accounted for, as when it failed. */
  #baseline: Counters | null = null;
  #lastProbe: Probe | null = null;
  #largeObjects: LargeObjectReads | null = null;
  /** The tables that the statement being absorbed has read under the locks of its DDL. They are guarded as altered. */
  #heldByDdl: readonly number[] = [];
  /** The tables whose scans by the statement being absorbed are accounted for, and those of them that it did look into. */
  #covered: ReadonlySet<TableName> = NO_TABLES;
  readonly #spared = new Set<TableName>();

  constructor(footprint: Footprint) {
    this.#footprint = footprint;
  }

  /** All its statements were plain reads. */
  get onlyRead(): boolean {
    return this.#onlyRead && !this.#armed;
  }

  /** The capture trigger may record for it. */
  get armed(): boolean {
    return this.#armed;
  }

  /** Whether it may have changed a row, as seen by rewriting or by the trigger. */
  get changedRows(): boolean {
    return this.#captured || this.#footprint.changes.list.length > 0;
  }

  /** Whether it may have tried to change a row of any table, a temporary one too. If not, no trigger waits for its commit. */
  get triedRows(): boolean {
    return this.#triedRows || this.unaccounted || this.#footprint.changes.list.length > 0;
  }

  /** No statement has run since its last probe. */
  get probedLast(): boolean {
    return this.#probedLast;
  }

  /** It has run DDL or TRUNCATE, so the agent's catalog no longer describes what it sees. */
  get ownSchema(): boolean {
    return this.#ownSchema;
  }

  get deferred(): QueryPlan['deferred'] {
    return this.#deferred;
  }

  /** It may have moved sequences in ways that only a probe can tell. */
  get usedSequences(): boolean {
    return this.#usedSequences;
  }

  /** Its backend may know a sequence by an increment that has since changed. */
  get staleSequences(): boolean {
    return this.#staleSequences;
  }

  /** It may have sent notifications, which only its own backend can deliver. */
  get notifies(): boolean {
    return this.#notifies;
  }

  /** It may have changed settings or temporary tables, or made a held cursor, which no refresh could redo. */
  get localEffects(): boolean {
    return this.#localEffects;
  }

  get declaredHeldCursor(): boolean {
    return this.#cursors !== null && [...this.#cursors.values()].some((cursor) => cursor.hold);
  }

  get unaccounted(): boolean {
    return this.#baseline !== null;
  }

  get lastProbe(): Probe | null {
    return this.#lastProbe;
  }

  /** Undefined for one that we did not see declared, as when a function opened it. */
  cursor(name: string): Cursor | undefined {
    return this.#cursors?.get(name);
  }

  /** Notes what a statement may do, before it runs and perhaps fails half way. */
  expect(plan: QueryPlan, codeMayNotify: boolean): void {
    this.#onlyRead &&= plan.plain;
    this.#defer(plan.deferred);
    this.#usedSequences ||= plan.sequences !== 'none';
    this.#notifies ||= plan.notifies || (plan.opaque && codeMayNotify);
    // It may close a cursor and open another under the same name.
    for (const [name, cursor] of (plan.opaque && this.#cursors) || [])
      this.#cursors?.set(name, { ...cursor, opaque: true });
    if (!plan.declares) return;
    this.#cursors ??= new Map();
    this.#cursors.set(plan.declares.name, { opaque: plan.opaque, ...plan.declares });
    this.#localEffects ||= plan.declares.hold;
  }

  touchSession(): void {
    this.#localEffects = true;
  }

  /** With `triggered`, the statement is sure to go through the capture trigger. */
  arm(triggered: boolean): void {
    this.#armed = true;
    this.#captured ||= triggered;
    this.#triedRows ||= triggered;
  }

  outdateProbe(): void {
    this.#probedLast = false;
  }

  markSequences(stale: boolean): void {
    this.#staleSequences = stale;
  }

  startCounting(counters: Counters): void {
    this.#baseline = counters;
  }

  /** Adds to the readset, whole, each table that code we cannot see has looked into. */
  absorbCounters(catalog: Catalog, counters: Counters, between: Between): Uncaptured[] {
    const baseline = this.#baseline;
    const uncaptured: Uncaptured[] = [];
    this.#baseline = null;
    if (!baseline) return uncaptured;
    this.#footprint.depends.add(CODE);
    for (const [oid, [scans, writes, temporary, deletions, pages]] of Object.entries(counters)) {
      const before = baseline[oid] ?? UNTOUCHED;
      const [scanned, written] = [scans - before[0], writes - before[1]];
      if (oid === LARGE_OBJECT_COUNTERS) {
        if (scanned !== 0) this.#largeObjectReads.addAll();
        continue;
      }
      const table = catalog.byOid(Number(oid))?.name;
      if (written > 0) {
        this.#captured = true;
        this.#triedRows = true;
        if (table === undefined || !this.#covered.has(table)) this.#defer('opaque');
        this.#localEffects ||= temporary;
      }
      if (table === undefined) continue;
      // A change that was tried and not captured was rolled back, perhaps by a constraint that saw a row.
      const undone = written > (between.captured[oid] ?? 0);
      if (undone) uncaptured.push({ oid: Number(oid), deletions: deletions - before[3] });
      // Reading by ctid counts as no scan.
      const fetched = scanned === 0 && written === 0 && pages > before[4];
      if (undone || fetched || scanned > (table === between.soleScan ? 1 : 0))
        this.#readWhole(table, Number(oid));
    }
    return uncaptured;
  }

  absorbProbe(catalog: Catalog, probe: Probe, probed: Probed): Uncaptured[] {
    const { soleScan, uncounted, locksFirst, followed } = probed;
    this.#covered = followed?.covered ?? NO_TABLES;
    this.#lastProbe = probe;
    this.#probedLast = true;
    this.#triedRows ||= uncounted || Object.keys(probe.captured).some((oid) => oid !== '0');
    if (probe.largeObjects.length > 0) this.#largeObjectReads.add(probe.largeObjects);
    this.#heldByDdl = locksFirst && probe.captured[0] !== undefined ? probe.altered : [];
    if (this.#baseline) this.#absorbLocks(catalog, probe, uncounted || !probe.serial ? null : this.#baseline);
    this.#ownSchema ||= probe.captured[0] !== undefined;
    this.#captured ||= Object.keys(probe.captured).length > 0;
    this.#usedSequences ||= Object.keys(probe.sequences).length > 0;
    const uncaptured = this.absorbCounters(catalog, probe.counters, { captured: probe.captured, soleScan });
    if (followed) this.#footprint.recordTriggers(followed, this.#spared);
    this.#heldByDdl = [];
    this.#covered = NO_TABLES;
    this.#spared.clear();
    return uncaptured;
  }

  /** Locks show the views that were used, and tables that no counter does. Without a baseline, they are all that we trust. */
  #absorbLocks(catalog: Catalog, probe: Probe, baseline: Counters | null): void {
    const { depends } = this.#footprint;
    for (const oid of probe.locked) {
      const relation = catalog.byOid(oid);
      if (!relation || (baseline && depends.has(relation.name))) continue;
      depends.add(relation.name);
      const onlyWritten = baseline && (probe.counters[oid]?.[1] ?? 0) > (baseline[oid]?.[1] ?? 0);
      if ((relation.kind === 'table' || relation.kind === 'matview') && !onlyWritten)
        this.#readWhole(relation.name, oid);
    }
  }

  get #largeObjectReads(): LargeObjectReads {
    this.#largeObjects ??= new LargeObjectReads(this.#footprint);
    return this.#largeObjects;
  }

  #readWhole(table: TableName, oid: number): void {
    if (this.#covered.has(table)) this.#spared.add(table);
    else if (!this.#heldByDdl.includes(oid)) this.#footprint.widen([table]);
  }

  #defer(deferred: QueryPlan['deferred']): void {
    if (deferred !== 'none' && this.#deferred !== 'opaque') this.#deferred = deferred;
  }
}
