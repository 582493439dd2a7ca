import { isDeepStrictEqual } from 'node:util';
import { OperatorError } from '../../shared/errors.js';
import type { OutsideTable, Retention } from '../admin.js';
import { isColumns } from '../core/validate.js';

/** The cluster's state is stored as one value, and rewritten whole with each change. */
const MAX_OUTSIDE_TABLES = 1000;

const RETENTION_RANGES: Readonly<Record<keyof Retention, readonly [min: number, max: number]>> = {
  minVersions: [0, Number.MAX_SAFE_INTEGER],
  // Below this nearly every transaction would be too old; above it the keys would not fit in the heap.
  maxBytes: [64 * 2 ** 10, 2 ** 30],
  logVersions: [0, Number.MAX_SAFE_INTEGER],
};

export function withRetention(current: Retention, changes: Partial<Retention>): Retention {
  const next = { ...current };
  for (const name of Object.keys(RETENTION_RANGES) as (keyof Retention)[]) {
    const value = changes[name] ?? current[name];
    const [min, max] = RETENTION_RANGES[name];
    if (!Number.isInteger(value) || value < min || value > max) {
      throw new OperatorError(`${name} must be a whole number from ${min} to ${max}`);
    }
    next[name] = value;
  }
  return next;
}

export function withOutsideTable(
  tables: readonly OutsideTable[],
  table: OutsideTable,
): readonly OutsideTable[] {
  const declared = checkedTable(table);
  const existing = tables.find(({ name }) => name === declared.name);
  if (existing && isDeepStrictEqual(existing, declared)) return tables;
  if (existing)
    throw new OperatorError(`table ${declared.name} is already declared, with other columns or key`);
  if (tables.length >= MAX_OUTSIDE_TABLES) {
    throw new OperatorError(`at most ${MAX_OUTSIDE_TABLES} outside tables can be declared`);
  }
  return [...tables, declared];
}

function checkedTable({ name, columns, key }: OutsideTable): OutsideTable {
  if (name === '') throw new OperatorError('a table needs a name');
  if (!isColumns(columns) || columns.length === 0) {
    throw new OperatorError(`table ${name} needs 1 to 1600 columns, each of a known kind`);
  }
  const names = new Set(columns.map((column) => column.name));
  if (names.size < columns.length) throw new OperatorError(`table ${name} has two columns of one name`);
  const stray = key.find((column) => !names.has(column));
  if (stray !== undefined)
    throw new OperatorError(`the key of ${name} names ${stray}, which is not a column`);
  return {
    name,
    columns: columns.map((column) => ({ name: column.name, kind: column.kind })),
    key: [...key],
  };
}
