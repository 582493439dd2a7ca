import { MAX_PREDICATE_DEPTH, MAX_PREDICATE_VALUES, type Predicate } from '../../shared/readset.js';
import type { SortKey } from '../../shared/values.js';
import type { Column } from '../../shared/writeset.js';
import { derivedKeys, MAX_DERIVED_BYTES } from './derivations.js';
import { checkedKey, placeholders } from './tuple.js';

type Leaf = Extract<Predicate, { column: number }>;

/** A flat chain of terms is as deep as it is long, and SQLite allows a depth of 1000. */
const MAX_CHAIN = 8;

/** A predicate as parameterised SQL over the columns `c0`, `c1`, and so on. */
export class Condition {
  readonly sql: string;
  readonly values: SortKey[] = [];
  /** Part of the predicate became TRUE, so a change to any column might move a row in or out. */
  widened = false;
  leaves = 0;
  readonly #columns: readonly Column[];
  readonly #qualifier: string;
  #budget = MAX_PREDICATE_VALUES;

  constructor(predicate: Predicate, columns: readonly Column[], qualifier = '') {
    this.#columns = columns;
    this.#qualifier = qualifier;
    this.sql = this.#compile(predicate, 0);
  }

  #compile(predicate: Predicate, depth: number): string {
    switch (predicate.kind) {
      case 'true':
        return '1';
      case 'false':
        return '0';
      case 'and':
      case 'or': {
        const { terms, kind } = predicate;
        if (terms.length === 0) return kind === 'and' ? '1' : '0';
        if (depth >= MAX_PREDICATE_DEPTH || terms.length > this.#budget) return this.#widen();
        const compiled: string[] = [];
        for (const term of terms) compiled.push(this.#compile(term, depth + 1));
        return combine(compiled, kind === 'and' ? ' AND ' : ' OR ');
      }
      case 'derived':
        return this.#derived(predicate);
      default:
        return this.#leaf(predicate);
    }
  }

  #derived({ column: position, by, values }: Extract<Leaf, { kind: 'derived' }>): string {
    const kind = this.#columns[position]?.kind;
    const fits = by.kind === 'field' ? kind === 'opaque' : kind === 'text' || kind === 'bpchar';
    if (!fits || values.length >= this.#budget) return this.#widen();
    const keys = derivedKeys(by, values);
    if (keys.length >= this.#budget) return this.#widen();
    if (keys.length === 0) return '0';
    this.#budget -= keys.length + 1;
    this.leaves += 1;
    const column = `${this.#qualifier}c${position}`;
    this.values.push(JSON.stringify(by));
    const matches = `ifnull(derive(?,${column}) IN ${this.#list(keys)},1)`;
    // Only CASE is sure not to evaluate what it does not need.
    return `CASE WHEN ${column} ISNULL THEN 0 WHEN octet_length(${column})>${MAX_DERIVED_BYTES} THEN 1 ELSE ${matches} END`;
  }

  #leaf(leaf: Exclude<Leaf, { kind: 'derived' }>): string {
    const kind = this.#columns[leaf.column]?.kind;
    const cost = leaf.kind === 'in' ? leaf.values.length : 1;
    if (kind === undefined || cost > this.#budget) return this.#widen();
    this.#budget -= cost;
    this.leaves += 1;
    const column = `${this.#qualifier}c${leaf.column}`;
    if (leaf.kind === 'null') return leaf.negated ? `${column} NOTNULL` : `${column} ISNULL`;
    if (kind === 'opaque') return this.#widen();
    if (leaf.kind === 'compare') {
      const key = checkedKey(kind, leaf.value);
      if (key === undefined) return this.#widen();
      this.values.push(key);
      return `${column}${leaf.op}?`;
    }
    if (cost === 0) return leaf.negated ? `${column} NOTNULL` : '0';
    const keys = leaf.values.map((value) => checkedKey(kind, value));
    if (!keys.every((key) => key !== undefined)) return this.#widen();
    return `${column} ${leaf.negated ? 'NOT IN' : 'IN'} ${this.#list(keys)}`;
  }

  /** Repeating values up to a power of two lets lists of many lengths share a few queries. */
  #list(keys: readonly SortKey[]): string {
    const padded = 2 ** Math.ceil(Math.log2(keys.length));
    for (let at = 0; at < padded; at += 1) this.values.push(keys[at % keys.length] as SortKey);
    return placeholders(padded);
  }

  #widen(): string {
    this.widened = true;
    return '1';
  }
}

export function combine(terms: readonly string[], operator: ' AND ' | ' OR '): string {
  if (terms.length <= MAX_CHAIN) return `(${terms.join(operator)})`;
  const half = terms.length >> 1;
  return `(${combine(terms.slice(0, half), operator)}${operator}${combine(terms.slice(half), operator)})`;
}

export interface Seek {
  readonly column: number;
  readonly bounds: 'point' | 'between' | 'open';
}

/** A column that bounds every row of the predicate, so that an index on it could find them. */
export function seekOf(predicate: Predicate): Seek | null {
  const leaves = conjunctsOf(predicate);
  let best: Seek | null = null;
  for (const leaf of leaves) {
    const { column } = leaf;
    if (leaf.kind === 'in' && !leaf.negated && leaf.values.length > 0) return { column, bounds: 'point' };
    if (leaf.kind !== 'compare' || leaf.op === '<>') continue;
    if (leaf.op === '=') return { column, bounds: 'point' };
    const opposite = leaf.op.startsWith('<') ? ['>', '>='] : ['<', '<='];
    const closes = (other: Leaf) =>
      other.kind === 'compare' && other.column === column && opposite.includes(other.op);
    if (best?.bounds !== 'between') best = { column, bounds: leaves.some(closes) ? 'between' : 'open' };
  }
  return best;
}

function conjunctsOf(predicate: Predicate): Leaf[] {
  if (predicate.kind === 'and') return predicate.terms.flatMap(conjunctsOf);
  return 'column' in predicate ? [predicate] : [];
}
