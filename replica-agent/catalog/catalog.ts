import type pg from 'pg';
import type { TableName } from '../../shared/writeset.js';
import { type Builtins, loadBuiltins } from './builtins.js';
import { groupBy } from './grouping.js';
import { type CodeMay, codeMayOf, customSettingsIn, mentionsClock, settingsReadIn } from './mentions.js';
import { type Cast, type Code, type Operator, OWN_SCHEMA, type Relation, type Routine } from './model.js';
import { codeOf, hasClockKeyword } from './node-tree.js';
import { loadRelations, type Sources } from './relations.js';
import { Roles } from './roles.js';
import { fetchRows, type Rows, userQueries } from './rows.js';
import { Types, typesFrom } from './types.js';

/** One state of a database's schema, without temporary objects and our own. It never changes. */
export class Catalog {
  /** As `server_version_num`. */
  readonly serverVersion: number;
  readonly relations: readonly Relation[];
  /** Dotted names of settings that some function may set. */
  readonly customSettings: readonly string[];
  /** Those that some function may read. */
  readonly readSettings: readonly string[];
  /** What any function, trigger, rule, default or view may do to the session that runs it. */
  readonly codeMay: CodeMay;
  /** Whether any of users' triggers can wait for the commit. */
  readonly defersTriggers: boolean;
  readonly builtins: Builtins;
  readonly types: Types;
  readonly roles: Roles;
  readonly routines: ReadonlyMap<number, Routine>;
  readonly routinesByName: ReadonlyMap<string, readonly Routine[]>;
  readonly operators: ReadonlyMap<number, Operator>;
  readonly operatorsByName: ReadonlyMap<string, readonly Operator[]>;
  readonly casts: readonly Cast[];
  /** Functions that sorting, hashing and indexes call for users' types. */
  readonly supportFunctions: readonly number[];
  readonly #byOid: ReadonlyMap<number, Relation>;
  readonly #byName: ReadonlyMap<TableName, Relation>;
  readonly #byParts: ReadonlyMap<string, Relation>;
  readonly #indexes = new Map<string, number>();

  constructor(serverVersion: number, sources: Sources, relations: readonly Relation[]) {
    const { rows, schemas } = sources;
    this.serverVersion = serverVersion;
    this.relations = relations;
    this.defersTriggers = relations.some((table) => table.triggers.some((trigger) => trigger.deferrable));
    this.builtins = sources.builtins;
    this.types = sources.types;
    this.roles = new Roles(rows);
    this.#byOid = new Map(relations.map((relation) => [relation.oid, relation]));
    this.#byName = new Map(relations.map((relation) => [relation.name, relation]));
    this.#byParts = new Map(
      relations.map((relation) => [`${relation.schema}\0${relation.localName}`, relation]),
    );
    const indexed = new Map(rows.indexes.map((index) => [index.oid, index.table]));
    for (const { oid, schema, name } of rows.classes) {
      const table = indexed.get(oid);
      if (table) this.#indexes.set(`${schemas.get(schema)?.name}\0${name}`, table);
    }

    const routines = routinesFrom(sources);
    this.routines = new Map(routines.map((routine) => [routine.oid, routine]));
    this.routinesByName = groupBy(routines, (routine) => routine.name);
    const operators = rows.operators.flatMap((row) => {
      const schema = schemas.get(row.schema)?.name;
      return schema === undefined ? [] : { ...row, schema };
    });
    this.operators = new Map(operators.map((operator) => [operator.oid, operator]));
    this.operatorsByName = groupBy(operators, (operator) => operator.name);
    this.casts = rows.casts;
    this.supportFunctions = rows.supportFunctions.map((row) => row.function);
    this.customSettings = [...new Set(routines.flatMap((routine) => customSettingsIn(routine.source)))];
    this.readSettings = [...new Set(routines.flatMap((routine) => settingsReadIn(routine.source)))];
    this.codeMay = codeMayOf(routines, storedCalls(sources), routineTreesTellTime(sources));
  }

  byOid(oid: number): Relation | undefined {
    return this.#byOid.get(oid);
  }

  byName(name: TableName): Relation | undefined {
    return this.#byName.get(name);
  }

  /** Both names unquoted. */
  inSchema(schema: string, name: string): Relation | undefined {
    return this.#byParts.get(`${schema}\0${name}`);
  }

  tableOfIndex(schema: string, name: string): Relation | undefined {
    return this.#byOid.get(this.#indexes.get(`${schema}\0${name}`) ?? 0);
  }

  /** The relation, then its partitions and children. */
  family(relation: Relation): Relation[] {
    return [relation, ...relation.descendants.flatMap((oid) => this.#byOid.get(oid) ?? [])];
  }
}

/**
 * Needs a superuser's connection, with `search_path = pg_catalog, pg_temp`, inside a REPEATABLE READ
 * transaction. It runs no code of users', and waits for a lock only to print a unique index's expressions.
 */
export async function loadCatalog(client: pg.ClientBase): Promise<Catalog> {
  // Compiling the catalog query would take far longer than running it.
  const { rows: settings } = await client.query<{ version: string }>(
    `SELECT current_setting('server_version_num') AS version, set_config('jit', 'off', true)`,
  );
  const serverVersion = Number(settings[0]?.version);
  const builtins = await loadBuiltins(client, serverVersion);
  const rows = await fetchRows<Rows>(client, 'onecopy_catalog', userQueries(serverVersion));
  const schemas = new Map(
    rows.schemas
      .filter(({ name }) => name !== OWN_SCHEMA && !/^pg_(toast|temp_)/.test(name))
      .map((schema) => [schema.oid, schema]),
  );
  const attributes = groupBy(rows.attributes, (row) => row.table);
  for (const list of attributes.values()) list.sort((a, b) => a.number - b.number);
  const types = new Types(builtins, typesFrom(rows.types, schemas, rows.constraints, attributes));
  const sources = { rows, builtins, types, schemas, attributes };
  return new Catalog(serverVersion, sources, await loadRelations(client, sources));
}

function routinesFrom({ rows, schemas }: Sources): Routine[] {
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

/** The names of the built-in functions that stored expressions call, and words for what else they do. */
function storedCalls({ rows, builtins }: Sources): string[] {
  const trees = [
    ...[rows.defaults, rows.constraints, rows.rules, rows.policies, rows.routines]
      .flat()
      .map((row) => row.tree),
    ...rows.triggers.map((row) => row.when),
    ...rows.types.map((row) => row.default),
  ].join(' ');
  const direct = [...rows.operators, ...rows.casts].map((row) => row.function);
  const oids = [...codeOf(trees).functions, ...direct];
  const names = oids.flatMap((oid) => builtins.functionsByOid.get(oid)?.name ?? []);
  if (trees.includes('{NOTIFY')) names.push('notify');
  if (trees.includes(':varattno -1 ') || trees.includes('{TABLESAMPLE')) names.push('ctid');
  return names;
}

/** Argument defaults and bodies in standard SQL are stored as trees, and have no source. */
function routineTreesTellTime({ rows, builtins }: Sources): boolean {
  const trees = rows.routines.map((row) => row.tree).join(' ');
  const names = codeOf(trees).functions.flatMap((oid) => builtins.functionsByOid.get(oid)?.name ?? []);
  return hasClockKeyword(trees) || names.some((name) => mentionsClock(`${name}(`));
}
