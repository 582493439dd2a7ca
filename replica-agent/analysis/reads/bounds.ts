import type { Node, SortBy } from 'libpg-query';
import { FALSE, type Predicate, TRUE } from '../../../shared/readset.js';
import { as, each, nameOf, strings } from '../text/tree.js';
import type { Bindings } from '../values/bindings.js';
import type { Constant } from '../values/constant.js';
import { Evaluation } from './evaluation.js';
import { fieldOf } from './expressions.js';
import type { Findings } from './findings.js';
import { valueRows } from './on-conflict.js';
import { constantOf } from './operands.js';
import { combine, isNull } from './predicates.js';
import type { Origin, Scan } from './scan.js';
import { hasUnknownNames } from './scope.js';
import { type Block, mixesGroups } from './select.js';

interface Key {
  readonly origin: Origin;
  /** Its place in the result. */
  readonly output: number;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

/** How a result's last row shows that rows of one scan beyond it did not matter (SGSI section VI-C). */
interface ValueBound {
  readonly scan: Scan;
  readonly keys: readonly Key[];
  /** Null when the keys are those of MIN and MAX. */
  readonly limit: Constant | null;
  /** The result has the first rows in that order, and no more than the limit: there is no OFFSET or WITH TIES. */
  readonly exact: boolean;
}

/** ON CONFLICT DO NOTHING that returns all its rows has met none. Unique keys guard that from then on. */
interface InsertBound {
  readonly scan: Scan;
  readonly inserts: number;
}

export type Bound = ValueBound | InsertBound;

export function insertBoundOf(node: Node, found: Findings): Bound | null {
  const insert = as(node, 'InsertStmt');
  const scan = insert && found.arbiterScans.get(insert);
  const inserts = insert?.onConflictClause?.action === 'ONCONFLICT_NOTHING' ? valueRows(insert).length : 0;
  return scan && inserts > 0 ? { scan, inserts } : null;
}

export function boundOf(block: Block): Bound | null {
  const { select, output, hasBarrier } = block;
  if (hasBarrier || output.open || select.valuesLists) return null;
  const limit = constantOf(select.limitCount, block.scope);
  const extremes = extremeKeys(block);
  const keys = extremes ?? (limit ? sortKeys(block) : []);
  const scan = keys[0]?.origin.scan;
  // A row past the bound could still decide whether an outer join adds a row of nulls.
  if (!scan || scan.nullable || !output.scans.includes(scan)) return null;
  const foreign = keys.findIndex((key) => key.origin.scan !== scan);
  if (extremes) return foreign < 0 ? { scan, keys, limit: null, exact: false } : null;
  const exact = !select.limitOffset && select.limitOption === 'LIMIT_OPTION_COUNT';
  return { scan, keys: foreign < 0 ? keys : keys.slice(0, foreign), limit, exact };
}

/**
 * Whether it holds for rows that were sorted first and locked afterwards. One that has moved meanwhile must lie
 * within the bound to be noticed, and only the last is sure to.
 */
export function holdsAfterWait(bound: Bound | null, bindings: Bindings): boolean {
  return bound !== null && 'exact' in bound && bound.exact && bindings.rows === 1;
}

/** Null unless every output is the MIN or MAX of a column over all the rows. */
function extremeKeys({ select, scope }: Block): Key[] | null {
  if (select.groupClause || select.havingClause || select.sortClause || select.distinctClause) return null;
  const keys = each(select.targetList, 'ResTarget').map(({ val }, output) => {
    const call = as(val, 'FuncCall');
    const routine = nameOf(call?.funcname);
    if (call?.args?.length !== 1 || call.agg_filter || call.agg_order) return null;
    const origin = fieldOf(call.args[0], scope)?.origin;
    if (!origin?.column.ordered || (routine.name !== 'min' && routine.name !== 'max')) return null;
    if (!scope.names.isStandardFunction(routine, origin.column.baseType)) return null;
    return { origin, output, descending: routine.name === 'max', nullsFirst: false };
  });
  return keys.length > 0 && keys.every((key) => key !== null) ? keys : null;
}

/** The leading keys of ORDER BY that are ordered columns and appear in the result. */
function sortKeys(block: Block): Key[] {
  if (mixesGroups(block.select)) return [];
  const keys: Key[] = [];
  for (const sort of each(block.select.sortClause, 'SortBy')) {
    const key = sortKey(block, sort);
    if (!key) break;
    keys.push(key);
  }
  return keys;
}

function sortKey(block: Block, { node, sortby_dir, sortby_nulls }: SortBy): Key | null {
  const output = sortby_dir === 'SORTBY_USING' ? -1 : outputOf(block, node);
  const origin = block.output.fields[output]?.origin;
  if (!origin?.column.ordered) return null;
  const descending = sortby_dir === 'SORTBY_DESC';
  const nullsFirst =
    sortby_nulls === 'SORTBY_NULLS_DEFAULT' ? descending : sortby_nulls === 'SORTBY_NULLS_FIRST';
  return { origin, output, descending, nullsFirst };
}

/** A number is a place in the result, and a bare name is first of all an output's. */
function outputOf({ output, scope }: Block, node: Node | undefined): number {
  const place = as(node, 'A_Const');
  if (place) return Number(scope.source?.pin(place)) - 1;
  const path = strings(as(node, 'ColumnRef')?.fields);
  if (path.length === 1) {
    const named = output.fields.findIndex((field) => field.name === path[0]);
    if (named >= 0 || hasUnknownNames(output)) return named;
  }
  const wanted = fieldOf(node, scope)?.origin;
  return output.fields.findIndex(
    ({ origin }) => origin && origin.scan === wanted?.scan && origin.position === wanted.position,
  );
}

/** The rows that still matter, given the result: those that sort no later than its last, ties included. */
export function boundPredicate(bound: Bound, bindings: Bindings): Predicate {
  if ('inserts' in bound) return bindings.rows >= bound.inserts ? FALSE : TRUE;
  const { keys, limit } = bound;
  const count = limit ? Number(bindings.datum(limit)?.text ?? Number.NaN) : 1;
  // A short result means that the scan ran out of rows, so any new one would show.
  if (!(count >= 1 && bindings.rows >= count)) return TRUE;
  const evaluation = new Evaluation(bindings);
  const tests = keys.map(({ origin, output, descending, nullsFirst }) => {
    const last = bindings.lastValue(output, origin.column);
    const { position } = origin;
    if (last?.text === null) {
      return { before: nullsFirst ? [] : [isNull(position, true)], tied: limit ? isNull(position) : null };
    }
    const before = evaluation.compare(origin, descending ? '>' : '<', last);
    return {
      before: nullsFirst ? [before, isNull(position)] : [before],
      tied: evaluation.compare(origin, '=', last),
    };
  });
  if (!limit)
    return combine(
      'or',
      tests.flatMap(({ before, tied }) => (tied ? [...before, tied] : before)),
    );
  return tests.reduceRight<Predicate>(
    (rest, { before, tied }) => combine('or', [...before, combine('and', [tied ?? TRUE, rest])]),
    TRUE,
  );
}
