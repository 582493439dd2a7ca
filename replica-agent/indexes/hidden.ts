import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { decodeReport } from '../../shared/wire/backend.js';
import type { TableName } from '../../shared/writeset.js';
import { BackendError } from '../backend/connection.js';
import type { Relation } from '../catalog/model.js';

/** The name of an index until the log has adopted it. REINDEX CONCURRENTLY adds to it. */
export const HIDDEN_NAME = /onecopy_build_[0-9a-f]{16}(_cc(new|old)[0-9]*)?/;

/** The same as a condition on `relname`. */
export const IS_HIDDEN = `relname ~ '^${HIDDEN_NAME.source}$'`;

export function newHiddenName(): string {
  return `onecopy_build_${randomBytes(8).toString('hex')}`;
}

/** A name for the empty table on which an index of this one is defined. No user can guess it. */
export function newStandIn({ schema }: Relation): string {
  return `${pg.escapeIdentifier(schema)}.onecopy_stand_in_${randomBytes(8).toString('hex')}`;
}

/** If DDL has failed because a table has a hidden index: that table, or '' if the command has dropped it. */
export function tableInTheWay(error: unknown): TableName | null {
  if (!(error instanceof BackendError) || error.code !== 'OC003') return null;
  const { W: context = '', t: table = '' } = decodeReport(error.frame);
  // Users' code can raise any SQLSTATE.
  return /^.*pg_onecopy\.meet_hidden_index/.test(context) ? table : null;
}
