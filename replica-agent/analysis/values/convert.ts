import type { CatalogColumn } from '../../catalog/model.js';
import { OID } from '../../catalog/types.js';
import type { Datum } from './constant.js';
import { type Between, timeValue } from './time.js';

const SHORT_INTEGER = /^(?:0|-?[1-9]\d{0,17})$/;
const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;
const SPECIAL_NUMBER = /^(?:NaN|-?Infinity)$/;
const UUID = /^([\da-f]{8})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{12})$/;
/** Longer values would swell certification requests, and are seldom what tells rows apart. */
export const MAX_VALUE_CHARACTERS = 2048;

export const isInteger = (type: number) => type === OID.int4 || type === OID.int8 || type === OID.int2;
export const isExactNumber = (type: number) => isInteger(type) || type === OID.numeric;
export const isString = (type: number) => type === OID.text || type === OID.varchar;

/** The text of a value that is a string, or will be taken for one; null for NULL. */
export function stringOf(datum: Datum | undefined): string | null | undefined {
  return datum && (datum.type === OID.unknown || isString(datum.type)) ? datum.text : undefined;
}

/**
 * What a column is compared with when it meets `text` of type `type`, printed as in an image.
 * Undefined unless PostgreSQL is sure to compare the two as the column's kind does.
 */
export function columnValue(
  column: CatalogColumn,
  type: number,
  text: string,
  timeZone: string,
): string | Between | undefined {
  if (text.length > MAX_VALUE_CHARACTERS) return undefined;
  const from = type === OID.unknown ? column.baseType : type;
  switch (column.kind) {
    case 'int':
      return isExactNumber(from) ? integer(text) : undefined;
    case 'numeric':
      return isExactNumber(from) ? decimal(text) : undefined;
    case 'float':
      return isExactNumber(from) || from === OID.float8 ? float(text) : undefined;
    case 'bpchar':
      // Against text, the column loses its padding but the value keeps its own.
      return from === OID.bpchar || (isString(from) && !text.endsWith(' ')) ? text : undefined;
    case 'time':
      if (from !== OID.date && from !== OID.timestamp && from !== OID.timestamptz) return undefined;
      return timeValue(text, from, column.baseType, timeZone);
    case 'text':
      if (isString(column.baseType)) return isString(from) ? text : undefined;
      return from === column.baseType ? printed(from, text) : undefined;
    case 'opaque':
      return undefined;
  }
}

function decimal(text: string): string | undefined {
  if (SHORT_INTEGER.test(text) || SPECIAL_NUMBER.test(text)) return text;
  const [, sign, whole = '', fraction = '', exponent = '0'] = DECIMAL.exec(text) ?? [];
  if (whole + fraction === '') return undefined;
  const point = whole.length + Number(exponent);
  const digits = '0'.repeat(Math.max(0, -point)) + (whole + fraction).padEnd(point, '0');
  const before = digits.slice(0, Math.max(0, point)).replace(/^0+/, '') || '0';
  const after = digits.slice(Math.max(0, point)).replace(/0+$/, '');
  const magnitude = after === '' ? before : `${before}.${after}`;
  return sign === '-' && magnitude !== '0' ? `-${magnitude}` : magnitude;
}

function integer(text: string): string | Between | undefined {
  if (SHORT_INTEGER.test(text)) return text;
  const [, whole, fraction] = /^(-?\d+)(\.\d+)?$/.exec(decimal(text) ?? '') ?? [];
  if (whole === undefined) return undefined;
  const value = BigInt(whole);
  if (fraction === undefined) return BigInt.asIntN(64, value) === value ? whole : undefined;
  const low = whole.startsWith('-') ? value - 1n : value;
  return whole.length < 18 ? { low: String(low), high: String(low + 1n) } : undefined;
}

function float(text: string): string | undefined {
  if (SPECIAL_NUMBER.test(text)) return text;
  return DECIMAL.test(text) && Number.isFinite(Number(text)) ? String(Number(text)) : undefined;
}

function printed(type: number, text: string): string | undefined {
  switch (type) {
    case OID.bool:
      if (/^(?:t|true|y|yes|on|1)$/i.test(text)) return 't';
      return /^(?:f|false|n|no|off|0)$/i.test(text) ? 'f' : undefined;
    case OID.uuid:
      return UUID.exec(text.toLowerCase())?.slice(1).join('-');
    case OID.bytea:
      return /^\\x(?:[\da-fA-F]{2})*$/.test(text) ? text.toLowerCase() : undefined;
    default:
      // An enum's label.
      return text;
  }
}
