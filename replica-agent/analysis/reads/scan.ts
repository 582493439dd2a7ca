import type { Comparison } from '../../../shared/readset.js';
import type { CatalogColumn, Relation } from '../../catalog/model.js';
import type { Constant } from '../values/constant.js';

/** A column of one scan. */
export interface Origin {
  readonly scan: Scan;
  readonly position: number;
  readonly column: CatalogColumn;
}

/** A condition that waits for its values, with negation pushed to the leaves. */
export type Condition =
  /** Anything that we do not evaluate. */
  | { readonly kind: 'unknown' }
  | { readonly kind: 'literal'; readonly holds: boolean }
  | { readonly kind: 'and' | 'or'; readonly terms: readonly Condition[] }
  /** `$1 IS NULL`. */
  | { readonly kind: 'null-value'; readonly value: Constant; readonly negated: boolean }
  | (Leaf & { readonly origin: Origin });

export type Leaf =
  | { readonly kind: 'compare'; readonly op: Comparison; readonly value: Constant }
  | { readonly kind: 'list'; readonly values: readonly Constant[]; readonly negated: boolean }
  /** `= ANY`, or `<> ALL` when negated. */
  | { readonly kind: 'array'; readonly value: Constant; readonly negated: boolean }
  | { readonly kind: 'null'; readonly negated: boolean }
  /** IS NOT DISTINCT FROM. */
  | { readonly kind: 'same'; readonly value: Constant; readonly negated: boolean }
  | { readonly kind: 'like'; readonly value: Constant }
  /** An expression of the column is among the values, or among the members of one array. */
  | { readonly kind: 'derived'; readonly form: Form; readonly values: Constant[] | Constant }
  /** The column equals what storing the value in it would make of the value. */
  | { readonly kind: 'stored'; readonly value: Constant };

/** What an expression makes of a column. The first three may also change the case and trim the ends of their text. */
export type Form =
  | { readonly kind: 'fold' | 'md5' }
  | { readonly kind: 'field'; readonly path: readonly Constant[] }
  | { readonly kind: 'itself' }
  /** A cast to text. */
  | { readonly kind: 'printed' }
  /** Its date, in the session's zone unless another is named. */
  | { readonly kind: 'day'; readonly zone: Constant | null };

export const UNKNOWN: Condition = { kind: 'unknown' };

/** How PostgreSQL, at READ COMMITTED, looks past a statement's snapshot for the rows of a scan. */
export type Recheck =
  /** It locks each row that the snapshot shows it, and goes on with the newest version. `chosenBy` pick or order the rows. */
  | { readonly kind: 'locks'; readonly chosenBy: readonly number[] | 'all' }
  /** SKIP LOCKED may pass over any row, and DO UPDATE locks whichever row the index has. */
  | { readonly kind: 'takes' }
  /** DO NOTHING meets whichever row the index has, and does not lock it. */
  | { readonly kind: 'meets' };

/** One reference to a table. Rows that fail its conditions could all vanish and the result stay the same. */
export class Scan {
  readonly relation: Relation;
  /** The tables whose rows it sees. */
  readonly stores: readonly Relation[];
  readonly conditions: Condition[] = [];
  /** Scans with a column that each row which matters here must equal. */
  readonly matches: { readonly own: Origin; readonly other: Origin }[] = [];
  /** Other scans of its table, whose conditions each row which matters here must pass too. */
  readonly twins: Scan[] = [];
  readonly used = new Set<number>();
  usesAll = false;
  /** An outer join may put nulls in its place. */
  nullable = false;
  lock: 'none' | 'key' | 'row' = 'none';
  /** Unlike `lock`, it is set only where it is certain. */
  recheck: Recheck | null = null;

  constructor(relation: Relation, stores: readonly Relation[]) {
    this.relation = relation;
    this.stores = stores;
  }

  origin(position: number): Origin | null {
    const column = this.relation.columns[position];
    // A virtual column has no value in an image.
    return column && column.generated !== 'virtual' ? { scan: this, position, column } : null;
  }

  use(position: number): void {
    if (this.origin(position)) this.used.add(position);
    else this.usesAll = true;
  }

  /** The columns that have been used so far. */
  usedSoFar(): number[] | 'all' {
    return this.usesAll ? 'all' : [...this.used];
  }

  /** Applies a condition that every row which matters passes, keeping what concerns this scan. */
  restrict(condition: Condition): void {
    const own = this.#project(condition);
    // Where the condition is not all ours, a row can pass our part before and after a change, and
    // yet the whole turn on the columns of that part.
    if (own !== condition) this.useColumnsOf(condition);
    if (own.kind !== 'unknown') this.conditions.push(own);
  }

  useColumnsOf(condition: Condition): void {
    for (const origin of originsOf(condition)) if (origin.scan === this) this.used.add(origin.position);
  }

  /** Returns the same object when nothing is lost. */
  #project(condition: Condition): Condition {
    if ('terms' in condition) {
      const terms = condition.terms.map((term) => this.#project(term));
      const whole = terms.every((term, at) => term === condition.terms[at] && term.kind !== 'unknown');
      return whole ? condition : { kind: condition.kind, terms };
    }
    if (!('origin' in condition)) return condition;
    if (condition.origin.scan !== this) return UNKNOWN;
    // After an outer join, a row's absence passes a test that nulls pass, so every row matters to it.
    const passesNull = condition.kind === 'same' || (condition.kind === 'null' && !condition.negated);
    return this.nullable && passesNull ? UNKNOWN : condition;
  }
}

export function originsOf(condition: Condition): Origin[] {
  if ('terms' in condition) return condition.terms.flatMap(originsOf);
  return 'origin' in condition ? [condition.origin] : [];
}
