import {
  imageBytes,
  keyBytes,
  MAX_RECORDED_BYTES,
  MAX_RECORDED_ROWS,
  rowCount,
} from '../../shared/row-sizes.js';
import type { RowChanges, TableName, Writeset } from '../../shared/writeset.js';

/** The tables of one writeset together may take this many times what one may. */
const MAX_TABLE_SHARES = 2;

const NONE: ReadonlySet<TableName> = new Set();

export function tupleCount(changes: RowChanges): number {
  return rowCount(changes) + changes.updated.length;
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
