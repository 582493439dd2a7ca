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

function parseNumber(text: string): number | LosslessNumber {
  const value = Number(text);
  return String(value) === text ? value : new LosslessNumber(text);
}

export function parseJson(bytes: Uint8Array): unknown {
  try {
    return parse(utf8.decode(bytes), null, parseNumber);
  } catch (error) {
    const cause = error instanceof RangeError ? 'it is nested too deeply' : messageOf(error);
    throw new HttpError(400, 'invalid_json', `the body is not valid JSON: ${cause}`);
  }
}

/** Writes an `ExactNumber` or a bigint with all of its digits. */
export function formatJson(value: unknown): string {
  return stringify(value) ?? 'null';
}
