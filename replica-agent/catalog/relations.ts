import type pg from 'pg';
import type { Builtins } from './builtins.js';
import { Collations, columnBuilder } from './columns.js';
import { foreignKeysFrom } from './foreign-keys.js';
import { groupBy } from './grouping.js';
import type { Code, Command, ForeignKeyEnd, Relation, Trigger } from './model.js';
import { codeOf } from './node-tree.js';
import { printIndexes, printViews } from './printed.js';
import type { AttributeRow, Rows } from './rows.js';
import type { Types } from './types.js';
import { KeyBuilder } from './uniques.js';

export interface Sources {
  readonly rows: Rows;
  readonly builtins: Builtins;
  readonly types: Types;
  /** Without the temporary ones and our own. */
  readonly schemas: ReadonlyMap<number, Rows['schemas'][number]>;
  /** By relation, in order. */
  readonly attributes: ReadonlyMap<number, readonly AttributeRow[]>;
}

const KINDS: Readonly<Record<string, Relation['kind']>> = {
  r: 'table',
  p: 'partitioned',
  v: 'view',
  m: 'matview',
  S: 'sequence',
  f: 'foreign',
};

const byTable = <R extends { table: number }>(rows: readonly R[]) => groupBy(rows, (row) => row.table);
const byName = (ends: ForeignKeyEnd[] = []) => ends.sort((a, b) => (a.name < b.name ? -1 : 1));

export async function loadRelations(client: pg.ClientBase, sources: Sources): Promise<Relation[]> {
  const { rows, attributes } = sources;
  const collations = new Collations(rows);
  const tables = tablesFrom(sources, collations);
  const ownIndexes = rows.indexes.filter((index) => tables.has(index.table));
  const keys = new KeyBuilder({
    types: sources.types,
    collations,
    attributes,
    operatorClasses: [...sources.builtins.operatorClasses, ...rows.operatorClasses],
    indexNames: new Map(rows.classes.map((row) => [row.oid, row.name])),
    printed: await printIndexes(client, ownIndexes),
  });
  const viewRules = rows.rules.filter((rule) => rule.isView && tables.get(rule.table)?.kind === 'view');
  const views = new Map(viewRules.map((rule) => [rule.table, codeOf(rule.tree)]));
  const viewTexts = await printViews(client, views);
  const foreignKeys = foreignKeysFrom(rows.constraints, tables, attributes);
  const [indexes, constraints] = [byTable(ownIndexes), byTable(rows.constraints)];
  const [triggers, policies] = [byTable(rows.triggers), byTable(rows.policies)];
  const checks = byTable(checksFrom(rows));
  const ruled = new Set(rows.rules.filter((rule) => !rule.isView).map((rule) => rule.table));

  const secured = new Set(rows.classes.filter((row) => row.rowSecurity).map((row) => row.oid));

  // Spreading objects of this size would take most of the time of a load.
  return [...tables.values()].map((table) => {
    const { oid, columns } = table;
    const own = { columns, attributes: attributes.get(oid) ?? [], constraints: constraints.get(oid) ?? [] };
    const view = views.get(oid);
    return Object.assign(table, keys.keysOf(own, indexes.get(oid) ?? []), {
      references: byName(foreignKeys.references.get(oid)),
      referencedBy: byName(foreignKeys.referencedBy.get(oid)),
      cascades: foreignKeys.cascades.get(oid) ?? [],
      triggers: triggers.get(oid)?.map(triggerFrom) ?? [],
      checks: codesOf(checks.get(oid)),
      policies: secured.has(oid) ? codesOf(policies.get(oid)) : null,
      hasRules: ruled.has(oid),
      deferrable: foreignKeys.deferrable.has(oid) || own.constraints.some((row) => row.deferrable),
      view: view ? { code: view, text: viewTexts.get(oid) ?? null } : null,
    });
  });
}

function tablesFrom({ rows, schemas, types, attributes }: Sources, collations: Collations) {
  const named = rows.classes.flatMap((row) => {
    const [schema, kind] = [schemas.get(row.schema), KINDS[row.kind]];
    return schema && kind ? { row, kind, schema: schema.name, name: `${schema.quoted}.${row.quoted}` } : [];
  });
  const names = new Map(named.map(({ row, name }) => [row.oid, name]));
  const columnOf = columnBuilder(rows, types, collations, names);
  const children = groupBy(rows.inherits, (row) => row.parent);
  return new Map(
    named.map(({ row, kind, schema, name }) => {
      const family = new Set([row.oid]);
      for (const parent of family) for (const { child } of children.get(parent) ?? []) family.add(child);
      const table = {
        kind,
        schema,
        name,
        oid: row.oid,
        localName: row.name,
        readers: row.readers,

        columns: attributes.get(row.oid)?.map(columnOf) ?? [],
        descendants: [...family].slice(1).filter((oid) => names.has(oid)),
      };
      return [row.oid, table];
    }),
  );
}

function checksFrom(rows: Rows): { table: number; tree: string }[] {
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

function codesOf(rows: readonly { tree: string }[] = []): Code[] {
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

function triggerFrom(row: Rows['triggers'][number]): Trigger {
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
