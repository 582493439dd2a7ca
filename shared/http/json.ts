import { LosslessNumber, parse, stringify } from 'lossless-json';
import { z } from 'zod';
import { messageOf } from '../errors.js';
import { HttpError } from './errors.js';

/**
 * A JSON number whose digits a JavaScript number would not give back, such as 9007199254740993 or
 * 1.50. So `String(value)` of any number in a request is the text that was sent.
 */
export { LosslessNumber as ExactNumber };

/** A value for a column or a parameter, as the text that was sent. */
export const scalarSchema = z
  .union([z.string(), z.number(), z.boolean(), z.null(), z.instanceof(LosslessNumber)], {
    error: 'expected a string, a number, true, false or null',
  })
  .transform((value) => (value === null ? null : String(value)));

const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Keeps the stack safe for whatever walks a body. */
const MAX_JSON_DEPTH = 100;
/** In valid JSON: a string, a number, or a bracket. */
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?\d[\d.e+-]*)|([[{])|([\]}])/gi;

const survives = (number: string) => String(Number(number)) === number;

export function parseJson(bytes: Uint8Array): unknown {
  try {
    const text = utf8.decode(bytes);
    const value: unknown = JSON.parse(text);
    // The exact parser is many times slower, and commits wait while it runs.
    if (!needsExactNumbers(text)) return value;
    return parse(text, null, {
      parseNumber: (number) => (survives(number) ? Number(number) : new LosslessNumber(number)),
      onDuplicateKey: ({ newValue }) => newValue,
    });
  } catch (error) {
    throw new HttpError(400, 'invalid_json', `the body is not valid JSON: ${messageOf(error)}`);
  }
}

function needsExactNumbers(json: string): boolean {
  let needs = false;
  let depth = 0;
  for (const [, number, opening, closing] of json.matchAll(TOKEN)) {
    if (number) needs ||= !survives(number);
    else if (closing) depth -= 1;
    else if (opening) depth += 1;
    if (depth > MAX_JSON_DEPTH) throw new Error(`it is nested more than ${MAX_JSON_DEPTH} deep`);
  }
  return needs;
}

/** Writes an `ExactNumber` or a bigint with all of its digits. */
export function formatJson(value: unknown): string {
  return stringify(value) ?? 'null';
}
