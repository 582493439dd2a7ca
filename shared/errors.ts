export interface SqlErrorFields {
  readonly detail?: string;
  readonly hint?: string;
  readonly severity?: 'ERROR' | 'FATAL';
}

/** An error meant for a SQL client, worded as PostgreSQL words its own. */
export class SqlError extends Error {
  readonly code: string;
  readonly detail: string | undefined;
  readonly hint: string | undefined;
  readonly severity: 'ERROR' | 'FATAL';

  constructor(code: string, message: string, fields: SqlErrorFields = {}) {
    super(message);
    this.code = code;
    this.detail = fields.detail;
    this.hint = fields.hint;
    this.severity = fields.severity ?? 'ERROR';
  }
}

/** A fault that the operator can mend. The command line prints its message alone, as one line. */
export class OperatorError extends Error {}

/** Assertions stay on in production: a broken invariant must stop the component. */
export function invariant(condition: unknown, broken: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${broken}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
