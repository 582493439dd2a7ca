import type { A_Expr, FuncCall, JoinExpr, Node, RangeVar, SortBy, SubLink, TypeName } from 'libpg-query';
import type { Catalog } from '../catalog/catalog.js';
import { OWN_SCHEMA, type Relation } from '../catalog/model.js';
import type { Type } from '../catalog/types.js';
import { Effect, type Effects, union } from './effects/effect.js';
import { type Name, nameOf, strings } from './text/tree.js';

export const EQUALS: Name = { schema: null, name: '=' };
const BETWEEN: readonly Name[] = ['<', '<=', '>', '>='].map((name) => ({ schema: null, name }));

/** Functions that build a value of whatever type they are handed. */
const MAKES_ANY_TYPE = /populate_record|^(domain|record|array)_in$/;

export const isTemporary = (schema: string | null | undefined) => /^pg_temp(_\d+)?$/.test(schema ?? '');

/** The operators that an expression applies, which for BETWEEN are not its name. */
export function operatorsOf(expression: A_Expr): readonly Name[] {
  return expression.kind?.includes('BETWEEN') ? BETWEEN : [nameOf(expression.name)];
}

/** What stored code may do, by object id. */
interface CodeEffects {
  ofFunction(oid: number): Effects;
  ofOperator(oid: number): Effects;
  ofCastTo(oid: number): Effects;
  ofAnyType(): Effects;
}

/**
 * Resolves names under one search path. Types are not inferred, so a function or an operator
 * stands for every one of that name that PostgreSQL could choose.
 */
export class Names {
  readonly #catalog: Catalog;
  readonly #effects: CodeEffects;
  /** Null when it may be any: relations are then found only by their full names, or in `pg_catalog`. */
  readonly #path: readonly string[] | null;
  readonly #temporary: ReadonlySet<string>;
  /** Whether the first schema of the path that has a name decides what it means. */
  #ordered = true;

  constructor(
    catalog: Catalog,
    effects: CodeEffects,
    path: readonly string[] | null,
    temporary: readonly string[],
  ) {
    this.#catalog = catalog;
    this.#effects = effects;
    this.#path = path;
    this.#temporary = new Set(temporary);
  }

  /**
   * For a function's body, where a name that several schemas have means nothing for certain: the function keeps its
   * plans when an earlier schema gains the name. With `anyPath`, every schema may be on the path.
   */
  unordered(anyPath: boolean): Names {
    const { relations, routines, operators, types } = this.#catalog;
    const objects = anyPath ? [...relations, ...routines.values(), ...operators.values(), ...types.user] : [];
    const system = anyPath ? ['information_schema'] : [];
    const path = new Set([...this.#schemasFor(null), ...system, ...objects.map(({ schema }) => schema)]);
    const names = new Names(this.#catalog, this.#effects, [...path], [...this.#temporary]);
    names.#ordered = false;
    return names;
  }

  isTemporary({ schemaname, relname = '', relpersistence }: RangeVar): boolean {
    return relpersistence === 't' || (schemaname ? isTemporary(schemaname) : this.#temporary.has(relname));
  }

  /** The schema of a relation that PostgreSQL or the agent made; else undefined. */
  systemSchemaOf(range: RangeVar): string | undefined {
    const found = this.#find(range);
    return typeof found === 'string' ? found : undefined;
  }

  relation(range: RangeVar): Relation | undefined {
    const found = this.#find(range);
    return typeof found === 'string' ? undefined : found;
  }

  tableOfIndex({ schemaname, relname = '' }: RangeVar): Relation | undefined {
    const schemas = this.#schemasFor(schemaname ?? null);
    return schemas.flatMap((schema) => this.#catalog.tableOfIndex(schema, relname) ?? [])[0];
  }

  /** The type that a name means for certain. */
  type(typeName: TypeName): Type | undefined {
    const { schema, name } = nameOf(typeName.names);
    if (schema === null && this.#temporary.has(name)) return undefined;
    const named = this.#catalog.types.named(name);
    const type = this.#chosen(
      this.#schemasFor(schema).flatMap((next) => named.filter((each) => each.schema === next)),
    );
    return type && typeName.arrayBounds ? this.#catalog.types.get(type.array) : type;
  }

  /** Whether PostgreSQL's own operator is sure to be the one applied to this base type and a built-in value. */
  isStandardOperator(operator: Name, type: number): boolean {
    const rivals = this.#visible(this.#catalog.operatorsByName.get(operator.name), operator.schema);
    return this.#isStandard(
      operator,
      type,
      rivals.flatMap((rival) => [rival.left, rival.right]),
    );
  }

  isStandardFunction(routine: Name, type: number): boolean {
    const rivals = this.#visible(this.#catalog.routinesByName.get(routine.name), routine.schema);
    const argumentTypes = rivals.flatMap((rival) => rival.argumentTypes);
    // A variadic function takes the elements of its array.
    const elements = argumentTypes.flatMap((oid) => this.#catalog.types.get(oid)?.inner ?? []);
    return this.#isStandard(routine, type, [...argumentTypes, ...elements]);
  }

  /** Of one node of a tree, without the nodes below it. */
  effectsOfNode(key: string, node: object): Effects {
    switch (key) {
      case 'FuncCall':
        return this.#ofCall(nameOf((node as FuncCall).funcname));
      case 'A_Expr':
        return union(operatorsOf(node), (operator) => this.ofOperator(operator));
      case 'SubLink': {
        const { operName, testexpr } = node as SubLink;
        return testexpr ? this.ofOperator(operName ? nameOf(operName) : EQUALS) : Effect.none;
      }
      case 'SortBy':
        return this.ofOperator(nameOf((node as SortBy).useOp));
      case 'CaseExpr':
        return 'arg' in node ? this.ofOperator(EQUALS) : Effect.none;
      case 'JoinExpr':
        return (node as JoinExpr).usingClause || 'isNatural' in node ? this.ofOperator(EQUALS) : Effect.none;
      case 'typeName':
      case 'TypeName':
        return this.#ofCast(node);
      case 'fields':
      case 'indirection':
        return union(strings(node as Node[]).slice(key === 'fields' ? 1 : 0), (name) => this.ofField(name));
      case 'JsonArrayAgg':
      case 'JsonObjectAgg':
        return Effect.aggregate;
      default:
        return Effect.none;
    }
  }

  ofOperator({ schema, name }: Name): Effects {
    if (isTemporary(schema)) return Effect.opaque;
    const operators = this.#visible(this.#catalog.operatorsByName.get(name), schema);
    return union(operators, (operator) => this.#effects.ofOperator(operator.oid));
  }

  /** `row.f` calls `f(row)` when the row has no such field. */
  ofField(name: string): Effects {
    const routines = this.#visible(this.#catalog.routinesByName.get(name), null);
    const callable = routines.filter((routine) => routine.argumentTypes.length > 0);
    return union(callable, (routine) => this.#effects.ofFunction(routine.oid));
  }

  #ofCall({ schema, name }: Name): Effects {
    const { builtins, routinesByName, types } = this.#catalog;
    const routines = [
      ...this.#visible(builtins.functionsByName.get(name), schema),
      ...this.#visible(routinesByName.get(name), schema),
    ];
    // A type's name can be called, as a cast.
    const casts = this.#visible(types.named(name), schema).filter((type) => type.kind !== 'composite');
    if (routines.length + casts.length === 0) return Effect.opaque;
    return (
      (MAKES_ANY_TYPE.test(name) ? this.#effects.ofAnyType() : Effect.none) |
      union(routines, (routine) => this.#effects.ofFunction(routine.oid)) |
      union(casts, (type) => this.#effects.ofCastTo(type.oid))
    );
  }

  #ofCast(typeName: TypeName): Effects {
    const { schema, name } = nameOf(typeName.names);
    const certain = this.type(typeName);
    const types = this.#path
      ? certain
        ? [certain]
        : []
      : this.#visible(this.#catalog.types.named(name), schema);
    return types.length === 0 ? Effect.opaque : union(types, (type) => this.#effects.ofCastTo(type.oid));
  }

  #isStandard({ schema }: Name, type: number, rivalTypes: readonly number[]): boolean {
    if (schema !== null && schema !== 'pg_catalog') return false;
    const { types, casts } = this.#catalog;
    const family = types.family(type);
    // An enum has no operator of exactly its own type, so a cast can lead it to another type's.
    if (family === 'enum' && casts.some((cast) => cast.automatic && cast.source === type)) return false;
    return !rivalTypes.some((oid) => types.family(oid) === family || types.get(oid)?.kind === 'pseudo');
  }

  #schemasFor(schema: string | null): readonly string[] {
    return schema === null ? (this.#path ?? ['pg_catalog']) : [schema];
  }

  #visible<T extends { readonly schema: string }>(objects: readonly T[] = [], schema: string | null): T[] {
    return objects.filter((object) =>
      schema === null ? (this.#path?.includes(object.schema) ?? true) : object.schema === schema,
    );
  }

  #find(range: RangeVar): Relation | string | undefined {
    if (this.isTemporary(range)) return undefined;
    const { relname = '' } = range;
    const meanings = this.#schemasFor(range.schemaname ?? null).flatMap<Relation | string>((schema) =>
      schema === OWN_SCHEMA || this.#catalog.builtins.relations.has(`${schema}.${relname}`)
        ? schema
        : (this.#catalog.inSchema(schema, relname) ?? []),
    );
    return this.#chosen(meanings);
  }

  #chosen<T>(meanings: readonly T[]): T | undefined {
    return this.#ordered || meanings.length === 1 ? meanings[0] : undefined;
  }
}
