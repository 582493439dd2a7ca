import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { messageOf } from '../../shared/errors.js';
import type { Size } from '../../shared/size.js';

/** Turns what was typed into a value, or throws BadValue. */
export type Parser<Value> = (text: string) => Value;

/** Its message continues a sentence that starts with the setting's name. */
export class BadValue extends Error {}

function expected(what: string, text: string): BadValue {
  return new BadValue(`must be ${what}, not ${JSON.stringify(text)}`);
}

export function integer(min: number, max: number): Parser<number> {
  return (text) => {
    const value = /^\+?\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw expected(`a whole number from ${min} to ${max}`, text);
  };
}

export const port = integer(0, 65_535);

export function oneOf<const Choice extends string>(...choices: readonly Choice[]): Parser<Choice> {
  return (text) => {
    const typed = text.trim().toLowerCase().replace(/[_ ]/g, '-');
    const choice = choices.find((candidate) => candidate === typed);
    if (choice) return choice;
    throw expected(`one of ${choices.join(', ')}`, text);
  };
}

export const boolean: Parser<boolean> = (text) => {
  if (/^\s*(true|yes|on|1)\s*$/i.test(text)) return true;
  if (/^\s*(false|no|off|0)\s*$/i.test(text)) return false;
  throw expected('true or false', text);
};

/** A bare number is refused where it could mean either of two units. */
function quantity(
  units: readonly (readonly [RegExp, number])[],
  min: number,
  max: number,
  what: string,
): Parser<number> {
  return (text) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
    const factor = units.find(([spelling]) => spelling.test(unit))?.[1];
    const value = Math.round(Number(amount) * (factor ?? Number.NaN));
    if (value >= min && value <= max) return value;
    throw expected(what, text);
  };
}

/** As in postgresql.conf, a megabyte is 1024 kilobytes. */
export const bytes = quantity(
  [
    [/^(b|bytes)?$/, 1],
    [/^k(i?b|i)?$/, 2 ** 10],
    [/^m(i?b|i)?$/, 2 ** 20],
    [/^g(i?b|i)?$/, 2 ** 30],
  ],
  2 ** 10,
  2 ** 35,
  'a size from 1kB to 32GB, such as 256MB',
);

export const size: Parser<Size> = (text) => ({
  bytes: bytes(text),
  text: text.trim().replace(/\d$/, '$& bytes'),
});

export const milliseconds = quantity(
  [
    [/^ms$/, 1],
    [/^(s|secs?|seconds?)$/, 1000],
    [/^(m|mins?|minutes?)$/, 60_000],
    [/^(h|hours?)$/, 3_600_000],
  ],
  1,
  24 * 3_600_000,
  'a time with its unit, from 1ms to 24h, such as 30s',
);

/** A shell expands `~` in neither `--data=~/x` nor a `.env` file. */
export const path: Parser<string> = (text) => {
  if (!text.trim()) throw expected('a path', text);
  return resolve(text.trim().replace(/^~(?=\/|$)/, homedir));
};

export const pemFile: Parser<string> = (text) => {
  let content: string;
  try {
    content = readFileSync(path(text), 'utf8').replace(/^\uFEFF/, '');
  } catch (error) {
    throw new BadValue(`must be a readable file: ${messageOf(error)}`);
  }
  if (content.includes('-----BEGIN ')) return content;
  throw expected('a file in PEM format', text);
};

export const host: Parser<string> = (text) => {
  const name = text.trim().replace(/^\[(.*)\]$/, '$1');
  if (/^[\w.-]+$|^[\da-f]*:[\da-f]*:[\w:.%]*$/i.test(name)) return name;
  throw expected('a host name or an IP address, without a port', text);
};

/** A URL may hold a password, so the message never repeats it. */
export function url(...schemes: readonly string[]): Parser<string> {
  return (text) => {
    const typed = text.trim();
    if (schemes.some((scheme) => typed.toLowerCase().startsWith(`${scheme}://`)) && URL.canParse(typed))
      return typed;
    throw new BadValue(
      `must be a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}, with any / ? # in its password percent-encoded`,
    );
  };
}

export function listOf<Value>(parse: Parser<Value>): Parser<Value[]> {
  return (text) =>
    text
      .trim()
      .replace(/[\s,]+$/, '')
      .split(/[\s,]+/)
      .map(parse);
}

export const password: Parser<string> = (text) => text;

/** It travels in a header. */
export const token: Parser<string> = (text) => {
  if (/^[!-~]+$/.test(text.trim())) return text.trim();
  throw new BadValue('must be printable ASCII without spaces');
};

/** `onecopy.replica = any` means no replica in particular. */
export const replicaName: Parser<string> = (text) => {
  if (/^(?!any$)[a-z0-9][\w-]{0,62}$/i.test(text.trim())) return text.trim();
  throw expected('up to 63 letters, digits, "-" and "_", other than "any"', text);
};

const TIME =
  /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:(Z|UTC)|([+-]\d\d)(?::?(\d\d))?)?$/i;

/** A version, or a time as ISO 8601 or PostgreSQL writes it. One without a zone is this machine's. */
export const moment: Parser<{ readonly version: number } | { readonly atMs: number }> = (text) => {
  if (/^\d{1,15}$/.test(text.trim())) return { version: Number(text) };
  const [, day, minute, second = '00', fraction = '', utc, hours, minutes = '00'] =
    TIME.exec(text.trim()) ?? [];
  const zone = utc ? 'Z' : hours ? `${hours}:${minutes}` : '';
  const atMs = Date.parse(`${day}T${minute}:${second}.${fraction.padEnd(3, '0').slice(0, 3)}${zone}`);
  // The parser would take 30 February for a day in March.
  if (Number.isFinite(atMs) && new Date(`${day}T00:00Z`).toISOString().startsWith(`${day}`)) return { atMs };
  throw expected('a version, or a time such as "2026-03-14 09:26:53+01"', text);
};
