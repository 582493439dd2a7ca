import type {
  DeleteStmt,
  MergeStmt,
  MergeWhenClause,
  Node,
  RangeVar,
  ReturningClause,
  UpdateStmt,
} from 'libpg-query';
import type { Command, Relation, Trigger } from '../../catalog/model.js';
import { Effect } from '../effects/effect.js';
import type { Write } from '../effects/writes.js';
import { as, contains, each } from '../text/tree.js';
import { readClause } from './conditions.js';
import { readExpression } from './expressions.js';
import type { Findings } from './findings.js';
import { readFromList, readRelation } from './from.js';
import { readInsert } from './insert.js';
import { noteTargetLocks } from './rechecks.js';
import { type Item, type Row, type Scope, sealed, UNKNOWN_ROW, useAll, within } from './scope.js';
import { readTargets, withCtes } from './select.js';

/** Returns the row of its RETURNING. */
export function readModification(found: Findings, node: Node, outer: Scope): Row {
  if ('InsertStmt' in node) return readInsert(found, node.InsertStmt, outer);
  if ('UpdateStmt' in node) return readChange(found, node.UpdateStmt, 'update', outer);
  if ('DeleteStmt' in node) return readChange(found, node.DeleteStmt, 'delete', outer);
  if ('MergeStmt' in node) return readMerge(found, node.MergeStmt, outer);
  found.add(Effect.opaque);
  return UNKNOWN_ROW;
}

export type Columns = Pick<Write, 'assigned' | 'defaulted' | 'alwaysDefaulted'>;

export function addWrite(
  found: Findings,
  target: RangeVar,
  command: Command,
  columns: (of: Relation) => Columns,
): void {
  const { catalog, names } = found.environment;
  const relation = names.relation(target);
  found.effects |= Effect.session;
  if (!relation) {
    found.add(Effect.opaque);
    return;
  }
  // INSERT reaches partitions, but never inheritance children.
  const descends = command === 'insert' ? relation.kind === 'partitioned' : target.inh === true;
  found.write({
    relation,
    reached: descends ? catalog.family(relation) : [relation],
    command,
    ...columns(relation),
  });
}

function readChange(
  found: Findings,
  statement: UpdateStmt & DeleteStmt,
  command: Command,
  outer: Scope,
): Row {
  const { relation = {}, targetList } = statement;
  const base = withCtes(found, statement.withClause, outer);
  const target = readRelation(found, relation, base);
  const others = readFromList(found, statement.fromClause ?? statement.usingClause, base);
  const scope = within(base, [target, ...others]);
  const scans = scope.items.flatMap((item) => item.row.scans);
  readClause(found, statement.whereClause, scope, scans);
  noteTargetLocks(target, relation, scope);
  // Only now: a trigger sees a row once it is locked, and has no say in which rows are.
  noteWatchers(found, target, relation, base, [command]);
  readAssignments(found, targetList, target.row, scope);
  addWrite(found, relation, command, () => assignedColumns(targetList));
  return readReturning(found, statement.returningClause, target, others, base);
}

export function readTarget(
  found: Findings,
  range: RangeVar,
  scope: Scope,
  commands: readonly Command[],
): Item {
  const target = readRelation(found, range, scope);
  noteWatchers(found, target, range, scope, commands);
  return target;
}

function noteWatchers(
  found: Findings,
  target: Item,
  range: RangeVar,
  scope: Scope,
  commands: readonly Command[],
): void {
  const { catalog } = found.environment;
  const relation = scope.names.relation(range);
  // A trigger or a rule sees the whole row, and may decide by it to write nothing.
  const fires = (trigger: Trigger) =>
    relation?.kind === 'partitioned' || trigger.commands.some((command) => commands.includes(command));
  const watched =
    relation && catalog.family(relation).some((table) => table.triggers.some(fires) || table.hasRules);
  if (watched || relation?.view) {
    useAll(target.row);
    for (const scan of target.row.scans) scan.usesAll = true;
  }
}

export function readAssignments(
  found: Findings,
  list: readonly Node[] | undefined,
  target: Row,
  scope: Scope,
): void {
  for (const { name, val, indirection } of each(list, 'ResTarget')) {
    // Setting a column to the value that it has leaves no trace in the writeset, so it counts as a read.
    target.fields.find((field) => field.name === name)?.use();
    // The columns of `(a, b) = ...` each hold the same source.
    if ((as(val, 'MultiAssignRef')?.colno ?? 1) === 1) readExpression(found, val, scope);
    readExpression(found, indirection, scope);
  }
}

export function assignedColumns(list: readonly Node[] | undefined): Columns {
  const targets = each(list, 'ResTarget');
  const names = (some: typeof targets) => some.map(({ name = '' }) => name);
  return {
    assigned: names(targets),
    defaulted: names(targets.filter((target) => contains(target, 'SetToDefault'))),
    alwaysDefaulted: [],
  };
}

/** Here the target's columns hold new values, to which no condition on the old ones carries. */
export function readReturning(
  found: Findings,
  clause: ReturningClause | undefined,
  target: Item,
  others: readonly Item[],
  outer: Scope,
): Row {
  if (!clause) return UNKNOWN_ROW;
  const relation = target.row.scans[0]?.relation;
  const row = {
    ...target.row,
    scans: [],
    fields: target.row.fields.map((field) => ({ ...field, origin: null })),
  };
  const renames = each(clause.options, 'ReturningOption').map((option) => option.value ?? '');
  const versions = [...renames, 'old', 'new'].map((name) => ({ name, schema: null, row }));
  const own = { row, ranges: target.ranges.map((range) => ({ ...range, row })) };

  // OLD and NEW give way to a range of that name at this level, but `*` does not include them.
  const both = within(within(outer, [{ row: { ...row, fields: [] }, ranges: versions }]), [own, ...others]);
  // A generated column's new value comes from other columns' old ones.
  if (relation?.columns.some((column) => column.generated)) useAll(target.row);
  return sealed(readTargets(found, clause.exprs, both, []));
}

function readMerge(found: Findings, statement: MergeStmt, outer: Scope): Row {
  const { relation = {}, sourceRelation } = statement;
  const base = withCtes(found, statement.withClause, outer);
  const target = readTarget(found, relation, base, ['update', 'delete']);
  const sources = readFromList(found, sourceRelation && [sourceRelation], base);
  const clauses = each(statement.mergeWhenClauses, 'MergeWhenClause');
  const has = (kind: MergeWhenClause['matchKind']) => clauses.some((clause) => clause.matchKind === kind);
  // It is an outer join that keeps each side whose unmatched rows have a clause.
  const restricted = [
    ...(has('MERGE_WHEN_NOT_MATCHED_BY_SOURCE') ? [] : [target]),
    ...(has('MERGE_WHEN_NOT_MATCHED_BY_TARGET') ? [] : sources),
  ].flatMap((item) => item.row.scans);
  readClause(found, statement.joinCondition, within(base, [target, ...sources]), restricted);

  for (const { matchKind, commandType, condition, targetList, values } of clauses) {
    const visible = [
      ...(matchKind === 'MERGE_WHEN_NOT_MATCHED_BY_TARGET' ? [] : [target]),
      ...(matchKind === 'MERGE_WHEN_NOT_MATCHED_BY_SOURCE' ? [] : sources),
    ];
    const scope = within(base, visible);
    readExpression(found, [condition, values], scope);
    readAssignments(found, targetList, target.row, scope);
    if (commandType === 'CMD_DELETE') addWrite(found, relation, 'delete', () => assignedColumns([]));
    if (commandType === 'CMD_UPDATE') addWrite(found, relation, 'update', () => assignedColumns(targetList));
    if (commandType === 'CMD_INSERT') addWrite(found, relation, 'insert', anyDefault);
  }
  found.effects |= Effect.session;
  return readReturning(found, statement.returningClause, target, sources, base);
}

export function anyDefault(relation: Relation): Columns {
  return { assigned: null, defaulted: relation.columns.map((column) => column.name), alwaysDefaulted: [] };
}
