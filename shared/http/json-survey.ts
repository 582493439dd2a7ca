import { HttpError } from './errors.js';

export interface JsonLimits {
  /** Keeps the stack safe for whatever walks a value. */
  readonly depth: number;
  /** Of one object. */
  readonly keys: number;
  /** Objects and arrays, which cost the most to build and to check. */
  readonly containers: number;
  /** Elements and members of all of them. */
  readonly values: number;
}

/** An object is at most a row, of 1,600 columns. The rest fits 10,000 updates of rows of a dozen columns. */
export const BODY_LIMITS: JsonLimits = { depth: 100, keys: 2000, containers: 50_000, values: 300_000 };
export const ONLY_DEPTH: JsonLimits = { depth: 100, keys: Infinity, containers: Infinity, values: Infinity };

/** No JavaScript number prints longer, so converting one would only take time. */
const MAX_SURVIVING_CHARACTERS = 25;
const NUMBER = /-?\d[\d.e+-]*/iy;

export type Span = readonly [from: number, to: number];

function survives(number: string): boolean {
  return number.length <= MAX_SURVIVING_CHARACTERS && String(Number(number)) === number;
}

/**
 * Refuses a text past the limits before any parser builds it, in one pass that takes anything, JSON
 * or not. Returns the numbers that a JavaScript number would not give back.
 */
export function surveyJson(text: string, limits: JsonLimits): Span[] {
  /** How many keys each open container has had. */
  const open: number[] = [];
  const inexact: Span[] = [];
  let [containers, values] = [0, 0];
  for (let at = 0; at < text.length; at += 1) {
    const character = text[at] ?? '';
    if (character === '"') at = closingQuote(text, at);
    else if (character === ',') check(++values, limits.values, 'values');
    else if (character === ']' || character === '}') open.pop();
    else if (character === ':') {
      const keys = (open.pop() ?? 0) + 1;
      check(keys, limits.keys, 'keys in one object');
      open.push(keys);
    } else if (character === '[' || character === '{') {
      if (open.push(0) > limits.depth) throw new Error(`it is nested more than ${limits.depth} deep`);
      check(++containers, limits.containers, 'objects and arrays');
    } else if (character === '-' || (character >= '0' && character <= '9')) {
      NUMBER.lastIndex = at;
      const number = NUMBER.exec(text)?.[0] ?? character;
      if (!survives(number)) inexact.push([at, at + number.length]);
      // Only a text that is no JSON has more numbers than commas.
      check(inexact.length - 1, limits.values, 'values');
      at += number.length - 1;
    }
  }
  return inexact;
}

function closingQuote(text: string, opening: number): number {
  let at = opening + 1;
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at;
}

function check(count: number, limit: number, what: string): void {
  if (count > limit) throw new HttpError(413, 'too_large', `the body has more than ${limit} ${what}`);
}
