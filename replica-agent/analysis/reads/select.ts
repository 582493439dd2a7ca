import type { CommonTableExpr, LockingClause, Node, SelectStmt, WithClause } from 'libpg-query';
import { Effect } from '../effects/effect.js';
import { as, each, nameOf, strings } from '../text/tree.js';
import { readClause } from './conditions.js';
import { readModification } from './dml.js';
import { fieldOf, isStar, readExpression } from './expressions.js';
import type { Findings } from './findings.js';
import { readFromList } from './from.js';
import { constantsOf, standingAlone } from './operands.js';
import { noteBlockLocks } from './rechecks.js';
import type { Recheck, Scan } from './scan.js';
import {
  computed,
  type Field,
  findRange,
  limited,
  type Row,
  renamed,
  type Scope,
  sealed,
  UNKNOWN_ROW,
  useAll,
  within,
} from './scope.js';

/** A SELECT without set operations, as it is before it groups, sorts and limits. */
export interface Block {
  readonly select: SelectStmt;
  readonly scope: Scope;
  readonly output: Row;
  /** Whether a window function or a call with an effect sees rows that the result may not show. */
  readonly hasBarrier: boolean;
  /** What holds of the scans that it locks, if no outer query has a say in their rows. */
  readonly waits: ReadonlyMap<Scan, Recheck>;
}

/** A CTE is analysed anew for this many references, each under its own conditions; later ones share one. */
const MAX_INLINED_REFERENCES = 2;

/** Reads a whole statement, and returns its block if it is a single one. */
export function readOutermost(found: Findings, node: Node, scope: Scope): Block | null {
  const select = as(node, 'SelectStmt');
  const block = select && !select.larg ? readBlock(found, select, scope) : null;
  for (const [scan, recheck] of block?.waits ?? []) scan.recheck = recheck;
  useAll(block ? block.output : readQuery(found, node, scope));
  return block;
}

/** Returns the query's row. The caller records the use of its fields. */
export function readQuery(found: Findings, node: Node | undefined, scope: Scope): Row {
  const select = as(node, 'SelectStmt');
  if (select) return readSelect(found, select, scope);
  return node ? readModification(found, node, scope) : UNKNOWN_ROW;
}

function readSelect(found: Findings, select: SelectStmt, outer: Scope): Row {
  if (select.larg && select.rarg) {
    const scope = withCtes(found, select.withClause, outer);
    const row = sealed(readSelect(found, select.larg, scope));
    useAll(readSelect(found, select.rarg, scope));
    readExpression(found, [select.sortClause, select.limitCount, select.limitOffset], scope);
    return row;
  }
  const { output, hasBarrier } = readBlock(found, select, outer);
  if (hasBarrier || mixesGroups(select)) return sealed(output);
  if (select.limitCount || select.limitOffset) return limited(output);
  // These clauses can use an output column without naming a table's. A plain column that survives
  // grouping is the same throughout its group, so a condition on it may still pass.
  if (select.sortClause || select.groupClause || select.distinctClause) useAll(output);
  return output;
}

/** Whether rows with one value in an output column can shape result rows that have another. */
export function mixesGroups({ groupClause, distinctClause }: SelectStmt): boolean {
  const distinctOn = distinctClause?.some((node) => Object.keys(node).length > 0) ?? false;
  return distinctOn || each(groupClause, 'GroupingSet').length > 0;
}

export function readBlock(found: Findings, select: SelectStmt, outer: Scope): Block {
  const base = withCtes(found, select.withClause, outer);
  const firstScan = found.scans.length;
  const items = readFromList(found, select.fromClause, base);
  const fromScans = found.scans.slice(firstScan);
  const scope = within(base, items);
  const scans = items.flatMap((item) => item.row.scans);
  readClause(found, select.whereClause, scope, scans);
  for (const clause of each(select.lockingClause, 'LockingClause')) lock(found, clause, scope, fromScans);
  const waits = noteBlockLocks(select, scope);

  const barriers = found.barriers;
  const output = select.valuesLists
    ? valuesRow(select.valuesLists, scope)
    : readTargets(found, select.targetList, scope, scans);
  const { withClause, fromClause, whereClause, targetList, lockingClause, intoClause, ...rest } = select;
  readExpression(found, rest, scope);
  return { select, scope, output, hasBarrier: found.barriers > barriers, waits };
}

function valuesRow(lists: readonly Node[], scope: Scope): Row {
  const rows = each(lists, 'List').map(({ items = [] }) => items);
  // `t.*` in a list stands for several columns.
  if (rows.some((row) => row.some(expands))) return UNKNOWN_ROW;
  const fields = (rows[0] ?? []).map((_, at) =>
    written(
      `column${at + 1}`,
      rows.flatMap((row) => row[at] ?? []),
      scope,
    ),
  );
  return { fields, open: false, scans: [] };
}

function written(name: string | null, values: readonly Node[], scope: Scope): Field {
  return { ...computed(name), constants: constantsOf(values, scope)?.map(standingAlone) ?? null };
}

export function expands(node: Node | undefined): boolean {
  const last = (as(node, 'ColumnRef')?.fields ?? as(node, 'A_Indirection')?.indirection)?.at(-1);
  return as(last, 'A_Star') !== undefined;
}

/** Plain columns pass through, to be recorded only if an outer query uses them. */
export function readTargets(
  found: Findings,
  targets: readonly Node[] = [],
  scope: Scope,
  scans: readonly Scan[],
): Row {
  const fields: Field[] = [];
  let open = false;
  for (const { name, val } of each(targets, 'ResTarget')) {
    const reference = as(val, 'ColumnRef');
    const field = fieldOf(val, scope);
    if (reference && isStar(reference)) {
      const qualifier = strings(reference.fields);
      const rows = qualifier.length > 0 ? [findRange(scope, qualifier) ?? { row: UNKNOWN_ROW }] : scope.items;
      for (const { row } of rows) {
        fields.push(...row.fields);
        open ||= row.open;
      }
    } else if (field) fields.push({ ...field, name: name ?? field.name });
    else {
      readExpression(found, val, scope);
      if (expands(val)) open = true;
      else if (val) fields.push(written(name ?? defaultName(val), [val], scope));
    }
  }
  // A column of an outer query stays what it is there, whatever happens to this query's rows.
  const own = (field: Field) =>
    field.origin && scans.includes(field.origin.scan) ? field : { ...field, origin: null };
  return { fields: fields.map(own), open, scans };
}

function defaultName(node: Node | undefined): string | null {
  const parts = as(node, 'ColumnRef')?.fields ?? as(node, 'FuncCall')?.funcname;
  if (parts) return nameOf(parts).name;
  return as(node, 'A_Const') || as(node, 'ParamRef') ? '?column?' : null;
}

/** `scans` are all those of the FROM list, its views and subqueries included. */
function lock(found: Findings, clause: LockingClause, scope: Scope, scans: readonly Scan[]): void {
  found.effects |= Effect.session;
  const named = each(clause.lockedRels, 'RangeVar').map(
    ({ relname = '' }) => findRange(scope, [relname])?.row.scans ?? [],
  );
  const locked = named.length > 0 && named.every((some) => some.length > 0) ? named.flat() : scans;
  for (const scan of locked) {
    if (scan.lock !== 'row') scan.lock = clause.strength === 'LCS_FORKEYSHARE' ? 'key' : 'row';
  }
  if (clause.waitPolicy === 'LockWaitSkip') found.queue ??= locked[0]?.relation.name ?? null;
}

export function withCtes(found: Findings, clause: WithClause | undefined, outer: Scope): Scope {
  if (!clause) return outer;
  const ctes = each(clause.ctes, 'CommonTableExpr');
  if (clause.recursive) {
    // Each can see all the others and itself, so we give up on their columns' names.
    const scope = within(outer, [], new Map(ctes.map((cte) => [cte.ctename ?? '', () => UNKNOWN_ROW])));
    for (const cte of ctes) useAll(readQuery(found, cte.ctequery, scope));
    for (const cte of ctes) readExpression(found, cte.cycle_clause, scope);
    return scope;
  }
  let scope = outer;
  for (const cte of ctes)
    scope = within(scope, [], new Map([[cte.ctename ?? '', referenceTo(found, cte, scope)]]));
  return scope;
}

function referenceTo(found: Findings, cte: CommonTableExpr, scope: Scope): () => Row {
  const read = () => {
    found.expand();
    return renamed(readQuery(found, cte.ctequery, scope), strings(cte.aliascolnames));
  };
  // One that writes runs whether or not anything refers to it.
  let shared = as(cte.ctequery, 'SelectStmt') ? undefined : sealed(read());
  let references = 0;
  return () => {
    references += 1;
    if (references > MAX_INLINED_REFERENCES) shared ??= sealed(read());
    return shared ?? read();
  };
}
