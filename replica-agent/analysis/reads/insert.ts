import type { InsertStmt } from 'libpg-query';
import type { Relation } from '../../catalog/model.js';
import { as, each } from '../text/tree.js';
import {
  addWrite,
  assignedColumns,
  type Columns,
  readAssignments,
  readReturning,
  readTarget,
} from './dml.js';
import { readExpression } from './expressions.js';
import type { Findings } from './findings.js';
import { restrictToArbiters } from './on-conflict.js';
import { computed, type Item, itemOf, type Row, type Scope, UNKNOWN_ROW, useAll, within } from './scope.js';
import { readQuery, withCtes } from './select.js';

/** Returns the row of its RETURNING. */
export function readInsert(found: Findings, statement: InsertStmt, outer: Scope): Row {
  const { relation: range = {} } = statement;
  const scope = withCtes(found, statement.withClause, outer);
  const source = statement.selectStmt && readQuery(found, statement.selectStmt, scope);
  if (source) useAll(source);
  readExpression(found, statement.cols, scope);
  addWrite(found, range, 'insert', (relation) => insertedColumns(statement, relation, source));

  const relation = scope.names.relation(range);
  const fields = relation?.columns.map(({ name }) => computed(name));
  const proposed = fields ? { fields, open: false, scans: [] } : UNKNOWN_ROW;
  const updated = readConflict(found, statement, proposed, scope);
  const returned =
    updated ?? itemOf(proposed, range.alias?.aliasname ?? range.relname ?? null, relation?.schema);
  return readReturning(found, statement.returningClause, returned, [], scope);
}

/** Returns the rows that DO UPDATE changes, if there is such a clause. */
function readConflict(found: Findings, statement: InsertStmt, proposed: Row, outer: Scope): Item | null {
  const { onConflictClause: conflict } = statement;
  if (!conflict) return null;
  const updates = conflict.action === 'ONCONFLICT_UPDATE';
  const relation = outer.names.relation(statement.relation ?? {});
  // An index does not reach inheritance children.
  const range = { ...statement.relation, inh: relation?.kind !== 'table' };
  const target = readTarget(found, range, outer, updates ? ['update'] : []);
  for (const scan of target.row.scans) {
    if (scan.relation !== relation) continue;
    restrictToArbiters(found, scan, statement, outer);
    scan.recheck = { kind: updates ? 'takes' : 'meets' };
  }
  if (!updates) return null;
  const scope = within(outer, [target, itemOf(proposed, 'excluded')]);
  readAssignments(found, conflict.targetList, target.row, scope);
  readExpression(found, conflict.whereClause, scope);
  addWrite(found, range, 'update', () => assignedColumns(conflict.targetList));
  return target;
}

function insertedColumns(statement: InsertStmt, relation: Relation, source: Row | undefined): Columns {
  const all = relation.columns.map((column) => column.name);
  const certain = statement.override !== 'OVERRIDING_USER_VALUE' && (statement.cols || !source?.open);
  if (!certain) return { assigned: null, defaulted: all, alwaysDefaulted: [] };
  const listed = statement.cols
    ? each(statement.cols, 'ResTarget').map(({ name = '' }) => name)
    : all.slice(0, source?.fields.length ?? 0);
  const rows = each(as(statement.selectStmt, 'SelectStmt')?.valuesLists, 'List').map(
    ({ items = [] }) => items,
  );
  const defaultsIn = (name: string) =>
    rows.filter((row) => as(row[listed.indexOf(name)], 'SetToDefault')).length;
  const omitted = (name: string) => !listed.includes(name);
  return {
    assigned: null,
    defaulted: all.filter((name) => omitted(name) || defaultsIn(name) > 0),
    alwaysDefaulted: all.filter(
      (name) => omitted(name) || (rows.length > 0 && defaultsIn(name) === rows.length),
    ),
  };
}
