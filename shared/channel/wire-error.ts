import { messageOf, OperatorError, SqlError, type SqlErrorFields } from '../errors.js';
import { BehindLog, NoWitness } from '../links/certifier-link.js';

/** An error in transit. Callers tell errors apart by class, so the class travels too. */
export type WireError =
  | { readonly kind: 'sql'; readonly message: string; readonly code: string; readonly fields: SqlErrorFields }
  | { readonly kind: 'operator' | 'behind-log' | 'no-witness' | 'other'; readonly message: string };

export function encodeError(error: unknown): WireError {
  const message = messageOf(error);
  if (error instanceof NoWitness) return { kind: 'no-witness', message };
  if (error instanceof SqlError) return { kind: 'sql', message, code: error.code, fields: { ...error } };
  if (error instanceof BehindLog) return { kind: 'behind-log', message };
  return { kind: error instanceof OperatorError ? 'operator' : 'other', message };
}

export function decodeError(error: WireError): Error {
  switch (error.kind) {
    case 'sql':
      return new SqlError(error.code, error.message, error.fields);
    case 'behind-log':
      return new BehindLog(error.message);
    case 'no-witness':
      return new NoWitness();
    case 'operator':
      return new OperatorError(error.message);
    default:
      return new Error(error.message);
  }
}
