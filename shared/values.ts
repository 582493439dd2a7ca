/**
 * How the certifier may compare a column's values. Values always travel as the text that
 * PostgreSQL prints under the image settings (ISO dates, UTC, shortest exact floats).
 *
 * - `text` is any type whose values are equal exactly when their texts are. It sorts by UTF-8
 *   bytes, so a range is sound only for a type or collation that sorts that way.
 * - `time` is date, timestamp and timestamptz.
 * - `opaque` supports null tests only.
 */
export type ValueKind = 'int' | 'numeric' | 'float' | 'text' | 'bpchar' | 'time' | 'opaque';

/** Sorts in SQLite as the value sorts in PostgreSQL. SQLite puts every number before every text. */
export type SortKey = bigint | number | string;

export function sortKey(kind: ValueKind, text: string): SortKey {
  switch (kind) {
    case 'int':
      return BigInt(text);
    case 'float':
      return text === 'NaN' ? text : Number(text) + 0; // Adding 0 turns -0 into 0.
    case 'numeric':
      return numericKey(text);
    case 'time':
      return timeKey(text);
    case 'bpchar':
      return withoutTrailing(text, ' ');
    case 'text':
      return text;
    case 'opaque':
      return '';
  }
}

/** The same for two values exactly when PostgreSQL's default equality holds between them. */
export function equalityKey(kind: Exclude<ValueKind, 'opaque'>, text: string): string {
  return kind === 'int' ? text : String(sortKey(kind, text));
}

function withoutTrailing(text: string, character: string): string {
  let end = text.length;
  while (end > 0 && text[end - 1] === character) end -= 1;
  return text.slice(0, end);
}

const SPECIAL_NUMERICS = new Map([
  ['-Infinity', 'a'],
  ['Infinity', 'e'],
  ['NaN', 'f'],
]);
/** Keeps the exponent of any numeric (131,072 digits before the point, 16,383 after) at six digits. */
const EXPONENT_BIAS = 500_000;

/** A class letter, the exponent, then the digits; negatives are complemented to sort in reverse. */
function numericKey(text: string): string {
  const special = SPECIAL_NUMERICS.get(text);
  if (special) return special;
  const negative = text.startsWith('-');
  const [whole = '', fraction = ''] = text.slice(negative ? 1 : 0).split('.');
  const all = whole + fraction;
  const first = all.search(/[1-9]/);
  if (first < 0) return 'c';
  const magnitude = `${EXPONENT_BIAS + whole.length - first}${withoutTrailing(all.slice(first), '0')}`;
  return negative ? `b${magnitude.replace(/\d/g, (digit) => String(9 - Number(digit)))}~` : `d${magnitude}`;
}

/** Keeps every year from 4714 BC to 5874897 AD at eight digits. */
const YEAR_BIAS = 20_000_000;

function timeKey(text: string): string {
  if (text === '-infinity') return '0';
  if (text === 'infinity') return '9';
  const beforeChrist = text.endsWith(' BC');
  const dash = text.indexOf('-');
  const year = Number(text.slice(0, dash));
  const rest = text.slice(dash, beforeChrist ? -3 : undefined).replace('+00', '');
  return `${YEAR_BIAS + (beforeChrist ? -year : year)}${rest}`;
}
