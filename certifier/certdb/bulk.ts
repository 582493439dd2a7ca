import type { RowChanges, TableName, Writeset } from '../../shared/writeset.js';

/** Recording takes a few microseconds a row while every other commit waits. */
export const MAX_RECORDED_ROWS = 50_000;
/** One writeset must not push everybody else's history out of CertDB. */
const MAX_RECORDED_BYTES = 16 * 2 ** 20;
/** The tables of one writeset together may take this many times what one may. */
const MAX_TABLE_SHARES = 2;

const NONE: ReadonlySet<TableName> = new Set();

export function rowCount(changes: RowChanges): number {
  return changes.deleted.length + changes.updated.length + changes.inserted.length;
}

export function tupleCount(changes: RowChanges): number {
  return rowCount(changes) + changes.updated.length;
}

export function imageBytes(changes: RowChanges): number {
  let bytes = keyBytes(changes.deleted) + keyBytes(changes.inserted);
  for (const pair of changes.updated) bytes += pair[0].length + pair[1].length;
  return bytes;
}

export function keyBytes(keys: readonly string[]): number {
  let bytes = 0;
  for (const key of keys) bytes += key.length;
  return bytes;
}

/** The tables that a writeset changes so much that CertDB records only "the whole table changed". */
export function bulkTables(writeset: Writeset): ReadonlySet<TableName> {
  let total = 0;
  for (const step of writeset.steps) if (step.kind === 'rows') total += rowsShare(step);
  for (const { keys } of writeset.marks) total += share(keys.length, keyBytes(keys));
  if (total <= 1) return NONE;

  const bulk = new Set<TableName>();
  let taken = 0;
  for (const [table, size] of sharesByTable(writeset).sort((left, right) => left[1] - right[1])) {
    taken += size;
    if (size > 1 || taken > MAX_TABLE_SHARES) bulk.add(table);
  }
  return bulk;
}

function sharesByTable({ steps, marks }: Writeset): [TableName, number][] {
  const rows = new Map<TableName, number>();
  const marked = new Map<TableName, number>();
  for (const step of steps) {
    if (step.kind === 'rows') rows.set(step.table, (rows.get(step.table) ?? 0) + rowsShare(step));
  }
  for (const { table, keys } of marks) {
    marked.set(table, (marked.get(table) ?? 0) + share(keys.length, keyBytes(keys)));
  }
  for (const [table, size] of marked) rows.set(table, Math.max(size, rows.get(table) ?? 0));
  return [...rows];
}

function rowsShare(changes: RowChanges): number {
  return changes.slices ? Number.POSITIVE_INFINITY : share(rowCount(changes), imageBytes(changes));
}

/** The part of one table's allowance that this much takes. */
function share(count: number, bytes: number): number {
  return Math.max(count / MAX_RECORDED_ROWS, bytes / MAX_RECORDED_BYTES);
}
