import type { ValueKind } from '../../shared/values.js';
import { groupBy } from './grouping.js';
import { type Code, FIRST_USER_OID } from './model.js';
import { codeOf } from './node-tree.js';
import type { AttributeRow, ConstraintRow, TypeRow } from './rows.js';

export const OID = {
  bool: 16,
  bytea: 17,
  int8: 20,
  int2: 21,
  int4: 23,
  text: 25,
  json: 114,
  float4: 700,
  float8: 701,
  unknown: 705,
  bpchar: 1042,
  varchar: 1043,
  date: 1082,
  timestamp: 1114,
  timestamptz: 1184,
  numeric: 1700,
  trigger: 2279,
  uuid: 2950,
  jsonb: 3802,
} as const;

export interface Type {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  readonly kind: 'base' | 'array' | 'composite' | 'domain' | 'enum' | 'pseudo' | 'range';
  /** The types that its values are made of: a base, an element, a subtype or the fields. */
  readonly inner: readonly number[];
  /** The type of an array of it, or 0. */
  readonly array: number;
  readonly checks: readonly Code[];
  readonly default: Code | null;
}

/** Types among which PostgreSQL converts by itself, so that one's operator may serve another. */
export type Family = 'number' | 'string' | 'time' | 'bool' | 'uuid' | 'bytea' | 'enum';

const COMPARABLE = new Map<number, readonly [Family, ValueKind]>([
  [OID.int2, ['number', 'int']],
  [OID.int4, ['number', 'int']],
  [OID.int8, ['number', 'int']],
  [OID.numeric, ['number', 'numeric']],
  [OID.float4, ['number', 'opaque']],
  [OID.float8, ['number', 'float']],
  [OID.text, ['string', 'text']],
  [OID.varchar, ['string', 'text']],
  [OID.bpchar, ['string', 'bpchar']],
  [OID.date, ['time', 'time']],
  [OID.timestamp, ['time', 'time']],
  [OID.timestamptz, ['time', 'time']],
  [OID.bool, ['bool', 'text']],
  [OID.uuid, ['uuid', 'text']],
  [OID.bytea, ['bytea', 'text']],
]);

const KINDS: Readonly<Record<string, Type['kind']>> = {
  c: 'composite',
  d: 'domain',
  e: 'enum',
  p: 'pseudo',
  r: 'range',
  m: 'range',
};

export function typesFrom(
  rows: readonly TypeRow[],
  schemas: ReadonlyMap<number, { readonly name: string }>,
  constraints: readonly ConstraintRow[],
  attributes: ReadonlyMap<number, readonly AttributeRow[]>,
): Type[] {
  const checks = groupBy(constraints, (constraint) => constraint.domain);
  return rows.flatMap((row) => {
    const schema = schemas.get(row.schema)?.name;
    if (schema === undefined) return [];
    const kind = KINDS[row.kind] ?? (row.isArray ? 'array' : 'base');
    const fields = attributes.get(row.relation)?.map((attribute) => attribute.type) ?? [];
    return {
      oid: row.oid,
      schema,
      name: row.name,
      kind,
      inner: kind === 'base' || row.inner === 0 ? fields : [row.inner],
      array: row.array,
      checks: checks.get(row.oid)?.flatMap(({ tree }) => (tree === null ? [] : codeOf(tree))) ?? [],
      default: row.default === null ? null : codeOf(row.default),
    };
  });
}

export interface BuiltinTypes {
  readonly typesByOid: ReadonlyMap<number, Type>;
  readonly typesByName: ReadonlyMap<string, readonly Type[]>;
}

/** Built-in types and users' together. */
export class Types {
  readonly user: readonly Type[];
  readonly #builtins: BuiltinTypes;
  #byOid: ReadonlyMap<number, Type> | undefined;
  #byName: ReadonlyMap<string, readonly Type[]> | undefined;

  constructor(builtins: BuiltinTypes, user: readonly Type[]) {
    this.user = user;
    this.#builtins = builtins;
  }

  get(oid: number): Type | undefined {
    if (oid < FIRST_USER_OID) return this.#builtins.typesByOid.get(oid);
    this.#byOid ??= new Map(this.user.map((type) => [type.oid, type]));
    return this.#byOid.get(oid);
  }

  /** In every schema. */
  named(name: string): Type[] {
    this.#byName ??= groupBy(this.user, (type) => type.name);
    return [...(this.#builtins.typesByName.get(name) ?? []), ...(this.#byName.get(name) ?? [])];
  }

  /** The type beneath any domains. */
  base(oid: number): number {
    const type = this.get(oid);
    return type?.kind === 'domain' ? this.base(type.inner[0] ?? 0) : oid;
  }

  family(oid: number): Family | null {
    const base = this.base(oid);
    return COMPARABLE.get(base)?.[0] ?? (this.get(base)?.kind === 'enum' ? 'enum' : null);
  }

  /** Under a deterministic collation. */
  valueKind(oid: number): ValueKind {
    return COMPARABLE.get(this.base(oid))?.[1] ?? (this.family(oid) === 'enum' ? 'text' : 'opaque');
  }

  /** The type and all that it is made of, at any depth. */
  parts(oid: number): Type[] {
    const seen = new Set([oid]);
    for (const next of seen) for (const inner of this.get(next)?.inner ?? []) seen.add(inner);
    return [...seen].flatMap((part) => this.get(part) ?? []);
  }
}
