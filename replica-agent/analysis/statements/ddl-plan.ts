import type { Node, RangeVar } from 'libpg-query';
import { SCHEMA } from '../../../shared/writeset.js';
import type { Relation } from '../../catalog/model.js';
import { reachOf } from '../ddl-reach.js';
import { isTemporary } from '../names.js';
import type { Plan, QueryPlan } from '../plan.js';
import { type Environment, storesRows } from '../reads/findings.js';
import type { Source } from '../text/source.js';
import type { Survey } from '../text/survey.js';
import { as, each, nameOf, strings, type Tag, tagOf } from '../text/tree.js';
import { inertPlan, opaquePlan, relationsNamed } from './base-plans.js';
import { objectTypeOf } from './refusals.js';
import { ddlSubstitute, isConcurrent } from './substitutes.js';

/** They change the catalog without firing an event trigger, and the agent does not see it by other means. */
const UNANNOUNCED = new Set<Tag>([
  'ReassignOwnedStmt',
  'CreateEventTrigStmt',
  'AlterEventTrigStmt',
  'ClusterStmt',
  'AlterDatabaseStmt',
  'AlterDatabaseRefreshCollStmt',
]);

/** The agent captures these by comparing the catalogs. */
const ABOUT_ROLES = new Set<Tag>([
  'CreateRoleStmt',
  'AlterRoleStmt',
  'AlterRoleSetStmt',
  'DropRoleStmt',
  'GrantRoleStmt',
  'AlterDatabaseSetStmt',
]);

/** Objects on which no statement fires an event trigger. */
const SHARED_OBJECT = /^OBJECT_(DATABASE|ROLE|TABLESPACE|EVENT_TRIGGER|PARAMETER_ACL)$/;
const RELATION = /^OBJECT_(TABLE|VIEW|MATVIEW|SEQUENCE|FOREIGN_TABLE|INDEX)$/;
/** Objects whose name starts with their table's. */
const PART_OF_TABLE = /^OBJECT_(TRIGGER|RULE|POLICY|COLUMN|TABCONSTRAINT)$/;

/** SHARE, and the modes above it, conflict with the lock that writers take. */
const SHARE_LOCK = 5;

function isUnannounced(node: Node): boolean {
  const objectType = objectTypeOf(node);
  if (objectType === 'OBJECT_EVENT_TRIGGER' || objectType === 'OBJECT_PARAMETER_ACL') return true;
  return UNANNOUNCED.has(tagOf(node)) || ('AlterOwnerStmt' in node && objectType === 'OBJECT_DATABASE');
}

/** Whether a statement known to be DDL fires `ddl_command_end`. */
export function isAnnounced(node: Node): boolean {
  const tag = tagOf(node);
  if (UNANNOUNCED.has(tag) || ABOUT_ROLES.has(tag) || tag === 'TruncateStmt') return false;
  return !SHARED_OBJECT.test(objectTypeOf(node) ?? '');
}

/** The relations that DROP and COMMENT name by a list of words. */
function listedRelations(node: Node): RangeVar[] {
  const objectType = objectTypeOf(node) ?? '';
  if (!RELATION.test(objectType) && !PART_OF_TABLE.test(objectType)) return [];
  const comment = as(node, 'CommentStmt')?.object;
  return each(as(node, 'DropStmt')?.objects ?? (comment && [comment]), 'List').map(({ items = [] }) => {
    const { schema, name } = nameOf(PART_OF_TABLE.test(objectType) ? items.slice(0, -1) : items);
    return { relname: name, ...(schema !== null && { schemaname: schema }) };
  });
}

/** Whether all that it creates, alters or drops is temporary. In doubt it is not. */
function isAboutTemporaries(node: Node, found: Survey, { names }: Environment): boolean {
  const body = Object.values(node)[0] as Record<string, unknown>;

  const created =
    found.creates ??
    as(node, 'CreateStmt')?.relation ??
    as(node, 'ViewStmt')?.view ??
    as(node, 'CreateSeqStmt')?.sequence;
  if (created) return created.relpersistence === 't' || isTemporary(created.schemaname);
  const qualified = as(node, 'CreateFunctionStmt')?.funcname ?? as(node, 'CreateEnumStmt')?.typeName;
  if (qualified) return isTemporary(strings(qualified).at(-2));
  const functions = each(as(node, 'DropStmt')?.objects, 'ObjectWithArgs');
  if (functions.length > 0) return functions.every(({ objname }) => isTemporary(strings(objname).at(-2)));
  const subject = (body.relation ?? body.sequence ?? body.table) as RangeVar | undefined;
  const targets = subject ? [subject] : 'TruncateStmt' in node ? found.relations : listedRelations(node);
  return targets.length > 0 && targets.every((range) => names.isTemporary(range));
}

/** The tables that it may lock: those it names, those that own an index it names, and TRUNCATE's cascade. */
function affectedTables(node: Node, found: Survey, environment: Environment): Relation[] {
  const { catalog, names } = environment;
  const ranges = [...found.relations, ...listedRelations(node)];
  const indexed = ranges.flatMap((range) => names.tableOfIndex(range) ?? []);
  const tables = new Set([
    ...relationsNamed(ranges, environment),
    ...indexed.flatMap((table) => catalog.family(table)),
  ]);
  if (as(node, 'TruncateStmt')?.behavior === 'DROP_CASCADE') {
    for (const table of tables) {
      const referring = table.referencedBy.flatMap((end) => end.others);
      for (const other of referring.flatMap((name) => catalog.byName(name) ?? [])) tables.add(other);
    }
  }
  return [...tables];
}

export function ddlPlan(node: Node, found: Survey, source: Source, environment: Environment): QueryPlan {
  const affected = affectedTables(node, found, environment);
  const fills = 'CreateTableAsStmt' in node || 'SelectStmt' in node;
  const plan = opaquePlan(source.sql, environment, fills ? affected : []);
  const common = {
    ...plan,
    deferred: 'opaque',
    substitute: ddlSubstitute(node, source, environment),
  } as const;
  if (isAboutTemporaries(node, found, environment)) return common;
  const tables = affected.filter(storesRows).map((table) => table.name);
  return {
    ...common,
    shape: { ...plan.shape, tables },
    tables,
    depends: [...plan.depends, SCHEMA],
    ddl: {
      tables,
      unannounced: isUnannounced(node),
      concurrently: isConcurrent(node),
      keepsLocks: reachOf(node) !== null,
    },
  };
}

/** CLUSTER of a partitioned table cannot run in a transaction, and of a temporary one concerns no other replica. */
export function clusterPlan(node: Node, { names }: Environment): Plan | null {
  const range = as(node, 'ClusterStmt')?.relation;
  if (range && names.isTemporary(range)) return { kind: 'maintenance', shared: false };
  return range && names.relation(range)?.kind === 'partitioned'
    ? { kind: 'maintenance', shared: true }
    : null;
}

export function lockPlan(mode: number, found: Survey, source: Source, environment: Environment): QueryPlan {
  const tables = relationsNamed(found.relations, environment)
    .filter(storesRows)
    .map((table) => table.name);
  const ddl = mode >= SHARE_LOCK ? { tables, unannounced: false, concurrently: false } : null;
  return { ...inertPlan(source.sql, tables), takesSnapshot: false, ddl };
}
