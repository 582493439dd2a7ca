import { createHash } from 'node:crypto';
import type { CatalogColumn } from '../../catalog/model.js';
import { OID, type Types } from '../../catalog/types.js';
import type { Context, Execution, Statement } from '../plan.js';
import type { Constant, Datum } from './constant.js';
import { columnValue, isExactNumber, isInteger, isString, stringOf } from './convert.js';
import { binaryElements, decodeBinary, decodeText, textElements } from './decode.js';
import { type Between, dayValue } from './time.js';

/** What of a session decides how its values are read. */
export interface Dialect {
  readonly types: Types;
  readonly timeZone: string;
  readonly utf8: boolean;
  readonly arrayNulls: boolean;
  readonly exactFloats: boolean;
}

export function dialectOf(types: Types, { settings }: Context): Dialect {
  return {
    types,
    timeZone: settings.TimeZone ?? '',
    utf8: settings.client_encoding === 'UTF8',
    arrayNulls: settings.array_nulls !== 'off',
    exactFloats: Number(settings.extra_float_digits) >= 1,
  };
}

/** One code covers all values, and none means text. */
function isBinary(formats: readonly number[], index: number): boolean {
  return formats[formats.length === 1 ? 0 : index] === 1;
}

const LITERAL_TYPES = { string: OID.unknown, number: OID.numeric, bool: OID.bool };

/** As much of an execution as holds its values. */
export type Values = Omit<Execution, 'statement'> & { readonly statement: Pick<Statement, 'literals'> };

/** The values of one execution. Each method returns undefined for a value that is not certain. */
export class Bindings {
  readonly #dialect: Dialect;
  readonly #execution: Values;

  constructor(dialect: Dialect, execution: Values) {
    this.#dialect = dialect;
    this.#execution = execution;
  }

  datum(constant: Constant): Datum | undefined {
    switch (constant.kind) {
      case 'fixed':
        return { type: LITERAL_TYPES[constant.type], text: constant.text };
      case 'literal': {
        const text = this.#execution.statement.literals[constant.index];
        if (text === undefined) return undefined;
        return { type: LITERAL_TYPES[constant.type], text: constant.negated ? `-${text}` : text };
      }
      case 'parameter': {
        const { types, formats, values } = this.#execution.parameters;
        return this.#decode(values[constant.index], types[constant.index], isBinary(formats, constant.index));
      }
      case 'cast':
        return cast(this.datum(constant.of), constant.type);
      case 'coalesce':
        return coalesce(constant.of.map((each) => this.datum(each)));
      case 'md5':
        return md5(this.datum(constant.of));
      case 'arithmetic':
        return calculate(this.datum(constant.left), constant.op, this.datum(constant.right));
    }
  }

  /** The members of an array. A null array has none that compare, like an array of one null. */
  elements(constant: Constant): (Datum | undefined)[] | undefined {
    if (constant.kind === 'cast') {
      const type = this.#elementType(constant.type);
      return type === undefined ? undefined : this.elements(constant.of)?.map((datum) => cast(datum, type));
    }
    if (constant.kind === 'parameter') {
      const { types, formats, values } = this.#execution.parameters;
      const bytes = values[constant.index];
      if (bytes && isBinary(formats, constant.index)) {
        const type = this.#elementType(types[constant.index] ?? 0);
        return binaryElements(bytes)?.map((element) => this.#decode(element, type, true));
      }
    }
    const array = this.datum(constant);
    const type = array?.type === OID.unknown ? OID.unknown : this.#elementType(array?.type ?? 0);
    if (!array || type === undefined) return undefined;
    const texts = array.text === null ? [null] : textElements(array.text, this.#dialect.arrayNulls);
    return texts?.map((text) => ({ type, text }));
  }

  /** A value of the result's last row, which came straight from this column. */
  lastValue(position: number, column: CatalogColumn): Datum | undefined {
    const { result } = this.#execution;
    if (!result?.last) return undefined;
    const binary = isBinary(result.formats, position);
    if (column.kind === 'float' && !binary && !this.#dialect.exactFloats) return undefined;
    return this.#decode(result.last[position], column.baseType, binary);
  }

  get rows(): number {
    return this.#execution.result?.rows ?? 0;
  }

  /** The value as the column would print it; null for NULL. */
  valueFor(column: CatalogColumn, datum: Datum | undefined): string | Between | null | undefined {
    if (!datum) return undefined;
    return datum.text === null ? null : columnValue(column, datum.type, datum.text, this.#dialect.timeZone);
  }

  /** The values of the column whose date this may be; null for NULL. */
  dayFor(column: CatalogColumn, datum: Datum | undefined, zone: Constant | null): Between | null | undefined {
    const timeZone = zone ? stringOf(this.datum(zone)) : this.#dialect.timeZone;
    if (typeof timeZone !== 'string' || (datum?.type !== OID.date && datum?.type !== OID.unknown))
      return undefined;
    return datum.text === null
      ? null
      : dayValue(datum.text, column.baseType, this.#dialect.timeZone, timeZone);
  }

  #elementType(array: number): number | undefined {
    const type = this.#dialect.types.get(array);
    return type?.kind === 'array' ? type.inner[0] : undefined;
  }

  #decode(bytes: Buffer | null | undefined, type: number | undefined, binary: boolean): Datum | undefined {
    if (bytes === undefined || type === undefined) return undefined;
    if (bytes === null) return { type, text: null };
    const { types, utf8 } = this.#dialect;
    const text = binary
      ? decodeBinary(bytes, types.get(type)?.kind === 'enum' ? OID.text : type, utf8)
      : decodeText(bytes, utf8);
    return text === undefined ? undefined : { type, text };
  }
}

/** Only where the type that PostgreSQL gives the whole changes no member's value. */
function coalesce(data: readonly (Datum | undefined)[]): Datum | undefined {
  if (!data.every((datum) => datum !== undefined)) return undefined;
  const types = new Set(data.map(({ type }) => (isExactNumber(type) ? OID.numeric : type)));
  const [type] = types;
  if (type === undefined || type === OID.unknown || types.size > 1) return undefined;
  return { type, text: data.find(({ text }) => text !== null)?.text ?? null };
}

function md5(datum: Datum | undefined): Datum | undefined {
  const text = stringOf(datum);
  if (text === undefined) return undefined;
  return { type: OID.text, text: text === null ? null : createHash('md5').update(text).digest('hex') };
}

const WHOLE_NUMBER = /^-?\d{1,40}$/;

/** Only on whole numbers, where PostgreSQL either gets the exact result or fails. */
function calculate(
  left: Datum | undefined,
  op: '+' | '-' | '*',
  right: Datum | undefined,
): Datum | undefined {
  const [a, b] = [left, right].map((datum) =>
    datum?.text && isExactNumber(datum.type) && WHOLE_NUMBER.test(datum.text)
      ? BigInt(datum.text)
      : undefined,
  );
  if (a === undefined || b === undefined) return undefined;
  return { type: OID.numeric, text: String(op === '+' ? a + b : op === '-' ? a - b : a * b) };
}

/** Only casts that leave the text as it is. */
function cast(datum: Datum | undefined, type: number): Datum | undefined {
  if (!datum || datum.type === type) return datum;
  const { type: from, text } = datum;
  const keepsText =
    from === OID.unknown ||
    (isString(from) && isString(type)) ||
    (isExactNumber(from) && (type === OID.numeric || type === OID.float8)) ||
    (isExactNumber(from) && isInteger(type) && /^-?\d+$/.test(text ?? '0'));
  return keepsText ? { type, text } : undefined;
}
