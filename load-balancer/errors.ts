import { SqlError } from '../shared/errors.js';

export const SERIALIZATION_FAILURE = '40001';
export const TOO_MANY_CONNECTIONS = '53300';

export function asFatal({ code, message, detail, hint }: SqlError): SqlError {
  return new SqlError(code, message, { detail, hint, severity: 'FATAL' });
}

export function shuttingDown(): SqlError {
  return new SqlError('57P01', 'terminating connection due to administrator command', {
    detail: 'The balancer is shutting down.',
    severity: 'FATAL',
  });
}

export function internalFault(): SqlError {
  return new SqlError('XX000', 'terminating connection due to a fault in the balancer', {
    hint: "The balancer's log has the cause.",
    severity: 'FATAL',
  });
}

export function canceled(): SqlError {
  return new SqlError('57014', 'canceling statement due to user request');
}

export function noReplica(): SqlError {
  return new SqlError('57P03', 'no replica can serve now', {
    hint: 'Try again shortly. "onecopy status" shows the state of each replica.',
  });
}

export function lostWithReplica(): SqlError {
  return new SqlError(SERIALIZATION_FAILURE, 'could not serialize access due to the loss of a replica', {
    detail: 'The replica that ran this transaction went away. Nothing was written.',
    hint: 'Run the transaction again.',
  });
}

export function outdatedByMove(): SqlError {
  return new SqlError(SERIALIZATION_FAILURE, 'could not serialize access due to concurrent update', {
    detail: 'The transaction moved to the home to write, and what it had read was no longer the same.',
    hint: 'Run the transaction again.',
  });
}

export function boundStateLost(): SqlError {
  return new SqlError('08006', 'terminating connection because its replica went away', {
    detail: 'It had temporary tables, held cursors or advisory locks, which cannot move to another replica.',
    hint: 'Connect again.',
    severity: 'FATAL',
  });
}

export function cannotMove(cause: SqlError): SqlError {
  return new SqlError(cause.code, 'terminating connection because it could not move to another replica', {
    detail: cause.message,
    hint: 'Connect again.',
    severity: 'FATAL',
  });
}

export function outcomeUnknown(id: string): SqlError {
  return new SqlError('08007', 'the outcome of the commit is unknown', {
    detail: `Transaction ${id} may or may not have committed.`,
    hint: `Ask GET /v1/transactions/${id} before running it again.`,
  });
}

/** `id` names the last transaction of the request that is known to have committed. */
export function cutShort(id: string | null): SqlError {
  const done = id === null ? 'A part of the request has taken effect' : `Transaction ${id} committed`;
  return new SqlError('08007', 'the replica went away before the end of the request', {
    detail: `${done}, and what follows it in the request did not.`,
    hint: 'Do not run the whole request again.',
  });
}
