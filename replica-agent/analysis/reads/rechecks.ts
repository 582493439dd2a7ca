import type { Node, RangeVar, SelectStmt } from 'libpg-query';
import { as, each, strings } from '../text/tree.js';
import type { Recheck, Scan } from './scan.js';
import { findCte, findField, findRange, type Item, type Scope } from './scope.js';

/** Views and rules put other statements in the place of this one. */
function isTable(range: RangeVar, scope: Scope): boolean {
  if (!range.schemaname && findCte(scope, range.relname ?? '')) return false;
  const relation = scope.names.relation(range);
  return (relation?.kind === 'table' || relation?.kind === 'partitioned') && !relation.hasRules;
}

function joinsTables(node: Node | undefined, scope: Scope): boolean {
  const [range, join] = [as(node, 'RangeVar'), as(node, 'JoinExpr')];
  if (range) return isTable(range, scope);
  return join !== undefined && joinsTables(join.larg, scope) && joinsTables(join.rarg, scope);
}

/** For an UPDATE or a DELETE whose WHERE has just been read. */
export function noteTargetLocks(target: Item, range: RangeVar, scope: Scope): void {
  if (!isTable(range, scope)) return;
  for (const scan of target.row.scans) scan.recheck = { kind: 'locks', chosenBy: scan.usedSoFar() };
}

/** For a SELECT whose WHERE has just been read. Marks the scans that skip locked rows, and returns those that wait. */
export function noteBlockLocks(select: SelectStmt, scope: Scope): Map<Scan, Recheck> {
  const waits = new Map<Scan, Recheck>();
  const [clause, another] = each(select.lockingClause, 'LockingClause');
  if (!clause || another || clause.strength === 'LCS_FORKEYSHARE') return waits;
  if (!select.fromClause?.every((node) => joinsTables(node, scope))) return waits;
  const named = each(clause.lockedRels, 'RangeVar').map(({ relname = '' }) => findRange(scope, [relname]));
  for (const scan of (named.length > 0 ? named : scope.items).flatMap((item) => item?.row.scans ?? [])) {
    const [used, sorted] = [scan.usedSoFar(), sortColumns(select, scan, scope)];
    const chosenBy = used === 'all' || sorted === 'all' ? 'all' : [...used, ...sorted];
    if (clause.waitPolicy === 'LockWaitSkip') scan.recheck = { kind: 'takes' };
    else waits.set(scan, { kind: 'locks', chosenBy });
  }
  return waits;
}

/** Rows are sorted before they are locked, so one whose sort key has changed comes out of order. */
function sortColumns({ sortClause, targetList }: SelectStmt, scan: Scan, scope: Scope): number[] | 'all' {
  const aliases = each(targetList, 'ResTarget').map(({ name }) => name);
  const positions: number[] = [];
  for (const { node } of each(sortClause, 'SortBy')) {
    const path = strings(as(node, 'ColumnRef')?.fields);
    const origin = path.length > 0 ? findField(scope, path)?.origin : null;
    if (!origin || (path.length === 1 && aliases.includes(path[0]))) return 'all';
    if (origin.scan === scan) positions.push(origin.position);
  }
  return positions;
}
