import type { Fields } from '../../shared/image.js';
import { type SortKey, sortKey, type ValueKind } from '../../shared/values.js';
import type { Column } from '../../shared/writeset.js';
import { keptOpaque } from './derivations.js';

/** What SQLite spends on a row beyond its values, with a share of an index. */
export const TUPLE_OVERHEAD_BYTES = 40;

const MAX_EXACT_DIGITS = 15;
const INT = /^-?\d{1,19}$/;
const FLOAT = /^(?:-?\d+(?:\.\d+)?(?:e[+-]?\d+)?|NaN|-?Infinity)$/;
const NUMERIC = /^(?:-?\d+(?:\.\d+)?|NaN|-?Infinity)$/;
const TIME = /^(?:\d{4,7}-\d\d-\d\d(?: \d\d:\d\d:\d\d(?:\.\d{0,5}[1-9])?(?:\+00)?)?(?: BC)?|-?infinity)$/;

/** Undefined for a text that PostgreSQL would not print for this kind: its key would sort anywhere. */
export function checkedKey(kind: ValueKind, text: string): SortKey | undefined {
  switch (kind) {
    case 'int': {
      if (!INT.test(text)) return undefined;
      // A number is far cheaper than a bigint, exact at this length, and SQLite compares the two exactly.
      if (text.length <= MAX_EXACT_DIGITS) return Number(text);
      const key = sortKey(kind, text);
      return BigInt.asIntN(64, BigInt(key)) === key ? key : undefined;
    }
    case 'float':
      return FLOAT.test(text) ? sortKey(kind, text) : undefined;
    case 'numeric':
      return NUMERIC.test(text) ? sortKey(kind, text) : undefined;
    case 'time':
      return TIME.test(text) ? sortKey(kind, text) : undefined;
    case 'opaque':
      return keptOpaque(text);
    default:
      return sortKey(kind, text);
  }
}

/** Appends a row's keys to `values`. False when the fields do not fit the columns. */
export function pushKeys(values: unknown[], fields: Fields, columns: readonly Column[]): boolean {
  if (fields.length !== columns.length) return false;
  let position = 0;
  for (const { kind } of columns) {
    const field = fields[position++] ?? null;
    const key = field === null ? null : checkedKey(kind, field);
    if (key === undefined) return false;
    values.push(key);
  }
  return true;
}

/** The columns have no declared type, so that SQLite never converts a key. */
export function columnNames(columns: readonly Column[]): string[] {
  return columns.map((_, position) => `c${position}`);
}

export function sameKinds(left: readonly Column[], right: readonly Column[]): boolean {
  if (left === right) return true;
  return left.length === right.length && left.every(({ kind }, position) => kind === right[position]?.kind);
}

export function placeholders(count: number): string {
  return `(${'?,'.repeat(count - 1)}?)`;
}
