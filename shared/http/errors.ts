import { z } from 'zod';
import { OperatorError, SqlError } from '../errors.js';

/** What an error may say besides its code and message. */
export interface HttpErrorFields {
  readonly detail?: string;
  readonly hint?: string;
  readonly [field: string]: unknown;
}

/** An error meant for an HTTP client. `code` is a snake_case word, or a SQLSTATE when SQL failed. */
export class HttpError extends Error {
  readonly status: number;
  readonly code: string;
  readonly fields: HttpErrorFields;

  constructor(status: number, code: string, message: string, fields: HttpErrorFields = {}) {
    super(message);
    this.status = status;
    this.code = code;
    this.fields = fields;
  }

  get body(): { readonly error: HttpErrorFields } {
    return { error: { code: this.code, message: this.message, ...this.fields } };
  }
}

export const errorSchema = z.object({
  error: z.looseObject({
    code: z.string().describe('A snake_case word, or a SQLSTATE when SQL failed.'),
    message: z.string(),
    detail: z.string().optional(),
    hint: z.string().optional(),
  }),
});

export function invalidRequest(message: string, hint?: string): HttpError {
  return new HttpError(400, 'invalid_request', message, { hint });
}

const STATUS_OF_SQLSTATE = new Map([
  ['40001', 409],
  ['54000', 413],
  ['57P03', 503],
  ['08007', 504],
]);

/** Null for a fault of ours, whose text is for the log and not for the client. */
export function toHttpError(error: unknown): HttpError | null {
  if (error instanceof HttpError) return error;
  if (error instanceof OperatorError) return new HttpError(409, 'refused', error.message);
  if (error instanceof SqlError) {
    const { code, message, detail, hint } = error;
    return new HttpError(STATUS_OF_SQLSTATE.get(code) ?? 400, code, message, { detail, hint });
  }
  if (!(error instanceof Error) || !('statusCode' in error) || typeof error.statusCode !== 'number')
    return null;
  // Fastify's own refusals carry their status.
  return error.statusCode < 500 ? new HttpError(error.statusCode, 'invalid_request', error.message) : null;
}
