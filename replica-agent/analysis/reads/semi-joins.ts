import type { Node } from 'libpg-query';
import { EQUALS } from '../names.js';
import { as, strings } from '../text/tree.js';
import { comparesAlike } from './comparisons.js';
import { equate } from './conditions.js';
import { fieldOf } from './expressions.js';
import type { Findings } from './findings.js';
import { originOf } from './operands.js';
import type { Origin, Scan } from './scan.js';
import { type Scope, useAll } from './scope.js';
import { readQuery } from './select.js';

/**
 * Reads a conjunct that says a column is among the values of a subquery, where a null is as good as
 * no match. Returns false, having recorded nothing, if it is anything else.
 */
export function readSemiJoin(
  found: Findings,
  clause: Node,
  scope: Scope,
  restricted: readonly Scan[],
): boolean {
  const link = as(clause, 'SubLink');
  if (link?.subLinkType === 'ANY_SUBLINK' && !link.operName) {
    const column = originOf(link.testexpr, scope);
    if (column) readAmong(found, column, link.subselect, scope, restricted, true);
    return column !== null;
  }
  const { kind, name, lexpr, rexpr } = as(clause, 'A_Expr') ?? {};
  if (kind !== 'AEXPR_OP' || strings(name).join() !== EQUALS.name) return false;
  for (const [near, far] of [
    [lexpr, rexpr],
    [rexpr, lexpr],
  ]) {
    const column = originOf(near, scope);
    const [scalar, drawnFrom] = [as(far, 'SubLink'), fieldOf(far, scope)?.drawnFrom];
    if (column && scalar?.subLinkType === 'EXPR_SUBLINK')
      readAmong(found, column, scalar.subselect, scope, restricted, false);
    else if (column && drawnFrom) pair(found, column, drawnFrom, scope, restricted);
    else continue;
    return true;
  }
  return false;
}

/** `joins` is false for a scalar subquery, which fails on a second row whether or not that one matches. */
function readAmong(
  found: Findings,
  column: Origin,
  query: Node | undefined,
  scope: Scope,
  restricted: readonly Scan[],
  joins: boolean,
): void {
  const row = readQuery(found, query, scope);
  useAll(row);
  const field = row.open ? undefined : row.fields[0];
  const inner = field?.origin ?? field?.drawnFrom ?? null;
  if (pair(found, column, inner, scope, restricted) && joins && field?.origin) {
    equate(found, [column, field.origin], [...restricted, field.origin.scan]);
  }
}

/** Records that `column` must equal some value of `other`. Returns whether that is the standard equality. */
function pair(
  found: Findings,
  column: Origin,
  other: Origin | null,
  { names }: Scope,
  restricted: readonly Scan[],
): boolean {
  const { scan, position } = column;
  scan.use(position);
  if (!other || !comparesAlike(column, other) || !names.isStandardOperator(EQUALS, column.column.baseType)) {
    found.add(names.ofOperator(EQUALS));
    return false;
  }
  // Rows of one table with the same unique key are the same row, as when a worker claims a job.
  const { identity, identityImmediate } = scan.relation;
  const unique =
    identityImmediate && identity?.length === 1 && identity[0] === position && other.position === position;
  const sameTable = [scan, other.scan].every(
    ({ relation, stores }) => relation === scan.relation && stores.length === 1 && stores[0] === relation,
  );
  if (unique && sameTable && restricted.includes(scan)) scan.twins.push(other.scan);
  return true;
}
