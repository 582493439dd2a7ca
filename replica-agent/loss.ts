import { SqlError } from '../shared/errors.js';
import { isRelation, type TableName, type Version } from '../shared/writeset.js';

const HINT = 'Run the transaction again.';

/** The transaction lost a race and wrote nothing. Running it again may win. */
export class Loss extends SqlError {
  readonly table: TableName | null;
  readonly winner: Version | null;

  constructor(message: string, detail: string, table: TableName | null, winner: Version | null) {
    super('40001', message, { detail, hint: HINT });
    this.table = table;
    this.winner = winner;
  }
}

const CONCURRENT_UPDATE = 'could not serialize access due to concurrent update';

export function lostTo(table: TableName, winner: Version): Loss {
  const detail = !isRelation(table)
    ? `Version ${winner} changed the schema while this transaction ran.`
    : `Version ${winner} changed ${table} where this transaction read or wrote it.`;
  return new Loss(CONCURRENT_UPDATE, detail, table, winner);
}

export function evictedBy(table: TableName | null, winner: Version | null): Loss {
  const who = winner === null ? 'A transaction with priority' : `Version ${winner}`;
  const detail = `${who} needed a lock that this transaction held${table === null ? '' : `, to change ${table}`}.`;
  return new Loss(CONCURRENT_UPDATE, detail, table, winner);
}

export function tooOld(horizon: Version): Loss {
  const detail = `The certifier has forgotten the changes up to version ${horizon}.`;
  return new Loss('could not serialize access because the snapshot is too old', detail, null, null);
}

export function calledOff(): Loss {
  return new Loss(
    'the commit was called off',
    'Its outcome was asked for before it was certified.',
    null,
    null,
  );
}
