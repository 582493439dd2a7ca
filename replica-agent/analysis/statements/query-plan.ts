import type { CopyStmt, Node } from 'libpg-query';
import { CODE, type TableName } from '../../../shared/writeset.js';
import { Effect, type Effects } from '../effects/effect.js';
import type { QueryPlan } from '../plan.js';
import { boundOf, insertBoundOf } from '../reads/bounds.js';
import { addWrite, anyDefault } from '../reads/dml.js';
import { readExpression } from '../reads/expressions.js';
import { type Environment, Findings, storesRows, TooComplex, tablesOf } from '../reads/findings.js';
import { readRelation } from '../reads/from.js';
import { rootScope, type Scope, useAll } from '../reads/scope.js';
import { type Block, readOutermost, readQuery } from '../reads/select.js';
import { ReadTemplate } from '../reads/template.js';
import { followTriggers } from '../reads/triggers.js';
import type { Source } from '../text/source.js';
import { as, strings } from '../text/tree.js';
import { dialectOf } from '../values/bindings.js';
import { inertPlan, opacity } from './base-plans.js';
import { rewriteOf } from './rewrite.js';

export interface Use {
  /** Whether the client gets the query's own result, as it does not from EXPLAIN, COPY or a cursor. */
  readonly direct: boolean;
  readonly mayRewrite: boolean;
}

/** The plan of a query, DML or COPY. Null when it is too deep or too large to follow. */
export function queryPlan(node: Node, source: Source, environment: Environment, use: Use): QueryPlan | null {
  const found = new Findings(environment);
  const block = unlessTooComplex(() => readStatement(found, node, rootScope(environment.names, source)));
  if (block === undefined) return null;
  const { consequences } = found;
  const effects =
    found.effects |
    consequences.effects |
    consequences.triggerEffects |
    environment.code.implicit(found.userTypes);
  const opaque = (effects & Effect.opaque) !== 0;
  const bound = !use.direct || opaque ? null : block ? boundOf(block) : insertBoundOf(node, found);
  const [only, another] = found.scans;
  const counts =
    use.direct && !another && (block?.waits.size === 1 || 'UpdateStmt' in node || 'DeleteStmt' in node);
  const template = new ReadTemplate(
    found,
    bound,
    (counts && only) || null,
    dialectOf(environment.catalog.types, environment.context),
  );
  const rewrite = use.direct && use.mayRewrite && !opaque ? rewriteOf(node, found) : null;
  const draws = effects & Effect.draws || (!rewrite && consequences.sequences.length > 0);
  const named = [...found.scans.map((scan) => scan.relation), ...found.writes.map((write) => write.relation)];
  return {
    ...inertPlan(source.sql, [...new Set(named.map((relation) => relation.name))]),
    plain: use.direct && (effects & (Effect.session | Effect.draws)) === 0,
    portable: (effects & Effect.local) === 0 && !found.userTypes,
    stable: (effects & (Effect.volatile | Effect.code | Effect.opaque)) === 0,
    capture: rewrite ?? (found.writes.length > 0 ? 'trigger' : 'none'),
    tables: tablesOf(found),
    depends: dependenciesOf(found, effects),
    deferred: consequences.deferred,
    sequences: draws ? 'draws' : 'none',
    queue: found.queue,
    bounded: bound !== null,
    reads: (execution) => template.fill(execution),
    ...(opaque && {
      ...opacity(environment),
      soleScan: use.direct ? soleScanOf(node, found, effects) : null,
      ...unlessTooComplex(() => followTriggers(found)),
    }),
  };
}

function unlessTooComplex<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof TooComplex || error instanceof RangeError) return undefined;
    throw error;
  }
}

/** Returns the statement's block, if it is a single one. */
function readStatement(found: Findings, node: Node, scope: Scope): Block | null {
  if ('CopyStmt' in node) {
    readCopy(found, node.CopyStmt, scope);
    return null;
  }
  return readOutermost(found, node, scope);
}

function readCopy(
  found: Findings,
  { relation, query, attlist, is_from, whereClause }: CopyStmt,
  scope: Scope,
): void {
  const listed = strings(attlist);
  if (!relation) useAll(readQuery(found, query, scope));
  else if (is_from) {
    addWrite(found, relation, 'insert', anyDefault);
    readExpression(found, whereClause, scope);
  } else {
    // COPY of a table leaves out its children.
    const { fields } = readRelation(found, { ...relation, inh: false }, scope).row;
    for (const field of fields) if (!attlist || listed.includes(field.name ?? '')) field.use();
  }
}

function dependenciesOf({ depends, consequences }: Findings, effects: Effects): TableName[] {
  const names = new Set(depends);
  for (const relation of consequences.written) if (!storesRows(relation)) names.add(relation.name);
  if (effects & (Effect.code | Effect.opaque)) names.add(CODE);
  return [...names];
}

/** Only where every row of the result needs a row of the table, so that any row proves the scan ran. */
function soleScanOf(node: Node, found: Findings, effects: Effects): TableName | null {
  const [scan, another] = found.scans;
  if (!scan || another || found.usesAddresses || effects & Effect.aggregate) return null;
  if (scan.stores.length !== 1 || scan.stores[0] !== scan.relation || scan.relation.hasRules) return null;
  const select = as(node, 'SelectStmt');
  if (select?.withClause || select?.groupClause || select?.havingClause) return null;
  const sources = select?.fromClause?.map((member) => as(member, 'RangeVar'));
  const range =
    sources?.length === 1 ? sources[0] : (as(node, 'UpdateStmt') ?? as(node, 'DeleteStmt'))?.relation;
  return range && found.environment.names.relation(range) === scan.relation ? scan.relation.name : null;
}
