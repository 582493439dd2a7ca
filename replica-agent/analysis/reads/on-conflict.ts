import type { InferClause, InsertStmt, Node } from 'libpg-query';
import { MAX_PREDICATE_VALUES } from '../../../shared/readset.js';
import type { Arbiter, Relation } from '../../catalog/model.js';
import { as, each } from '../text/tree.js';
import type { Findings } from './findings.js';
import { constantOf } from './operands.js';
import { type Condition, type Scan, UNKNOWN } from './scan.js';
import type { Scope } from './scope.js';
import { expands } from './select.js';

/** None when VALUES has a further clause: it may then drop rows, and settles its types by itself. */
export function valueRows(statement: InsertStmt): Node[][] {
  const { valuesLists, op, limitOption, ...clauses } = as(statement.selectStmt, 'SelectStmt') ?? {};
  return each(Object.keys(clauses).length === 0 ? valuesLists : [], 'List').map(({ items = [] }) => items);
}

/** Restricts the target's scan to the rows that the new ones can meet in an index. */
export function restrictToArbiters(found: Findings, scan: Scan, statement: InsertStmt, scope: Scope): void {
  const { relation } = scan;
  found.arbiterScans.set(statement, scan);
  const infer = statement.onConflictClause?.infer;
  // With no index named, a partition's own indexes count too.
  if (!infer && relation.kind === 'partitioned') {
    scan.usesAll = true;
    return;
  }
  const arbiters = relation.arbiters.filter((arbiter) => !infer || mayBeInferred(arbiter, infer, relation));
  for (const arbiter of arbiters) for (const position of arbiter.uses) scan.use(position);

  const rows = valueRows(statement);
  const targets = each(statement.cols, 'ResTarget');
  const listed = statement.cols ? targets.map(({ name }) => name) : relation.columns.map(({ name }) => name);
  const shifts = rows.some((row) => row.some(expands));
  const overrides = statement.override === 'OVERRIDING_USER_VALUE';
  if (rows.length === 0 || rows.length > MAX_PREDICATE_VALUES || shifts || overrides) return;

  const equals = (row: readonly Node[], position: number, { nullsDistinct }: Arbiter): Condition => {
    const origin = scan.origin(position);
    const value = origin && constantOf(row[listed.indexOf(origin.column.name)], scope);
    if (
      !value ||
      scan.stores.some((store) => found.consequences.mayOverride(store, 'insert', origin.column))
    ) {
      return UNKNOWN;
    }
    const stored: Condition = { kind: 'stored', origin, value };
    return nullsDistinct ? stored : { kind: 'or', terms: [stored, { kind: 'null', origin, negated: false }] };
  };
  const collisions = arbiters.flatMap((arbiter) =>
    rows.map(
      (row): Condition => ({ kind: 'and', terms: arbiter.equal.map((at) => equals(row, at, arbiter)) }),
    ),
  );
  scan.restrict({ kind: 'or', terms: collisions });
}

function mayBeInferred(arbiter: Arbiter, infer: InferClause, relation: Relation): boolean {
  // A constraint's index has the constraint's name.
  if (infer.conname !== undefined) return arbiter.name === infer.conname;
  const elements = each(infer.indexElems, 'IndexElem');
  if (elements.some((element) => element.name === undefined)) return true;
  const wanted = new Set(elements.map((element) => element.name));
  const names = new Set(arbiter.keys.map((position) => relation.columns[position ?? -1]?.name));
  return names.size === wanted.size && [...names].every((name) => wanted.has(name));
}
