import {
  type Comparison,
  FALSE,
  MAX_PREDICATE_DEPTH,
  MAX_PREDICATE_VALUES,
  type Predicate,
  type Read,
  TRUE,
} from '../../../shared/readset.js';
import { findColumn, type Table, type TableColumn, valueFor } from './tables.js';
import { Unacceptable } from './values.js';
import type { Condition, Operand } from './where-syntax.js';

const MIDNIGHT = ' 00:00:00+00';

/** Resolves a condition's columns and values against a table. Without `columns`, all of them were read. */
export function toRead(
  table: Table,
  condition: Condition,
  params: readonly (string | null)[],
  columns?: readonly string[],
): Read {
  const binder = new Binder(table, params);
  const where = binder.bind(condition, 1);
  const named = columns?.map((name) => findColumn(table, name)[0]);
  return { table: table.table, where, columns: named ? [...new Set([...named, ...binder.widened])] : 'all' };
}

class Binder {
  /** Columns whose tests became TRUE, so that any change to them must count as a change to the result. */
  readonly widened = new Set<number>();
  readonly #table: Table;
  readonly #params: readonly (string | null)[];
  #size = 0;

  constructor(table: Table, params: readonly (string | null)[]) {
    this.#table = table;
    this.#params = params;
  }

  bind(condition: Condition, depth: number): Predicate {
    if ('terms' in condition) {
      if (depth > MAX_PREDICATE_DEPTH)
        throw new Unacceptable(`it nests more than ${MAX_PREDICATE_DEPTH} deep`);
      return { kind: condition.kind, terms: condition.terms.map((term) => this.bind(term, depth + 1)) };
    }
    const leaf = this.#leaf(condition);
    this.#size += leaf.kind === 'in' ? leaf.values.length : 1;
    if (this.#size > MAX_PREDICATE_VALUES)
      throw new Unacceptable(`it has more than ${MAX_PREDICATE_VALUES} values`);
    return leaf;
  }

  #leaf(condition: Exclude<Condition, { terms: unknown }>): Predicate {
    if (!('column' in condition)) return condition;
    const [place, column] = findColumn(this.#table, condition.column);
    if (condition.kind === 'null') return { ...condition, column: place };
    if (column.kind === 'opaque') throw new Unacceptable(`column ${column.name} allows only IS [NOT] NULL`);
    if (condition.kind === 'compare') return this.#compare(place, column, condition.op, condition.value);

    const { negated } = condition;
    const spellings = condition.values.map((value) => this.#spellings(column, value));
    // As in SQL, a null in the list makes NOT IN true of no row.
    if (negated && spellings.some((spelling) => spelling.length === 0)) return FALSE;
    const values = spellings.flat();
    return values.length === 0 ? FALSE : { kind: 'in', column: place, values, negated };
  }

  #compare(place: number, column: TableColumn, op: Comparison, operand: Operand): Predicate {
    const values = this.#spellings(column, operand);
    const value = op === '<' || op === '>=' ? values[0] : values.at(-1);
    if (value === undefined) return FALSE;
    const isRange = op !== '=' && op !== '<>';
    if (isRange && !column.ordered) {
      this.widened.add(place);
      return TRUE;
    }
    return isRange || values.length === 1
      ? { kind: 'compare', column: place, op, value }
      : { kind: 'in', column: place, values, negated: op === '<>' };
  }

  /** The ways in which an image may print a value, lowest first; none for a null. */
  #spellings(column: TableColumn, operand: Operand): string[] {
    const text = this.#text(operand);
    if (text === null) return [];
    const value = valueFor(column, text);
    // A replicated column of this kind may be a date, which prints without a time.
    const mayBeDate = this.#table.key === null && column.kind === 'time' && value.endsWith(MIDNIGHT);
    return mayBeDate ? [value.slice(0, -MIDNIGHT.length), value] : [value];
  }

  #text(operand: Operand): string | null {
    switch (operand.kind) {
      case 'null':
        return null;
      case 'literal':
        return operand.text;
      case 'parameter': {
        const value = this.#params[operand.number - 1];
        if (value !== undefined) return value;
        throw new Unacceptable(`there is no $${operand.number}: params has ${this.#params.length} values`);
      }
    }
  }
}
