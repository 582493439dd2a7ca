import type pg from 'pg';
import type { Builtins } from './builtins.js';
import { Collations } from './columns.js';
import { groupBy } from './grouping.js';
import { type CodeMay, codeMayOf, customSettingsIn, mentionsClock, settingsReadIn } from './mentions.js';
import { type Code, type Operator, OWN_SCHEMA, type Routine } from './model.js';
import { codeOf, hasClockKeyword } from './node-tree.js';
import { Roles } from './roles.js';
import { type AttributeRow, fetchRows, type ObjectRows, objectQueries } from './rows.js';
import { type Type, typesFrom } from './types.js';

export type Schemas = ReadonlyMap<number, ObjectRows['schemas'][number]>;

/** All of a schema that belongs to no table, view or sequence. */
export interface Objects {
  readonly serverVersion: number;
  readonly builtins: Builtins;
  readonly rows: ObjectRows;
  /** Without the temporary ones and our own. */
  readonly schemas: Schemas;
  readonly types: readonly Type[];
  readonly collations: Collations;
  readonly roles: Roles;
  readonly routines: ReadonlyMap<number, Routine>;
  readonly routinesByName: ReadonlyMap<string, readonly Routine[]>;
  readonly operators: ReadonlyMap<number, Operator>;
  readonly operatorsByName: ReadonlyMap<string, readonly Operator[]>;
  readonly customSettings: readonly string[];
  readonly readSettings: readonly string[];
  readonly codeMay: CodeMay;
}

export async function readObjects(
  client: pg.ClientBase,
  serverVersion: number,
  builtins: Builtins,
): Promise<Objects> {
  const rows = await fetchRows<ObjectRows>(client, 'onecopy_objects', objectQueries(serverVersion));
  const schemas = new Map(
    rows.schemas
      .filter(({ name }) => name !== OWN_SCHEMA && !/^pg_(toast|temp_)/.test(name))
      .map((schema) => [schema.oid, schema]),
  );
  const routines = routinesFrom(rows, schemas);
  const operators = rows.operators.flatMap((row) => {
    const schema = schemas.get(row.schema)?.name;
    return schema === undefined ? [] : { ...row, schema };
  });
  const routineTrees = rows.routines.map((row) => row.tree);
  const trees = [
    ...routineTrees,
    ...rows.constraints.map((row) => row.tree),
    ...rows.types.map((row) => row.default),
  ];
  const direct = [...rows.operators, ...rows.casts].map((row) => row.function);
  const called = [...callsIn(trees.join(' '), builtins), ...namesOf(direct, builtins)];
  return {
    serverVersion,
    builtins,
    rows,
    schemas,
    types: typesFrom(rows.types, schemas, rows.constraints, attributesByTable(rows.attributes)),
    collations: new Collations(rows),
    roles: new Roles(rows),
    routines: new Map(routines.map((routine) => [routine.oid, routine])),
    routinesByName: groupBy(routines, (routine) => routine.name),
    operators: new Map(operators.map((operator) => [operator.oid, operator])),
    operatorsByName: groupBy(operators, (operator) => operator.name),
    customSettings: [...new Set(routines.flatMap((routine) => customSettingsIn(routine.source)))],
    readSettings: [...new Set(routines.flatMap((routine) => settingsReadIn(routine.source)))],
    codeMay: codeMayOf(routines, called, tellTime(routineTrees.join(' '), builtins)),
  };
}

/** Each list in the order of its columns. */
export function attributesByTable(rows: readonly AttributeRow[]): Map<number, AttributeRow[]> {
  const attributes = groupBy(rows, (row) => row.table);
  for (const list of attributes.values()) list.sort((a, b) => a.number - b.number);
  return attributes;
}

/** The names of the built-in functions that stored expressions call, and words for what else they do. */
export function callsIn(trees: string, builtins: Builtins): string[] {
  const names = namesOf(codeOf(trees).functions, builtins);
  if (trees.includes('{NOTIFY')) names.push('notify');
  if (trees.includes(':varattno -1 ') || trees.includes('{TABLESAMPLE')) names.push('ctid');
  return names;
}

function namesOf(functions: readonly number[], builtins: Builtins): string[] {
  return functions.flatMap((oid) => builtins.functionsByOid.get(oid)?.name ?? []);
}

function routinesFrom(rows: ObjectRows, schemas: Schemas): Routine[] {
  return rows.routines.flatMap(({ tree, parts, ...row }) => {
    const schema = schemas.get(row.schema)?.name;
    if (schema === undefined) return [];
    const code: Code[] = tree === '' ? [] : [codeOf(tree)];
    if (parts)
      code.push({ functions: parts.filter((oid) => oid !== 0), operators: [], types: [], relations: [] });
    // An aggregate's source is a placeholder: its parts are what runs.
    return { ...row, schema, code, volatility: row.isAggregate ? 'i' : row.volatility };
  });
}

/** Argument defaults and bodies in standard SQL are stored as trees, and have no source. */
function tellTime(trees: string, builtins: Builtins): boolean {
  return hasClockKeyword(trees) || callsIn(trees, builtins).some((name) => mentionsClock(`${name}(`));
}
