import swagger from '@fastify/swagger';
import type { FastifyInstance, FastifySchema, FastifyTypeProvider } from 'fastify';
import { z } from 'zod';
import { errorSchema, invalidRequest } from './errors.js';

/** Routes declare Zod schemas. Those of a request validate and type it; those of a response describe it. */
export interface ZodProvider extends FastifyTypeProvider {
  validator: this['schema'] extends z.ZodType ? z.output<this['schema']> : unknown;
  serializer: this['schema'] extends z.ZodType ? Frozen<z.input<this['schema']>> : unknown;
}

type Frozen<T> = T extends object ? { readonly [K in keyof T]: Frozen<T[K]> } : T;

/** Enough to mend a request, without echoing a large one back. */
const MAX_ISSUES_SHOWN = 3;
const MAX_ISSUE_LENGTH = 300;
/** Describing each of 100,000 wrong values would hold up commits for a second. */
const FIRST_FAULT: z.core.ParseContextInternal<z.core.$ZodIssue> = { abortEarly: true };
const MAX_FULLY_CHECKED_CHARACTERS = 10_000;

function describeIssue(part: string, issue: z.core.$ZodIssue): string {
  return `${z.core.toDotPath([part, ...issue.path])}: ${issue.message}`.slice(0, MAX_ISSUE_LENGTH);
}

/** A schema's first example becomes the hint, so that a refusal teaches the right shape. */
function validator(schema: z.ZodType, part: string) {
  const examples = schema.meta()?.examples;
  const hint = Array.isArray(examples) ? `For example: ${JSON.stringify(examples[0])}` : undefined;
  return (input: unknown) => {
    // No body means the same as an empty object.
    const result = schema.safeParse(input ?? {}, FIRST_FAULT);
    if (result.success) return { value: result.data };
    const isSmall = JSON.stringify(input ?? {}).length <= MAX_FULLY_CHECKED_CHARACTERS;
    const error = (isSmall && schema.safeParse(input ?? {}).error) || result.error;
    const issues = error.issues.slice(0, MAX_ISSUES_SHOWN).map((issue) => describeIssue(part, issue));
    return { error: invalidRequest(issues.join('; '), hint) };
  };
}

/** The `response` of a route whose answer is not described by a schema. */
export function textResponse(mediaType: string): Record<number, unknown> {
  return { 200: { description: 'OK', content: { [mediaType]: { schema: {} } } } };
}

function toJsonSchema(schema: unknown): unknown {
  if (!(schema instanceof z.ZodType)) return schema;
  const { $schema: _dialect, ...rest } = z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' });
  return rest;
}

function toOpenApi(schema: FastifySchema, auth: string): FastifySchema {
  const convert = (parts: object) =>
    Object.fromEntries(Object.entries(parts).map(([name, part]) => [name, toJsonSchema(part)]));
  return {
    ...convert(schema),
    response: convert({ ...(schema.response ?? {}), default: errorSchema }),
    security: auth === 'none' ? [] : [{ [auth]: [] }],
  };
}

/** Validates requests by their routes' schemas, and collects those schemas for `app.swagger()`. */
export async function useSchemas(app: FastifyInstance): Promise<void> {
  app.setValidatorCompiler<z.ZodType>(({ schema, httpPart = 'request' }) => validator(schema, httpPart));
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: { title: 'onecopy', version: '1' },
      components: {
        securitySchemes: {
          bearer: { type: 'http', scheme: 'bearer' },
          basic: { type: 'http', scheme: 'basic', description: 'A database user and password.' },
        },
      },
    },
    transform: ({ schema, url, route }) => ({
      url,
      schema: toOpenApi(schema ?? {}, route.config?.auth ?? 'bearer'),
    }),
  });
}
