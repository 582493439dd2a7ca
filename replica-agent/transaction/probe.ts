import { CODE, type TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Replica } from '../replica.js';
import type { Transaction } from './transaction.js';

/** Scans and attempted row changes, by the object id of the table. */
export type Counters = Readonly<Record<string, readonly [scans: number, writes: number, temporary: boolean]>>;

export interface SequencePosition {
  readonly last: string;
  /** What nextval would now return here. */
  readonly next: string;
  /** Whether `last` was drawn or set, and is not merely the value before the first. */
  readonly called: boolean;
  /** It was off this replica's share, where only setval or a restart could have put it. */
  readonly strayed: boolean;
  /** Nothing has been drawn since it was set; also true after one draw in 33. */
  readonly untouched: boolean;
  readonly ascending: boolean;
}

/** What `pg_onecopy.probe` returns. Keys are object ids. */
export interface Probe {
  readonly counters: Counters;
  /** Rows that the last statement captured, by table; under 0, its steps that bear on the schema. */
  readonly captured: Readonly<Record<string, number>>;
  readonly sequences: Record<string, SequencePosition>;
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

/** Adds to the readset, whole, each table that code we cannot see has looked into. */
export function absorbCounters(
  tx: Transaction,
  catalog: Catalog,
  counters: Counters,
  between: Between,
): void {
  const baseline = tx.baseline;
  tx.baseline = null;
  if (!baseline) return;
  tx.footprint.depends.add(CODE);
  for (const [oid, [scans, writes, temporary]] of Object.entries(counters)) {
    const scanned = scans - (baseline[oid]?.[0] ?? 0);
    const written = writes - (baseline[oid]?.[1] ?? 0);
    const table = catalog.byOid(Number(oid))?.name;
    if (written > 0) {
      tx.captured = true;
      tx.defer('opaque');
      tx.localEffects ||= temporary;
    }
    if (table === undefined) continue;
    // A change that was tried and not captured was rolled back, perhaps by a constraint that saw a row.
    const undone = written > (between.captured[oid] ?? 0);
    if (undone || scanned > (table === between.soleScan ? 1 : 0)) tx.footprint.wholeTables.add(table);
  }
}

export function absorbProbe(
  tx: Transaction,
  { catalog, sequences }: Pick<Replica, 'catalog' | 'sequences'>,
  probe: Probe,
  plan: Pick<QueryPlan, 'sequences' | 'soleScan' | 'opaque'>,
): void {
  const before = tx.lastProbe;
  tx.lastProbe = probe;
  if (tx.baseline) absorbLocks(tx, catalog, probe, tx.baseline);
  absorbCounters(tx, catalog, probe.counters, { captured: probe.captured, soleScan: plan.soleScan });
  tx.ownSchema ||= probe.captured[0] !== undefined;
  tx.captured ||= Object.keys(probe.captured).length > 0;
  for (const [oid, position] of Object.entries(probe.sequences)) {
    const earlier = before?.sequences[oid];
    // Our own move to this replica's share has taken no value.
    if (earlier?.next === position.next && !position.strayed) {
      probe.sequences[oid] = earlier;
      continue;
    }
    tx.usedSequences = true;
    // A move forwards needs no reset, and a reset that nobody asked for would have values drawn twice.
    const setBack = (): boolean => {
      if (earlier) return movedBack(earlier, position);
      const taken = sequences.hasTaken(probe.names[oid] ?? '', position.next, position.ascending);
      return taken ?? (position.untouched && !plan.opaque);
    };
    if (position.strayed || (plan.sequences === 'sets' && setBack())) {
      tx.resetSequences ??= new Set();
      tx.resetSequences.add(oid);
    }
  }
}

/** Locks show the views that were used, and the one kind of read that no counter does: by ctid. */
function absorbLocks(tx: Transaction, catalog: Catalog, probe: Probe, baseline: Counters): void {
  for (const oid of probe.locked) {
    const relation = catalog.byOid(oid);
    if (!relation || tx.footprint.depends.has(relation.name)) continue;
    tx.footprint.depends.add(relation.name);
    const onlyWritten = (probe.counters[oid]?.[1] ?? 0) > (baseline[oid]?.[1] ?? 0);
    if (relation.kind === 'table' && !onlyWritten) tx.footprint.wholeTables.add(relation.name);
  }
}

function movedBack(before: SequencePosition, now: SequencePosition): boolean {
  const moved = BigInt(now.last) - BigInt(before.last);
  return now.ascending ? moved < 0n : moved > 0n;
}
