import type { TableName } from '../../shared/writeset.js';
import type { Builtins } from './builtins.js';
import type { Definitions } from './definitions.js';
import { alsoCalling, type CodeMay } from './mentions.js';
import type { Cast, Operator, Relation, Routine } from './model.js';
import type { Objects } from './objects.js';
import type { Roles } from './roles.js';
import type { Types } from './types.js';

/** What a catalog is made of. The next one shares with it whatever has not changed. */
export interface Sources {
  readonly objects: Objects;
  readonly definitions: Definitions;
  readonly types: Types;
  readonly relations: ReadonlyMap<number, Relation>;
}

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
  /** Whether any constraint can. */
  readonly defersConstraints: boolean;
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
  readonly sources: Sources;
  readonly #byOid: ReadonlyMap<number, Relation>;
  readonly #byName = new Map<TableName, Relation>();
  /** The object ids of relations, and of the tables of indexes, by schema and name. Only a replica with clients needs them. */
  #bySchema: Map<string, Map<string, { readonly oid: number; readonly isIndex: boolean }>> | null = null;

  constructor(sources: Sources) {
    const { objects, definitions } = sources;
    const relations = [...sources.relations.values()];
    this.sources = sources;
    this.serverVersion = objects.serverVersion;
    this.relations = relations;
    this.defersTriggers = relations.some((table) => table.triggers.some((trigger) => trigger.deferrable));
    this.defersConstraints = relations.some((table) => table.deferrable);
    this.builtins = objects.builtins;
    this.types = sources.types;
    this.roles = objects.roles;
    this.#byOid = sources.relations;
    for (const relation of relations) this.#byName.set(relation.name, relation);
    this.routines = objects.routines;
    this.routinesByName = objects.routinesByName;
    this.operators = objects.operators;
    this.operatorsByName = objects.operatorsByName;
    this.casts = objects.rows.casts;
    this.supportFunctions = objects.rows.supportFunctions.map((row) => row.function);
    this.customSettings = objects.customSettings;
    this.readSettings = objects.readSettings;
    const called = new Set<string>();
    for (const { calls } of definitions.values()) for (const name of calls) called.add(name);
    this.codeMay = alsoCalling(objects.codeMay, called);
  }

  byOid(oid: number): Relation | undefined {
    return this.#byOid.get(oid);
  }

  byName(name: TableName): Relation | undefined {
    return this.#byName.get(name);
  }

  /** Both names unquoted. */
  inSchema(schema: string, name: string): Relation | undefined {
    return this.#find(schema, name, false);
  }

  tableOfIndex(schema: string, name: string): Relation | undefined {
    return this.#find(schema, name, true);
  }

  /** The relation, then its partitions and children. */
  family(relation: Relation): Relation[] {
    return [relation, ...relation.descendants.flatMap((oid) => this.#byOid.get(oid) ?? [])];
  }

  #find(schema: string, name: string, isIndex: boolean): Relation | undefined {
    if (!this.#bySchema) {
      this.#bySchema = new Map();
      for (const { own, indexNames } of this.sources.definitions.values()) {
        const names = this.#bySchema.get(own.schema) ?? new Map();
        this.#bySchema.set(own.schema, names.set(own.localName, { oid: own.oid, isIndex: false }));
        for (const index of indexNames) names.set(index, { oid: own.oid, isIndex: true });
      }
    }
    const found = this.#bySchema.get(schema)?.get(name);
    return found?.isIndex === isIndex ? this.#byOid.get(found.oid) : undefined;
  }
}
