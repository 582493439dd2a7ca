import { createHash } from 'node:crypto';
import type { Derivation } from '../../shared/readset.js';

/** Every other commit waits while a value is examined, so a longer one matches whatever it holds. */
export const MAX_DERIVED_BYTES = 8192;

const ASCII = /^[\0-\x7f]*$/;
/**
 * All but ASCII, the Greek and Cyrillic capitals, and scripts that have no case. Other letters may have a case that
 * PostgreSQL knows and we do not. Iota goes too, since a mark below a vowel becomes one under some rules only.
 */
const UNSTEADY =
  /[^\0-\x7fΑ-ΘΚ-ΩА-Я\u05d0-\u05ea\u0620-\u064a\u0900-\u0e7f\u1100-\u11ff\u3041-\u30ff\u4e00-\u9fff]/g;
const MARKS = /\p{M}/gu;

/** The same for a text and for what `lower`, `upper` or `trim` make of it, in any locale. */
export function fold(text: string): string {
  if (ASCII.test(text)) return text.toUpperCase().trim();
  return text.toLowerCase().toUpperCase().normalize('NFD').replace(MARKS, '').replace(UNSTEADY, '').trim();
}

/** JavaScript does not keep the digits of a JSON number, so numbers are told apart by their nearest floats. */
const numberKey = (value: number) => `#${value}`;

/** What `derive` may give for a row whose expression equals one of these values. */
export function derivedKeys({ kind }: Derivation, values: readonly string[]): string[] {
  const keys = values.map(fold);
  if (kind !== 'field') return keys;
  return [...keys, ...keys.filter((key) => /^-?\d/.test(key)).map((key) => numberKey(Number(key)))];
}

/** Equals no key, as these are texts. */
const ABSENT = 0;

/** Null where the row could match any value. */
export function derive(by: Derivation, stored: string): string | typeof ABSENT | null {
  if (by.kind !== 'field')
    return fold(by.kind === 'md5' ? createHash('md5').update(stored).digest('hex') : stored);
  let value: unknown;
  try {
    value = JSON.parse(stored);
  } catch {
    return null;
  }
  for (const key of by.path) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, key)) return ABSENT;
    value = (value as Record<string, unknown>)[key];
  }
  if (value === null) return ABSENT;
  if (typeof value === 'number') return numberKey(value);
  return typeof value === 'object' ? null : fold(String(value));
}

/** What CertDB keeps of a value that it cannot compare: a JSON object of modest size, and nothing of any other. */
export function keptOpaque(text: string): string {
  return text.length <= MAX_DERIVED_BYTES && /^\{\s*["}]/.test(text) ? text : '';
}
