import pg from 'pg';
import type { Collations } from './columns.js';
import { groupBy } from './grouping.js';
import type { Arbiter, CatalogColumn, Relation, UniqueIndex } from './model.js';
import { attributesOf } from './node-tree.js';
import type { PrintedIndex } from './printed.js';
import type { AttributeRow, ConstraintRow, IndexRow, OperatorClassRow } from './rows.js';
import { OID, type Types } from './types.js';

export interface IndexSources {
  readonly types: Types;
  readonly collations: Collations;
  readonly operatorClasses: readonly OperatorClassRow[];
  readonly attributes: ReadonlyMap<number, readonly AttributeRow[]>;
  readonly indexNames: ReadonlyMap<number, string>;
  readonly printed: ReadonlyMap<number, PrintedIndex>;
}

interface Table {
  readonly attributes: readonly AttributeRow[];
  readonly columns: readonly CatalogColumn[];
  readonly constraints: readonly ConstraintRow[];
}

/** One column or expression of an index. */
interface KeyPart {
  readonly column: number | null;
  readonly sql: string | null;
  readonly type: number;
  readonly collation: number;
  /** Whether the index compares it by its type's default equality. */
  readonly standard: boolean;
}

export type Keys = Pick<Relation, 'identity' | 'identityImmediate' | 'uniques' | 'arbiters'>;

const POLYMORPHIC = { array: 2277, enum: 3500, range: 3831, multirange: 4537, record: 2249 };
const CIDR = 650;
const INET = 869;
const BIT_STRINGS = [1560, 1562];

/** Works out, for each unique index and exclusion constraint, when two rows collide in it. */
export class KeyBuilder {
  readonly #sources: IndexSources;
  readonly #classes: ReadonlyMap<number, OperatorClassRow>;
  readonly #defaults: ReadonlyMap<number, readonly OperatorClassRow[]>;

  constructor(sources: IndexSources) {
    this.#sources = sources;
    this.#classes = new Map(sources.operatorClasses.map((row) => [row.oid, row]));
    this.#defaults = groupBy(
      sources.operatorClasses.filter((row) => row.isDefault),
      (row) => row.type,
    );
  }

  keysOf(table: Table, indexes: readonly IndexRow[]): Keys {
    // Sorted by name, since the order of object ids differs between replicas.
    const described = indexes
      .filter((index) => index.unique || index.exclusion)
      .map((index) => ({
        index,
        name: this.#sources.indexNames.get(index.oid) ?? '',
        parts: this.#partsOf(index, table),
      }))
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    const identity =
      described.find(({ index }) => index.primary && !index.exclusion) ??
      described.find(({ index, parts }) => this.#canIdentify(index, parts, table));
    const uniques: UniqueIndex[] = [];
    const arbiters: Arbiter[] = [];
    for (const { index, name, parts } of described) {
      const { nullsDistinct } = index;
      const uses = usedColumns(index, table);
      const equal = parts.flatMap((part) => (this.#isPlain(part, table) ? (part.column ?? []) : []));
      const plain = equal.length === parts.length && index.predicate === null;
      const key = plain ? ({ kind: 'columns', columns: equal } as const) : this.#hashedKey(index, parts);
      uniques.push({ name, nullsDistinct, uses, isIdentity: index === identity?.index, key });
      arbiters.push({ name, nullsDistinct, uses, keys: parts.map((part) => part.column), equal });
    }
    return {
      identity: identity?.parts.flatMap((part) => part.column ?? []) ?? null,
      identityImmediate: identity?.index.immediate ?? false,
      uniques,
      arbiters,
    };
  }

  #partsOf(index: IndexRow, table: Table): KeyPart[] {
    const exclusion = table.constraints.find((row) => row.index === index.oid && row.type !== 'f')?.operators;
    // An expression on the whole row names the table, which is not there where keys are computed.
    const printable = !attributesOf(index.expressions ?? '').includes(0);
    const printed = printable ? this.#sources.printed.get(index.oid) : undefined;
    return index.keys.slice(0, index.keyCount).map((number, at) => {
      const column = table.attributes.findIndex((attribute) => attribute.number === number);
      const attribute = table.attributes[column];
      const type =
        attribute?.type ??
        this.#sources.attributes.get(index.oid)?.find((a) => a.number === at + 1)?.type ??
        0;
      const operator = exclusion ? exclusion[at] : this.#classes.get(index.classes[at] ?? 0)?.equality;
      return {
        column: attribute ? column : null,
        sql: attribute ? pg.escapeIdentifier(attribute.name) : (printed?.keys[at] ?? null),
        type,
        collation: index.collations[at] ?? 0,
        standard: typeof operator === 'number' && operator === this.#defaultEquality(type, false),
      };
    });
  }

  #defaultEquality(type: number, isHash: boolean): number | null {
    const { types } = this.#sources;
    const base = types.base(type);
    const find = (oid: number) => this.#defaults.get(oid)?.find((row) => row.isHash === isHash);
    return (find(base) ?? find(this.#borrowedClass(base)))?.equality ?? null;
  }

  /** The type whose operator classes serve one that has none of its own. */
  #borrowedClass(oid: number): number {
    if (oid === OID.varchar) return OID.text;
    if (oid === CIDR) return INET;
    const { types } = this.#sources;
    const type = types.get(oid);
    if (type?.kind === 'range') {
      return types.get(type.inner[0] ?? 0)?.kind === 'range' ? POLYMORPHIC.multirange : POLYMORPHIC.range;
    }
    if (type?.kind === 'composite') return POLYMORPHIC.record;
    return type?.kind === 'array' || type?.kind === 'enum' ? POLYMORPHIC[type.kind] : 0;
  }

  #isPlain(part: KeyPart, table: Table): boolean {
    const kind = table.columns[part.column ?? -1]?.kind ?? 'opaque';
    return part.standard && kind !== 'opaque' && !this.#sources.collations.nondeterministic(part.collation);
  }

  #canIdentify(index: IndexRow, parts: readonly KeyPart[], table: Table): boolean {
    if (index.exclusion || !index.immediate || !index.valid || index.predicate !== null) return false;
    return parts.every((part) => {
      const attribute = table.attributes[part.column ?? -1];
      if (!attribute?.notNull || !part.standard || attribute.collation !== part.collation) return false;
      return !table.constraints.some(
        (row) => row.type === 'n' && !row.validated && row.keys?.[0] === attribute.number,
      );
    });
  }

  /** Parts that cannot be hashed are left out: rows that collide still agree on the rest. */
  #hashedKey(index: IndexRow, parts: readonly KeyPart[]): UniqueIndex['key'] {
    const expressions = parts.flatMap((part) => this.#hashable(part) ?? []);
    if (expressions.length === 0) return { kind: 'whole' };
    const printable = !attributesOf(index.predicate ?? '').includes(0);
    const predicate = printable ? (this.#sources.printed.get(index.oid)?.predicate ?? null) : null;
    return { kind: 'hashed', expressions, predicate };
  }

  #hashable(part: KeyPart): string | null {
    if (!part.standard || part.sql === null) return null;
    const { types, collations } = this.#sources;
    const all = types.parts(part.type).filter((type) => type.kind !== 'domain');
    const leaves = all.filter((type) => type.kind !== 'array');
    // An enum hashes by its label's object id, and a bit string not at all; their texts are exact.
    if (leaves.every((type) => type.kind === 'enum' || BIT_STRINGS.includes(type.oid))) {
      return `(${part.sql})::pg_catalog.text`;
    }
    const hashesAlike = all.every((type) => {
      // A user's range type may order its bounds in a way of its own.
      if (type.kind === 'enum' || (type.kind === 'range' && type.schema !== 'pg_catalog')) return false;
      const equality = this.#defaultEquality(type.oid, true);
      return equality !== null && equality === this.#defaultEquality(type.oid, false);
    });
    if (!hashesAlike) return null;
    const collation = collations.nondeterministic(part.collation);
    return collation ? `(${part.sql}) COLLATE ${collation}` : part.sql;
  }
}

function usedColumns(index: IndexRow, table: Table): number[] {
  const computed = attributesOf(`${index.expressions} ${index.predicate}`);
  const numbers = new Set([...index.keys.slice(0, index.keyCount), ...computed]);
  const wholeRow = computed.includes(0);
  return table.attributes.flatMap((attribute, at) => (wholeRow || numbers.has(attribute.number) ? at : []));
}
