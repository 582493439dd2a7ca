import type pg from 'pg';
import { columnBuilder } from './columns.js';
import { groupBy } from './grouping.js';
import type { Code, Command, Relation, Trigger } from './model.js';
import { codeOf } from './node-tree.js';
import { attributesByTable, callsIn, type Objects } from './objects.js';
import { printIndexes, printViews } from './printed.js';
import {
  type ConstraintRow,
  fetchRows,
  type RelationRows,
  relationQueries,
  type TriggerRow,
} from './rows.js';
import { type Type, Types, typesFrom } from './types.js';
import { KeyBuilder } from './uniques.js';

/** What a relation's own rows in the system catalogs say. `links.ts` adds what those of others say about it. */
export interface Definition {
  readonly own: Omit<Relation, 'descendants' | 'references' | 'referencedBy' | 'cascades'>;
  /** The attribute number of each column. */
  readonly numbers: readonly number[];
  readonly parents: readonly number[];
  /** Those that it declares, and not those that it has from a partitioned table. */
  readonly foreignKeys: readonly ConstraintRow[];
  readonly indexNames: readonly string[];
  /** Its row type and the array of that. */
  readonly types: readonly Type[];
  /** As `callsIn` lists them. */
  readonly calls: readonly string[];
  /** It may read otherwise next time, with no DDL: an index is being built, or a lock kept a view from being printed. */
  readonly unsettled: boolean;
}

export type Definitions = ReadonlyMap<number, Definition>;

const KINDS: Readonly<Record<string, Relation['kind']>> = {
  r: 'table',
  p: 'partitioned',
  v: 'view',
  m: 'matview',
  S: 'sequence',
  f: 'foreign',
};

const byTable = <R extends { table: number }>(rows: readonly R[]) => groupBy(rows, (row) => row.table);

/** Returns `known` with these relations as they are now, or without them if they are gone, and the types of all. */
export async function readDefinitions(
  client: pg.ClientBase,
  objects: Objects,
  known: Definitions,
  oids: readonly number[],
): Promise<{ definitions: Definitions; types: Types }> {
  const queries = relationQueries(objects.serverVersion);
  const rows = await fetchRows<RelationRows>(client, 'onecopy_relations', queries, [oids]);
  const definitions = new Map(known);
  for (const oid of oids) definitions.delete(oid);

  const attributes = attributesByTable(rows.attributes);
  const rowTypes = new Map(
    typesFrom(rows.types, objects.schemas, [], attributes).map((type) => [type.oid, type]),
  );
  const userTypes = [...objects.types, ...rowTypes.values()];
  for (const definition of definitions.values()) for (const type of definition.types) userTypes.push(type);
  const types = new Types(objects.builtins, userTypes);

  const named = namedIn(rows, objects);
  const nameOf = (oid: number) => named.get(oid)?.name ?? definitions.get(oid)?.own.name;
  const columnOf = columnBuilder(rows, types, objects.collations, nameOf);
  const indexNames = new Map(rows.classes.map((row) => [row.oid, row.name]));
  const ownIndexes = rows.indexes.filter((index) => named.has(index.table));
  const keys = new KeyBuilder({
    types,
    collations: objects.collations,
    attributes,
    operatorClasses: [...objects.builtins.operatorClasses, ...objects.rows.operatorClasses],
    indexNames,
    printed: await printIndexes(client, ownIndexes),
  });
  const viewRules = rows.rules.filter((rule) => rule.isView && named.get(rule.table)?.kind === 'view');
  const views = new Map(viewRules.map((rule) => [rule.table, codeOf(rule.tree)]));
  const viewTexts = await printViews(client, views);
  const partsOf = partsIn(rows);

  for (const [oid, { row, kind, schema, name }] of named) {
    const { indexes, constraints, triggers, policies, checks, trees, rules, parents, rowType } = partsOf(oid);
    const fields = attributes.get(oid) ?? [];
    const columns = fields.map(columnOf);
    const code = views.get(oid);
    const view = code ? { code, text: viewTexts.get(oid) ?? null } : null;
    const own = {
      oid,
      name,
      kind,
      schema,
      localName: row.name,
      readers: row.readers,
      columns,
      triggers: triggers.map(triggerFrom),
      checks: codesOf(checks),
      policies: row.rowSecurity ? codesOf(policies) : null,
      hasRules: rules.some((rule) => !rule.isView),
      deferrable: constraints.some((constraint) => constraint.deferrable),
      view,
    };
    definitions.set(oid, {
      // Spreading objects of this size would take most of the time of a load.
      own: Object.assign(own, keys.keysOf({ columns, attributes: fields, constraints }, indexes)),
      numbers: fields.map(({ number }) => number),
      parents,
      foreignKeys: constraints.filter((constraint) => constraint.type === 'f' && !constraint.inherited),
      indexNames: indexes.flatMap((index) => indexNames.get(index.oid) ?? []),
      types: [rowType?.oid, rowType?.array].flatMap((type) => rowTypes.get(type ?? 0) ?? []),
      calls: callsIn(trees, objects.builtins),
      unsettled: view?.text === null || indexes.some((index) => !index.valid),
    });
  }
  return { definitions, types };
}

function namedIn({ classes }: RelationRows, { schemas }: Objects) {
  return new Map(
    classes.flatMap((row) => {
      const [schema, kind] = [schemas.get(row.schema), KINDS[row.kind]];
      if (!schema || !kind) return [];
      return [[row.oid, { row, kind, schema: schema.name, name: `${schema.quoted}.${row.quoted}` }] as const];
    }),
  );
}

/** Returns what finds the rows of one relation. */
function partsIn(rows: RelationRows) {
  const [indexes, constraints] = [byTable(rows.indexes), byTable(rows.constraints)];
  const [triggers, policies, rules] = [byTable(rows.triggers), byTable(rows.policies), byTable(rows.rules)];
  const checks = byTable(checksFrom(rows));
  const conditions = rows.triggers.map(({ table, when }) => ({ table, tree: when }));
  const stored = byTable([
    ...rows.defaults,
    ...rows.constraints,
    ...rows.rules,
    ...rows.policies,
    ...conditions,
  ]);
  const inherits = groupBy(rows.inherits, (row) => row.child);
  const rowTypes = new Map(rows.types.map((type) => [type.relation, type]));
  return (oid: number) => ({
    indexes: indexes.get(oid) ?? [],
    constraints: constraints.get(oid) ?? [],
    triggers: triggers.get(oid) ?? [],
    policies: policies.get(oid) ?? [],
    rules: rules.get(oid) ?? [],
    checks: checks.get(oid) ?? [],
    trees: (stored.get(oid) ?? []).map(({ tree }) => tree).join(' '),
    parents: (inherits.get(oid) ?? []).map(({ parent }) => parent),
    rowType: rowTypes.get(oid),
  });
}

function checksFrom(rows: RelationRows): { table: number; tree: string }[] {
  const indexes = rows.indexes.map((row) => ({
    table: row.table,
    tree: (row.expressions ?? '') + (row.predicate ?? ''),
  }));
  const constraints = rows.constraints.map((row) => ({
    table: row.table,
    tree: row.type === 'x' ? `:opnos (o ${row.operators?.join(' ')})` : (row.tree ?? ''),
  }));
  return [...indexes, ...constraints, ...rows.partitionKeys].filter(({ tree }) => tree !== '');
}

function codesOf(rows: readonly { tree: string }[]): Code[] {
  return rows.map(({ tree }) => codeOf(tree));
}

/** The bits of `pg_trigger.tgtype`. */
const TRIGGER_ROW = 1;
const TRIGGER_BEFORE = 2;
const TRIGGER_COMMANDS: readonly (readonly [number, Command])[] = [
  [4, 'insert'],
  [8, 'delete'],
  [16, 'update'],
];

function triggerFrom(row: TriggerRow): Trigger {
  return {
    commands: TRIGGER_COMMANDS.filter(([bit]) => row.type & bit).map(([, command]) => command),
    before: (row.type & TRIGGER_BEFORE) !== 0,
    row: (row.type & TRIGGER_ROW) !== 0,
    transitions: row.transitions,
    deferrable: row.deferrable,
    function: row.function,
    when: row.when === null ? null : codeOf(row.when),
  };
}
