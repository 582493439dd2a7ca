import {
  type Comparison,
  type Derivation,
  FALSE,
  MAX_PREDICATE_VALUES,
  type Predicate,
  TRUE,
} from '../../../shared/readset.js';
import { sortKey } from '../../../shared/values.js';
import { OID } from '../../catalog/types.js';
import type { Bindings } from '../values/bindings.js';
import type { Datum } from '../values/constant.js';
import { MAX_VALUE_CHARACTERS, stringOf } from '../values/convert.js';
import type { Between } from '../values/time.js';
import { combine, compare, isNull } from './predicates.js';
import type { Condition, Form, Origin } from './scan.js';

/** Fills conditions in with the values of one execution. */
export class Evaluation {
  /** Set once a predicate has come out wider than its condition. */
  widened = false;
  readonly #bindings: Bindings;

  constructor(bindings: Bindings) {
    this.#bindings = bindings;
  }

  of(condition: Condition): Predicate {
    const bindings = this.#bindings;
    switch (condition.kind) {
      case 'compare':
        return this.compare(condition.origin, condition.op, bindings.datum(condition.value));
      case 'and':
      case 'or':
        return combine(
          condition.kind,
          condition.terms.map((term) => this.of(term)),
        );
      case 'list': {
        const data = condition.values.map((value) => bindings.datum(value));
        return this.#list(condition.origin, data, condition.negated);
      }
      case 'array':
        return this.#list(condition.origin, bindings.elements(condition.value), condition.negated);
      case 'null':
        return isNull(condition.origin.position, condition.negated);
      case 'same':
        return this.#same(condition.origin, bindings.datum(condition.value), condition.negated);
      case 'like':
        return this.#like(condition.origin, bindings.datum(condition.value));
      case 'derived': {
        const { origin, form, values } = condition;
        const data = Array.isArray(values)
          ? values.map((value) => bindings.datum(value))
          : bindings.elements(values);
        return this.#widen(data ? this.#derived(origin, form, data) : TRUE);
      }
      case 'stored':
        return this.#stored(condition.origin, bindings.datum(condition.value));
      case 'null-value': {
        const datum = bindings.datum(condition.value);
        // The text of a row can stand for one whose fields are all null.
        if (!datum || datum.text?.includes('(')) return this.#widen(TRUE);
        return (datum.text === null) !== condition.negated ? TRUE : FALSE;
      }
      case 'literal':
        return condition.holds ? TRUE : FALSE;
      case 'unknown':
        return this.#widen(TRUE);
    }
  }

  compare({ column, position }: Origin, op: Comparison, datum: Datum | undefined): Predicate {
    const value = this.#bindings.valueFor(column, datum);
    if (typeof value === 'string') return compare(position, op, value);
    if (value === null) return FALSE;
    if (value === undefined || op === '<>') return this.#widen(TRUE);
    if (op === '=') return this.#widen(between(position, value));
    return this.#widen(compare(position, op, op[0] === '<' ? value.high : value.low));
  }

  #widen(predicate: Predicate): Predicate {
    this.widened = true;
    return predicate;
  }

  #same(origin: Origin, datum: Datum | undefined, negated: boolean): Predicate {
    if (datum?.text === null) return isNull(origin.position, negated);
    if (!negated) return this.compare(origin, '=', datum);
    return combine('or', [this.compare(origin, '<>', datum), isNull(origin.position)]);
  }

  /** PostgreSQL gives all members one type, so one that we cannot read puts the others in doubt. */
  #list(origin: Origin, data: readonly (Datum | undefined)[] | undefined, negated: boolean): Predicate {
    if (!data) return this.#widen(TRUE);
    const { column, position } = origin;
    const values: string[] = [];
    const ranges: Between[] = [];
    let hasNull = false;
    for (const datum of data) {
      const value = this.#bindings.valueFor(column, datum);
      if (value === undefined) return this.#widen(TRUE);
      if (value === null) hasNull = true;
      else if (typeof value === 'string') values.push(value);
      else ranges.push(value);
    }
    if (negated && hasNull) return FALSE;
    if (values.length >= MAX_PREDICATE_VALUES) {
      return this.#widen(negated || ranges.length > 0 ? TRUE : span(origin, values));
    }
    const list: Predicate =
      values.length > 0 ? { kind: 'in', column: position, values, negated } : negated ? TRUE : FALSE;
    if (ranges.length === 0) return list;
    return this.#widen(
      negated ? list : combine('or', [list, ...ranges.map((range) => between(position, range))]),
    );
  }

  #derived(origin: Origin, form: Form, data: readonly (Datum | undefined)[]): Predicate {
    const { column, position } = origin;
    if (form.kind === 'itself') return this.#list(origin, data, false);
    if (form.kind === 'day') {
      const days = data.map((datum) => this.#bindings.dayFor(column, datum, form.zone));
      if (days.includes(undefined)) return TRUE;
      return combine(
        'or',
        days.map((day) => (day ? between(position, day) : FALSE)),
      );
    }
    const texts = data.map(stringOf).filter((text) => text !== null);
    if (!texts.every(isShort)) return TRUE;
    if (form.kind === 'printed')
      return this.#list(
        origin,
        texts.map((text) => ({ type: OID.unknown, text })),
        false,
      );
    const by = this.#derivation(form);
    if (!by) return TRUE;
    return texts.length > 0 ? { kind: 'derived', column: position, by, values: texts } : FALSE;
  }

  #derivation(form: Extract<Form, { kind: Derivation['kind'] }>): Derivation | null {
    if (form.kind !== 'field') return form;
    // A number there picks a member of an array.
    const path = form.path.map((key) => stringOf(this.#bindings.datum(key)));
    return path.every(isShort) ? { kind: 'field', path } : null;
  }

  #like({ column, position }: Origin, datum: Datum | undefined): Predicate {
    const pattern = this.#bindings.valueFor(column, datum);
    if (typeof pattern !== 'string') return pattern === null ? FALSE : this.#widen(TRUE);
    const wildcard = pattern.search(/[%_\\]/);
    if (wildcard < 0) return compare(position, '=', pattern);
    // Whatever its collation, a text lies between its prefix and the next one, in the order of bytes.
    const [, stem, last] = /^(.*)([ -}])/s.exec(pattern.slice(0, wildcard)) ?? [];
    if (stem === undefined || last === undefined) return this.#widen(TRUE);
    const next = stem + String.fromCharCode(last.charCodeAt(0) + 1);
    return this.#widen(combine('and', [compare(position, '>=', stem + last), compare(position, '<', next)]));
  }

  #stored(origin: Origin, datum: Datum | undefined): Predicate {
    const { kind, rounds } = origin.column;
    // Too long a string is cut if it ends in spaces, and refused otherwise.
    const altered = kind === 'numeric' || kind === 'time' || (kind === 'text' && datum?.text?.endsWith(' '));
    return rounds && altered ? this.#widen(TRUE) : this.compare(origin, '=', datum);
  }
}

function isShort(text: string | null | undefined): text is string {
  return typeof text === 'string' && text.length <= MAX_VALUE_CHARACTERS;
}

function between(position: number, { low, high }: Between): Predicate {
  return combine('and', [compare(position, '>=', low), compare(position, '<=', high)]);
}

/** From the least of a long list's values to the greatest, for kinds whose keys JavaScript can order. */
function span({ column, position }: Origin, values: readonly string[]): Predicate {
  if (column.kind !== 'int' && column.kind !== 'numeric' && column.kind !== 'time') return TRUE;
  const keyed = values.map((value) => ({ value, key: sortKey(column.kind, value) }));
  const low = keyed.reduce((least, next) => (next.key < least.key ? next : least));
  const high = keyed.reduce((most, next) => (next.key > most.key ? next : most));
  return between(position, { low: low.value, high: high.value });
}
