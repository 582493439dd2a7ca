import { CODE, type TableName } from '../../shared/writeset.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Transaction } from './transaction.js';

type Counts = readonly [scans: number, writes: number, temporary: boolean, deletions: number, pages: number];

/** What was attempted, by the object id of the table. */
export type Counters = Readonly<Record<string, Counts>>;

const UNTOUCHED: Counts = [0, 0, false, 0, 0];

export interface SequencePosition {
  /** The last value that is taken, and what nextval would now return here. */
  readonly last: string;
  readonly next: string;
  /** Whether `last` was drawn or set, and is not merely the value before the next. */
  readonly called: boolean;
  readonly ascending: boolean;
}

/** What `pg_onecopy.probe` returns. Keys are object ids. */
export interface Probe {
  readonly counters: Counters;
  /** Rows that the last statement captured, by table; under 0, its steps that bear on the schema. */
  readonly captured: Readonly<Record<string, number>>;
  /** The locked sequences that are not barred. */
  readonly sequences: Readonly<Record<string, SequencePosition>>;
  /** No parallel worker can have run. */
  readonly serial: boolean;
  /** The transaction may write. */
  readonly armed: boolean;
  readonly locked: readonly number[];
  /** Those locked as only DDL locks them. */
  readonly altered: readonly number[];
  /** The present names of the locked relations that replicate. */
  readonly names: Readonly<Record<string, TableName>>;
}

/** Counters come as binary jsonb, which is a version byte and then the text. */
export function parseCounters(jsonb: Buffer | null | undefined): Counters {
  return JSON.parse(jsonb?.toString('latin1', 1) ?? '{}');
}

/** What is known of the statement that ran between two readings of the counters. */
export interface Between {
  readonly captured: Probe['captured'];
  /** A table whose one scan the statement's visible reads account for. */
  readonly soleScan: TableName | null;
}

/** A table of which more changes were tried than captured. */
export interface Uncaptured {
  readonly oid: number;
  readonly deletions: number;
}

/** Adds to the readset, whole, each table that code we cannot see has looked into. */
export function absorbCounters(
  tx: Transaction,
  catalog: Catalog,
  counters: Counters,
  between: Between,
): Uncaptured[] {
  const { baseline } = tx;
  const uncaptured: Uncaptured[] = [];
  tx.baseline = null;
  if (!baseline) return uncaptured;
  tx.footprint.depends.add(CODE);
  for (const [oid, [scans, writes, temporary, deletions, pages]] of Object.entries(counters)) {
    const before = baseline[oid] ?? UNTOUCHED;
    const [scanned, written] = [scans - before[0], writes - before[1]];
    const table = catalog.byOid(Number(oid))?.name;
    if (written > 0) {
      tx.captured = true;
      tx.defer('opaque');
      tx.localEffects ||= temporary;
    }
    if (table === undefined) continue;
    // A change that was tried and not captured was rolled back, perhaps by a constraint that saw a row.
    const undone = written > (between.captured[oid] ?? 0);
    if (undone) uncaptured.push({ oid: Number(oid), deletions: deletions - before[3] });
    // Reading by ctid counts as no scan.
    const fetched = scanned === 0 && written === 0 && pages > before[4];
    if (undone || fetched || scanned > (table === between.soleScan ? 1 : 0))
      tx.footprint.wholeTables.add(table);
  }
  return uncaptured;
}

/** With `uncounted`, the statement's code may have read in ways that the counters cannot tell from its other work. */
export function absorbProbe(
  tx: Transaction,
  catalog: Catalog,
  probe: Probe,
  { soleScan, uncounted }: { readonly soleScan: TableName | null; readonly uncounted: boolean },
): Uncaptured[] {
  tx.lastProbe = probe;
  if (tx.baseline) absorbLocks(tx, catalog, probe, uncounted || !probe.serial ? null : tx.baseline);
  tx.ownSchema ||= probe.captured[0] !== undefined;
  tx.captured ||= Object.keys(probe.captured).length > 0;
  tx.usedSequences ||= Object.keys(probe.sequences).length > 0;
  return absorbCounters(tx, catalog, probe.counters, { captured: probe.captured, soleScan });
}

/** Locks show the views that were used, and tables that no counter does. Without a baseline, they are all that we trust. */
function absorbLocks(tx: Transaction, catalog: Catalog, probe: Probe, baseline: Counters | null): void {
  for (const oid of probe.locked) {
    const relation = catalog.byOid(oid);
    if (!relation || (baseline && tx.footprint.depends.has(relation.name))) continue;
    tx.footprint.depends.add(relation.name);
    const onlyWritten = baseline && (probe.counters[oid]?.[1] ?? 0) > (baseline[oid]?.[1] ?? 0);
    if ((relation.kind === 'table' || relation.kind === 'matview') && !onlyWritten)
      tx.footprint.wholeTables.add(relation.name);
  }
}

/** The sequences that the transaction has tried to use in vain. `wasBarred` is for one that has been unbarred since. */
export function barredIn(
  probe: Probe,
  catalog: Catalog,
  wasBarred: (name: TableName) => boolean,
): TableName[] {
  return probe.locked.flatMap((oid) => {
    const relation = catalog.byOid(oid);
    if (relation?.kind !== 'sequence' || probe.altered.includes(oid)) return [];
    return !probe.sequences[oid] || wasBarred(relation.name) ? relation.name : [];
  });
}
