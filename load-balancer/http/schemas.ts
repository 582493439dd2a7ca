import { z } from 'zod';
import { ExactNumber, formatJson } from '../../shared/http/json.js';

/** Keeps the work of one request, which is encoded in one go, in proportion. */
const MAX_STATEMENTS = 1000;
/** The protocol counts parameters in 16 bits. */
const MAX_PARAMETERS = 65_535;
/** Lanes and keys are held by the certifier. */
const MAX_LANES = 16;
const MAX_NAME_LENGTH = 255;

/** PostgreSQL text holds no NUL, and half a surrogate pair would be replaced in silence. */
const text = z.string().regex(/^[^\0\p{Surrogate}]*$/u, 'must be Unicode text without NUL characters');

/** Every parameter goes to PostgreSQL as text; an object or array as its JSON. */
function asParameter(value: unknown): string | null {
  if (value === null) return null;
  return typeof value === 'object' && !(value instanceof ExactNumber) ? formatJson(value) : String(value);
}

const statement = z.strictObject({
  sql: text.min(1).describe('One statement, with $1, $2 and so on for its parameters.'),
  params: z.array(z.unknown().transform(asParameter).pipe(text.nullable())).max(MAX_PARAMETERS).default([]),
});

export const requestSchema = z
  .strictObject({
    database: text.min(1).max(MAX_NAME_LENGTH).optional().describe('The first database unless given.'),
    statements: z.array(statement).min(1).max(MAX_STATEMENTS),
    lanes: z
      .array(text.min(1).max(MAX_NAME_LENGTH))
      .max(MAX_LANES)
      .optional()
      .describe('Conflict classes to queue on.'),
  })
  .meta({ examples: [{ statements: [{ sql: 'SELECT $1::int + 1 AS answer', params: [41] }] }] });

export const headersSchema = z.looseObject({
  'idempotency-key': z
    .string()
    .min(1)
    .max(MAX_NAME_LENGTH)
    .optional()
    .describe('Of the requests of one user that carry the same key, at most one commits.'),
});

export const responseSchema = z.object({
  id: z.string().nullable().describe('For GET /v1/transactions/{id}. Null if this request wrote nothing.'),
  version: z.number().describe('The version of the commit, or the one that was read.'),
  duplicate: z
    .boolean()
    .describe('An earlier request with this key committed, and its results are not kept.'),
  results: z.array(
    z.object({
      command: z.string(),
      rowCount: z.number().nullable(),
      columns: z.array(z.string()),
      rows: z.array(z.array(z.unknown())),
    }),
  ),
});
