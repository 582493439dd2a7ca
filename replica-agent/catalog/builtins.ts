import type pg from 'pg';
import { groupBy } from './grouping.js';
import { FIRST_USER_OID, type Routine } from './model.js';
import { commonQueries, fetchRows, type ObjectRows, type OperatorClassRow } from './rows.js';
import { type BuiltinTypes, typesFrom } from './types.js';

export interface BuiltinFunction
  extends Pick<Routine, 'oid' | 'schema' | 'name' | 'volatility' | 'isAggregate' | 'argumentTypes'> {
  /** It is an ordinary function that returns one value. */
  readonly scalar: boolean;
}

/** What `initdb` made, which is the same on all servers of one version. */
export interface Builtins extends BuiltinTypes {
  readonly functionsByOid: ReadonlyMap<number, BuiltinFunction>;
  readonly functionsByName: ReadonlyMap<string, readonly BuiltinFunction[]>;
  /** As `schema.name`, unquoted. */
  readonly relations: ReadonlySet<string>;
  readonly operatorClasses: readonly OperatorClassRow[];
}

interface BuiltinRows extends Pick<ObjectRows, 'schemas' | 'types' | 'operatorClasses'> {
  functions: BuiltinFunction[];
  relations: { name: string }[];
}

const byVersion = new Map<number, Builtins>();

export async function loadBuiltins(client: pg.ClientBase, serverVersion: number): Promise<Builtins> {
  const known = byVersion.get(serverVersion);
  if (known) return known;
  const range = `< ${FIRST_USER_OID}`;
  const rows = await fetchRows<BuiltinRows>(client, 'onecopy_builtins', {
    ...commonQueries(range),
    // A function for which one of ours stands in has been renamed, and means what it did.
    functions: `SELECT oid::int8, pronamespace::regnamespace AS schema, regexp_replace(proname, '^onecopy_', '') AS name,
        provolatile AS volatility, prokind = 'a' AS "isAggregate",
        proargtypes::oid[]::int8[] AS "argumentTypes", prokind = 'f' AND NOT proretset AS scalar
      FROM pg_proc WHERE oid ${range}`,
    relations: `SELECT relnamespace::regnamespace || '.' || relname AS name FROM pg_class WHERE oid ${range}`,
  });
  const types = typesFrom(
    rows.types,
    new Map(rows.schemas.map((schema) => [schema.oid, schema])),
    [],
    new Map(),
  );
  const builtins: Builtins = {
    functionsByOid: new Map(rows.functions.map((routine) => [routine.oid, routine])),
    functionsByName: groupBy(rows.functions, (routine) => routine.name),
    typesByOid: new Map(types.map((type) => [type.oid, type])),
    typesByName: groupBy(types, (type) => type.name),
    relations: new Set(rows.relations.map((relation) => relation.name)),
    operatorClasses: rows.operatorClasses,
  };
  byVersion.set(serverVersion, builtins);
  return builtins;
}
