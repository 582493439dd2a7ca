import {
  type Comparison,
  FALSE,
  MAX_PREDICATE_DEPTH,
  MAX_PREDICATE_VALUES,
  type Predicate,
  TRUE,
} from '../../../shared/readset.js';

/** Drops the terms that decide nothing, and flattens. */
export function combine(kind: 'and' | 'or', terms: readonly Predicate[]): Predicate {
  const neutral = kind === 'and' ? TRUE : FALSE;
  const decisive = kind === 'and' ? FALSE : TRUE;
  const kept: Predicate[] = [];
  for (const term of terms) {
    if (term.kind === decisive.kind) return decisive;
    if (term.kind === kind && 'terms' in term) for (const inner of term.terms) kept.push(inner);
    else if (term.kind !== neutral.kind) kept.push(term);
  }
  return kept.length > 1 ? { kind, terms: kept } : (kept[0] ?? neutral);
}

export function compare(column: number, op: Comparison, value: string): Predicate {
  return { kind: 'compare', column, op, value };
}

export function isNull(column: number, negated = false): Predicate {
  return { kind: 'null', column, negated };
}

type ColumnTest = Extract<Predicate, { column: number }>;

export function mapLeaves(predicate: Predicate, map: (leaf: ColumnTest) => Predicate): Predicate {
  if ('column' in predicate) return map(predicate);
  if (!('terms' in predicate)) return predicate;
  return combine(
    predicate.kind,
    predicate.terms.map((term) => mapLeaves(term, map)),
  );
}

/** Infinite past the depth that the certifier takes. */
function sizeOf(predicate: Predicate, depth: number): number {
  if ('values' in predicate) return predicate.values.length + 1;
  if (!('terms' in predicate)) return 1;
  if (depth >= MAX_PREDICATE_DEPTH) return Number.POSITIVE_INFINITY;
  let size = 0;
  for (const term of predicate.terms) size += sizeOf(term, depth + 1);
  return size;
}

/** The same object if it is within the limits; else as many of its conjuncts as are. */
export function withinLimits(predicate: Predicate): Predicate {
  if (sizeOf(predicate, 1) <= MAX_PREDICATE_VALUES) return predicate;
  let room = MAX_PREDICATE_VALUES;
  const fits = (term: Predicate) => {
    const size = sizeOf(term, 2);
    if (size <= room) room -= size;
    else return false;
    return true;
  };
  return predicate.kind === 'and' ? combine('and', predicate.terms.filter(fits)) : TRUE;
}
