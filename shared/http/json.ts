import { randomUUID } from 'node:crypto';
import { LosslessNumber, stringify } from 'lossless-json';
import { z } from 'zod';
import { messageOf } from '../errors.js';
import { HttpError } from './errors.js';
import { type JsonLimits, ONLY_DEPTH, type Span, surveyJson } from './json-survey.js';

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

/** Starts a string that stands for a number while it is parsed. No sender can know it. */
const MARK = randomUUID();

export function parseJson(bytes: Uint8Array, limits: JsonLimits = ONLY_DEPTH): unknown {
  try {
    const text = utf8.decode(bytes);
    const inexact = surveyJson(text, limits);
    const value: unknown = JSON.parse(text);
    // An exact parser written in JavaScript is many times slower, and commits wait while it runs.
    return inexact.length === 0 ? value : withExactNumbers(JSON.parse(marked(text, inexact)));
  } catch (error) {
    if (error instanceof HttpError) throw error;
    throw new HttpError(400, 'invalid_json', `the body is not valid JSON: ${messageOf(error)}`);
  }
}

function marked(text: string, numbers: readonly Span[]): string {
  let [result, done] = ['', 0];
  for (const [from, to] of numbers) {
    result += `${text.slice(done, from)}"${MARK}${text.slice(from, to)}"`;
    done = to;
  }
  return result + text.slice(done);
}

function withExactNumbers(value: unknown): unknown {
  if (typeof value === 'string')
    return value.startsWith(MARK) ? new LosslessNumber(value.slice(MARK.length)) : value;
  if (Array.isArray(value)) return value.map(withExactNumbers);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, withExactNumbers(member)]));
}

/** Writes an `ExactNumber` or a bigint with all of its digits. */
export function formatJson(value: unknown): string {
  return stringify(value) ?? 'null';
}
