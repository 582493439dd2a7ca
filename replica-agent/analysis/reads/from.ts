import type { JoinExpr, Node, RangeFunction, RangeVar } from 'libpg-query';
import type { Relation } from '../../catalog/model.js';
import { Effect, union } from '../effects/effect.js';
import { EQUALS } from '../names.js';
import { forServer } from '../text/keywords.js';
import { parse } from '../text/parser.js';
import { as, nameOf, strings } from '../text/tree.js';
import { comparesAlike } from './comparisons.js';
import { equate, readClause } from './conditions.js';
import { readExpression } from './expressions.js';
import type { Findings } from './findings.js';
import type { Scan } from './scan.js';
import {
  aliased,
  type Field,
  findCte,
  hasUnknownNames,
  type Item,
  itemOf,
  type Row,
  renamed,
  rootScope,
  rowOf,
  type Scope,
  sealed,
  UNKNOWN_ROW,
  useAll,
  within,
} from './scope.js';
import { readQuery } from './select.js';

export function readFromList(found: Findings, list: readonly Node[] = [], scope: Scope): Item[] {
  const items: Item[] = [];
  for (const node of list) items.push(readItem(found, node, scope, items));
  return items;
}

/** `earlier` are the members to its left, which only LATERAL and functions can see. */
function readItem(found: Findings, node: Node | undefined, scope: Scope, earlier: readonly Item[]): Item {
  if (!node) return itemOf(UNKNOWN_ROW, null);
  if ('RangeVar' in node) return readRange(found, node.RangeVar, scope);
  if ('JoinExpr' in node) return readJoin(found, node.JoinExpr, scope, earlier);
  const lateral = within(scope, [...earlier]);
  if ('RangeSubselect' in node) {
    const { subquery, alias = {} } = node.RangeSubselect;
    return aliased(readQuery(found, subquery, node.RangeSubselect.lateral ? lateral : scope), alias);
  }
  if ('RangeTableSample' in node) {
    const { relation, method, ...rest } = node.RangeTableSample;
    readExpression(found, rest, lateral);
    found.add(scope.names.effectsOfNode('FuncCall', { funcname: method }));
    // Which rows are drawn depends on where all the others lie.
    const item = readItem(found, relation, scope, earlier);
    for (const scan of item.row.scans) scan.usesAll = true;
    const row = sealed(item.row);
    return { row, ranges: item.ranges.map((range) => ({ ...range, row })) };
  }
  readExpression(found, node, lateral);
  const { alias, functions } = Object.values(node)[0] as RangeFunction;
  const call = as(as(functions?.[0], 'List')?.items?.[0], 'FuncCall');
  return alias ? aliased(UNKNOWN_ROW, alias) : itemOf(UNKNOWN_ROW, call ? nameOf(call.funcname).name : null);
}

function readRange(found: Findings, range: RangeVar, scope: Scope): Item {
  const cte = range.schemaname ? undefined : findCte(scope, range.relname ?? '');
  if (!cte) return readRelation(found, range, scope);
  return range.alias ? aliased(cte(), range.alias) : itemOf(cte(), range.relname ?? null);
}

/** A name that cannot be a CTE's. */
export function readRelation(found: Findings, range: RangeVar, scope: Scope): Item {
  const relation = scope.names.relation(range);
  const system = scope.names.systemSchemaOf(range);
  // As in PostgreSQL's own SERIALIZABLE, a read of the system catalogs conflicts with nothing. Large objects are data.
  const inert = system && !range.relname?.startsWith('pg_largeobject');
  if (!relation) found.add(inert ? Effect.local : Effect.opaque);
  else if (relation.kind === 'sequence') found.add(Effect.local);
  const row = relation ? rowOfRelation(found, relation, range.inh === true) : UNKNOWN_ROW;
  if (range.alias) return aliased(row, range.alias);
  return itemOf(row, range.relname ?? null, relation?.schema ?? system ?? range.schemaname ?? null);
}

function rowOfRelation(found: Findings, relation: Relation, inherits: boolean): Row {
  const { catalog, code, viewNames } = found.environment;
  if (!relation.view) {
    const virtual = relation.columns.flatMap(
      (column) => (column.generated === 'virtual' && column.default) || [],
    );
    found.add(union(virtual, (expression) => code.ofCode(expression)));
    return rowOf(found.scan(relation, inherits));
  }
  found.expand();
  found.depends.add(relation.name);
  found.add(code.ofCode(relation.view.code, true));
  const { text } = relation.view;
  const parsed = text === null ? 'too-complex' : parse(forServer(text, catalog.serverVersion), true);
  if (typeof parsed === 'string') {
    found.add(Effect.opaque);
    return UNKNOWN_ROW;
  }
  const row = readQuery(found, parsed[0], rootScope(viewNames, null));
  return renamed(
    row,
    relation.columns.map((column) => column.name),
  );
}

function readJoin(found: Findings, join: JoinExpr, scope: Scope, earlier: readonly Item[]): Item {
  const left = readItem(found, join.larg, scope, earlier);
  const right = readItem(found, join.rarg, scope, [...earlier, left]);
  const keepsLeft = join.jointype === 'JOIN_LEFT' || join.jointype === 'JOIN_FULL';
  const keepsRight = join.jointype === 'JOIN_RIGHT' || join.jointype === 'JOIN_FULL';
  // A side that an outer join keeps shows its rows whether or not they pass the condition.
  const restricted = [...(keepsLeft ? [] : left.row.scans), ...(keepsRight ? [] : right.row.scans)];
  readClause(found, join.quals, within(scope, [left, right]), restricted);

  const shared = sharedNames(join, left.row, right.row);
  if (!shared) {
    useAll(left.row);
    useAll(right.row);
    found.add(scope.names.ofOperator(EQUALS));
  }
  const merged = (shared ?? []).map((name) => {
    const [a, b] = [left.row, right.row].map((row) => row.fields.find((field) => field.name === name));
    const alike = joinOn(found, a, b, scope, restricted);
    const origin = alike && !(keepsLeft && keepsRight) ? (keepsRight ? b : a)?.origin : null;
    return { name, origin: origin ?? null, use() {} };
  });
  for (const scan of [...(keepsRight ? left.row.scans : []), ...(keepsLeft ? right.row.scans : [])]) {
    scan.nullable = true;
  }

  const scans = [...left.row.scans, ...right.row.scans];
  const rest = [...left.row.fields, ...right.row.fields].filter(({ name }) => !shared?.includes(name ?? ''));
  // A shared column that one side has under a name unknown to us would shift the places of the rest.
  const open =
    left.row.open || right.row.open || (shared?.length !== 0 && rest.some(({ name }) => name === null));
  const row = { fields: [...merged, ...rest], open, scans };
  const whole = shared ? row : { ...sealed(row), open: true, scans };
  if (join.alias) return aliased(whole, join.alias);
  const using =
    join.join_using_alias && aliased({ fields: merged, open: false, scans: [] }, join.join_using_alias);
  return { row: whole, ranges: [...left.ranges, ...right.ranges, ...(using?.ranges ?? [])] };
}

/** The columns of USING or NATURAL; null when we cannot tell them. */
function sharedNames(join: JoinExpr, left: Row, right: Row): string[] | null {
  if (!join.isNatural) return strings(join.usingClause);
  if (hasUnknownNames(left) || hasUnknownNames(right)) return null;
  return left.fields.flatMap(({ name }) =>
    right.fields.some((field) => field.name === name) ? (name ?? []) : [],
  );
}

/** Returns whether the two compare as the certifier would compare them. */
function joinOn(
  found: Findings,
  left: Field | undefined,
  right: Field | undefined,
  { names }: Scope,
  restricted: readonly Scan[],
): boolean {
  left?.use();
  right?.use();
  const [a, b] = [left?.origin, right?.origin];
  if (a && b && comparesAlike(a, b) && names.isStandardOperator(EQUALS, a.column.baseType)) {
    equate(found, [a, b], restricted);
    // The merged column takes its collation from both sides.
    return a.column.ordered === b.column.ordered;
  }
  found.add(names.ofOperator(EQUALS));
  return false;
}
