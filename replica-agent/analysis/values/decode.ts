import { isAscii } from 'node:buffer';
import { OID } from '../../catalog/types.js';
import { printSeconds } from './time.js';

// Each function returns undefined for what it cannot read for certain.

const POSTGRES_EPOCH_MS = Date.UTC(2000, 0, 1);
const DAY_MS = 86_400_000;
const MICROSECONDS = 1_000_000n;

export function decodeText(bytes: Buffer, utf8: boolean): string | undefined {
  return utf8 || isAscii(bytes) ? bytes.toString() : undefined;
}

/** The text of a value in binary format. An enum's is its label, so it goes as `OID.text`. */
export function decodeBinary(bytes: Buffer, type: number, utf8: boolean): string | undefined {
  const { length } = bytes;
  switch (type) {
    case OID.int2:
    case OID.int4:
      return length === 2 || length === 4 ? String(bytes.readIntBE(0, length)) : undefined;
    case OID.int8:
      return length === 8 ? String(bytes.readBigInt64BE()) : undefined;
    case OID.float8:
      return length === 8 ? String(bytes.readDoubleBE()) : undefined;
    case OID.numeric:
      return decodeNumeric(bytes);
    case OID.text:
    case OID.varchar:
    case OID.bpchar:
      return decodeText(bytes, utf8);
    case OID.bool:
      return bytes[0] ? 't' : 'f';
    case OID.uuid:
      return bytes.toString('hex');
    case OID.bytea:
      return `\\x${bytes.toString('hex')}`;
    case OID.date:
      return length === 4 ? printSeconds(POSTGRES_EPOCH_MS + bytes.readInt32BE() * DAY_MS) : undefined;
    case OID.timestamp:
    case OID.timestamptz:
      return length === 8 ? decodeTimestamp(bytes.readBigInt64BE()) : undefined;
    default:
      return undefined;
  }
}

/** With an offset, which a timestamp without time zone ignores. */
function decodeTimestamp(microseconds: bigint): string | undefined {
  const fraction = ((microseconds % MICROSECONDS) + MICROSECONDS) % MICROSECONDS;
  const seconds = printSeconds(POSTGRES_EPOCH_MS + Number((microseconds - fraction) / 1000n));
  return seconds && `${seconds}.${String(fraction).padStart(6, '0')}+00`;
}

const NUMERIC_NEGATIVE = 0x4000;

/** A count, a weight, a sign and a scale, then digits in base 10,000. */
function decodeNumeric(bytes: Buffer): string | undefined {
  if (bytes.length < 8 || bytes.length !== 8 + 2 * bytes.readUInt16BE(0)) return undefined;
  const sign = bytes.readUInt16BE(4);
  if (sign !== 0 && sign !== NUMERIC_NEGATIVE) return undefined;
  let digits = '';
  for (let at = 8; at < bytes.length; at += 2) digits += String(bytes.readUInt16BE(at)).padStart(4, '0');
  const point = 4 * (bytes.readInt16BE(2) + 1);
  // PostgreSQL cuts off the digits past the scale.
  const kept = digits.slice(0, Math.max(0, point + bytes.readUInt16BE(6)));
  return `${sign ? '-' : ''}0.${kept}0e${point}`;
}

/** The elements of an array of one dimension in binary format. */
export function binaryElements(bytes: Buffer): (Buffer | null)[] | undefined {
  const dimensions = bytes.length >= 12 ? bytes.readInt32BE(0) : -1;
  if (dimensions !== 1) return dimensions === 0 ? [] : undefined;
  const elements: (Buffer | null)[] = [];
  for (let at = 20; at + 4 <= bytes.length; ) {
    const length = bytes.readInt32BE(at);
    at += 4 + Math.max(0, length);
    elements.push(length < 0 ? null : bytes.subarray(at - length, at));
  }
  return elements;
}

const ELEMENT = /\s*(?:"((?:[^"\\]|\\.)*)"|([\w.+:-]+))\s*([,}])/sy;
/** Longer texts hold more values than a predicate takes, and could overflow the pattern's stack. */
const MAX_ARRAY_CHARACTERS = 256 * 1024;

/** The elements of a plainly written array of one dimension. */
export function textElements(text: string, arrayNulls: boolean): (string | null)[] | undefined {
  if (text === '{}') return [];
  if (!text.startsWith('{') || text.length > MAX_ARRAY_CHARACTERS || /[^\S \t\n]/.test(text))
    return undefined;
  const elements: (string | null)[] = [];
  ELEMENT.lastIndex = 1;
  for (let match = ELEMENT.exec(text); match; match = ELEMENT.exec(text)) {
    const [, quoted, bare = '', delimiter] = match;
    if (quoted !== undefined) elements.push(quoted.replace(/\\(.)/gs, '$1'));
    else elements.push(arrayNulls && bare.toUpperCase() === 'NULL' ? null : bare);
    if (delimiter === '}') return ELEMENT.lastIndex === text.length ? elements : undefined;
  }
  return undefined;
}
