import {
  BIND_COMPLETE,
  encodeCommandComplete,
  NO_DATA,
  READY_FOR_QUERY,
} from '../../../shared/wire/backend.js';
import type { Frame } from '../../../shared/wire/frames.js';
import { decodeParse, encodeBind, encodeExecute, encodeParse, SYNC } from '../../../shared/wire/frontend.js';
import { VERSIONS_TABLE } from './entry.js';

/** What a statement of simple-update is to the relay. The writes are named for the row that they yield. */
export type Role = 'begin' | 'commit' | 'account' | 'history' | 'other';

const ROLES: Readonly<Record<string, Role>> = {
  BEGIN: 'begin',
  END: 'commit',
  UPDATE: 'account',
  INSERT: 'history',
};

/** Nothing here reads the old row, but no relay that certifies could do without it. */
const CAPTURES: Partial<Record<Role, string>> = {
  account: `RETURNING pgbench_accounts::text,
    (SELECT prior::text FROM pgbench_accounts prior WHERE prior.aid = pgbench_accounts.aid)`,
  history: 'RETURNING pgbench_history::text',
};

const OWN = { begin: 'BEGIN', record: `INSERT INTO ${VERSIONS_TABLE} VALUES ($1)`, commit: 'COMMIT' };
export const EXECUTE = encodeExecute({ portal: '', maxRows: 0 });

export function bind(statement: string, ...values: string[]): Frame {
  return encodeBind({ portal: '', statement, formats: [], values, resultFormats: [] });
}

export const PREPARE_OWN = Buffer.concat([
  ...Object.entries(OWN).map(([name, sql]) => encodeParse({ name, sql, types: [] })),
  SYNC,
]);

/** It has no Sync, and so goes in front of a client's request. */
export const BEGIN = Buffer.concat([bind('begin'), EXECUTE]);
/** BindComplete and CommandComplete. */
export const REPLIES_TO_BEGIN = 2;

const AFTER_RECORD = Buffer.concat([EXECUTE, bind('commit'), EXECUTE, SYNC]);

export function commitAs(version: number): Buffer {
  return Buffer.concat([bind('record', String(version)), AFTER_RECORD]);
}

export const BEGUN = Buffer.concat([
  BIND_COMPLETE,
  NO_DATA,
  encodeCommandComplete('BEGIN'),
  READY_FOR_QUERY.T,
]);
export const COMMITTED = Buffer.concat([
  BIND_COMPLETE,
  NO_DATA,
  encodeCommandComplete('COMMIT'),
  READY_FOR_QUERY.I,
]);

/** Takes a client's Parse, and makes a write return its row. */
export function rewrite(frame: Frame): { readonly name: string; readonly role: Role; readonly parse: Frame } {
  const { name, sql, types } = decodeParse(frame);
  const role = ROLES[/\w+/.exec(sql)?.[0] ?? ''] ?? 'other';
  const capture = CAPTURES[role];
  const parse = capture ? encodeParse({ name, types, sql: `${sql.replace(/;\s*$/, '')} ${capture}` }) : frame;
  return { name, role, parse };
}
