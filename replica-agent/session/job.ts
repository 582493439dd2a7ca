import { decodeDataRow } from '../../shared/wire/backend.js';
import type { Execution, Parameters, Rewrite, Statement } from '../analysis/plan.js';
import { insertedBefore } from '../analysis/statements/own-objects.js';
import { runningOnce, scrolling } from '../analysis/statements/substitutes.js';
import { unmarked } from '../backend/calls.js';
import { type Effects, NO_CODE, UNSEEN_CODE } from '../capture/observer.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Forwarding } from './forward.js';
import type { Relay } from './relay.js';
import { importedBy, importSql } from './snapshot-import.js';
import type { Analysed, Portal, Prepared } from './statements.js';
import type { Unit } from './units.js';

/** A unit with its names looked up. It has a prepared statement, a portal, or both. */
export interface Job {
  readonly unit: Unit;
  readonly prepared: Prepared | null;
  /** The portal that an earlier unit bound. */
  readonly portal: Portal | null;
  statement: Analysed;
}

const NONE: readonly never[] = [];

export function forwardingOf(job: Job, rewrite: Rewrite | null, tx: Transaction | null): Forwarding {
  const { unit, prepared, statement } = job;
  const { plan } = statement;
  let sql = unmarked(prepared?.sql ?? '');
  const imported = importedBy(plan);
  if (imported !== null) sql = importSql(imported);
  else if (rewrite) sql = prepared?.rewritten(rewrite, statement as Statement) ?? '';
  else if (plan.kind === 'query' && plan.substitute && !(plan.ddl?.concurrently && tx?.explicit)) {
    sql = unmarked(plan.substitute(statement as Statement));
  }
  // A block may go on to write, and its commit then runs the cursor to its end and back: see try_cursors.
  if (plan.kind === 'query' && plan.declares?.hold && tx) {
    // A stable query is left as it is, so that WHERE CURRENT OF can use the cursor.
    if (plan.sequences !== 'none' || tx.explicit || !unit.last)
      sql = scrolling(plan.stable ? sql : runningOnce(sql));
  }
  const binary = plan.kind === 'cursor' && tx?.traces.cursor(plan.cursor ?? '')?.binary === true;
  return { unit, prepared, sql, rewrite, binary, needsTypes: tx !== null || Boolean(prepared?.name) };
}

/** A portal that is left open, or read a few rows at a time, might never show us all of its images. */
export function rewriteFor({ unit, statement: { plan }, prepared }: Job, tx: Transaction): Rewrite | null {
  if (!prepared || plan.kind !== 'query' || typeof plan.capture !== 'object') return null;
  if (unit.bind && (!unit.execute || (unit.execute.maxRows > 0 && plan.capture.returning))) return null;
  // After a wait, PostgreSQL updates a newer row than the statement's snapshot has.
  return tx.perStatement && plan.capture.looksUpOld ? null : plan.capture;
}

export function effectsOf({ statement: { plan }, unit }: Job, tx: Transaction): Effects {
  if (plan.kind === 'query') return plan;
  if (plan.kind !== 'cursor' || plan.closes || !(unit.execute || unit.simple)) return NO_CODE;
  // A cursor that we did not see declared was opened by a function.
  return (tx.traces.cursor(plan.cursor ?? '')?.opaque ?? true) ? UNSEEN_CODE : NO_CODE;
}

export function executionOf(
  { unit, prepared, portal, statement }: Job,
  relay: Relay | null,
  locking?: Execution['locking'],
): Execution {
  const bound = unit.bind?.message ?? portal;
  const parameters: Parameters = {
    types: (prepared ?? portal?.prepared)?.resolvedTypes ?? NONE,
    formats: bound?.formats ?? NONE,
    values: bound?.values ?? NONE,
  };
  const last = relay?.lastRow ? decodeDataRow(relay.lastRow) : null;
  const result = relay?.completed ? { rows: relay.rows, last, formats: bound?.resultFormats ?? NONE } : null;
  return { statement: statement as Statement, parameters, result, locking };
}

/** What to add to a position in the text that the backend got, to find it in the client's. */
export type Shift = number | ((position: number) => number);

export function shiftOf({ prepared, statement }: Job, { sql }: Forwarding): Shift {
  if (sql === prepared?.sql) return prepared.offset;
  const start = sql.indexOf(statement.sql);
  return start >= 0
    ? statement.offset - start
    : (position) => statement.offset - insertedBefore(sql, position);
}
