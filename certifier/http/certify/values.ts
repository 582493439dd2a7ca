import type { ValueKind } from '../../../shared/values.js';

/** A value or a condition that the caller must mend. The route adds where in the request it is. */
export class Unacceptable extends Error {}

/** Digits that a numeric may have on each side of its point, so that `1e999999` cannot cost megabytes. */
const MAX_NUMERIC_DIGITS = 1000;

const DECIMAL = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;
const TIMESTAMP =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d{1,6}))?)?(?:Z|([+-](?:0\d|1[0-5]))(?::?([0-5]\d))?)?)?$/;
const NOT_FINITE = new Set(['NaN', 'Infinity', '-Infinity']);
/** NUL, or half of a surrogate pair: PostgreSQL stores neither, and SQLite would compare them unlike UTF-8. */
const NOT_TEXT = /[\0\p{Surrogate}]/u;

/** The text that PostgreSQL would print for a value. The core trusts every value to be in this form. */
export function toImageForm(kind: ValueKind, text: string): string {
  switch (kind) {
    case 'int':
      return integerForm(text);
    case 'numeric':
      return numericForm(text);
    case 'float':
      return floatForm(text);
    case 'time':
      return timestampForm(text);
    case 'text':
    case 'bpchar':
    case 'opaque':
      if (NOT_TEXT.test(text)) throw new Unacceptable('expected valid Unicode text without NUL');
      return text;
  }
}

/** A boolean column is of the kind `text`, and prints so. */
export function booleanForm(value: boolean): string {
  return value ? 't' : 'f';
}

function integerForm(text: string): string {
  const value = /^[+-]?\d{1,19}$/.test(text) ? BigInt(text) : null;
  if (value === null || BigInt.asIntN(64, value) !== value)
    throw new Unacceptable('expected a 64-bit integer');
  return String(value);
}

function numericForm(text: string): string {
  if (NOT_FINITE.has(text)) return text;
  const [matched, sign, whole = '', fraction = '', exponent = '0'] = DECIMAL.exec(text) ?? [];
  if (!matched) throw new Unacceptable('expected a decimal number');
  const point = whole.length + Number(exponent);
  const scale = fraction.length - Number(exponent);
  if (point > MAX_NUMERIC_DIGITS || scale > MAX_NUMERIC_DIGITS) {
    throw new Unacceptable(`expected at most ${MAX_NUMERIC_DIGITS} digits on each side of the point`);
  }
  const digits = (whole + fraction).padEnd(point, '0').padStart(scale + 1, '0');
  const split = digits.length - Math.max(scale, 0);
  const before = digits.slice(0, split).replace(/^0+(?=\d)/, '');
  const minus = sign === '-' && /[1-9]/.test(digits) ? '-' : '';
  return scale > 0 ? `${minus}${before}.${digits.slice(split)}` : `${minus}${before}`;
}

function floatForm(text: string): string {
  if (NOT_FINITE.has(text)) return text;
  const value = DECIMAL.test(text) ? Number(text) : Number.NaN;
  const underflows = value === 0 && /^[^e]*[1-9]/i.test(text);
  if (!Number.isFinite(value) || underflows) throw new Unacceptable('expected a double-precision number');
  return Object.is(value, -0) ? '-0' : String(value);
}

/** Without an offset a time is UTC. The fraction stays text, since a Date holds only milliseconds. */
function timestampForm(text: string): string {
  if (text === 'infinity' || text === '-infinity') return text;
  const [, date, minute = '00:00', second = '00', fraction = '', hours = '+00', minutes = '00'] =
    TIMESTAMP.exec(text) ?? [];
  const local = `${date}T${minute}:${second}`;
  // A Date turns 30 February into March, which the way back shows.
  const real = new Date(`${local}Z`).toJSON()?.startsWith(local);
  const utc = real ? new Date(`${local}${hours}:${minutes}`).toISOString() : '';
  if (!/^(?!0000)\d{4}-/.test(utc)) {
    throw new Unacceptable('expected a time in the years 1 to 9999, such as 2025-01-31T09:30:00.123456Z');
  }
  return `${utc.slice(0, 10)} ${utc.slice(11, 19)}${`.${fraction}`.replace(/\.?0*$/, '')}+00`;
}
