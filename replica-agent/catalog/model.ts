import type { ValueKind } from '../../shared/values.js';
import type { Column, TableName } from '../../shared/writeset.js';

export interface CatalogColumn extends Column {
  readonly typeOid: number;
  /** Whether ranges on the column compare in PostgreSQL as its kind sorts. */
  readonly ordered: boolean;
  readonly generated: 'stored' | 'virtual' | null;
  /** The sequence of an identity column, or of a default that is exactly `nextval` of one. */
  readonly sequence: TableName | null;
}

/** A unique index or an exclusion constraint. */
export interface UniqueIndex {
  /** Unique within the schema, and the same on every replica. */
  readonly name: string;
  /** Whether it is the one that `Relation.identity` comes from. */
  readonly isIdentity: boolean;
  readonly nullsDistinct: boolean;
  /** Every column that its keys or its predicate use. */
  readonly uses: readonly number[];
  readonly key: /** Plain columns, none opaque, under their default equality, and no predicate. */
    | { readonly kind: 'columns'; readonly columns: readonly number[] }
    /**
     * PostgreSQL must compute it. The expressions, over bare column names and otherwise qualified,
     * hash alike on every replica under `hash_record_extended` whenever the index takes them as equal.
     */
    | { readonly kind: 'hashed'; readonly expressions: readonly string[]; readonly predicate: string | null }
    /** Any two rows may collide. */
    | { readonly kind: 'whole' };
}

/** One end of a foreign key, as seen from a table that stores rows. */
export interface ForeignKeyEnd {
  /** The same at both ends, in all partitions and on every replica. */
  readonly name: string;
  readonly columns: readonly number[];
  /** The kinds under which both ends' values have equal `equalityKey`s; null when there are none. */
  readonly kinds: readonly Exclude<ValueKind, 'opaque'>[] | null;
  /** The tables that store the rows of the other end. */
  readonly others: readonly TableName[];
}

export interface Relation {
  readonly oid: number;
  readonly name: TableName;
  readonly kind: 'table' | 'partitioned' | 'view' | 'matview' | 'sequence' | 'foreign';
  /** In the order of the image: dropped columns have no place. */
  readonly columns: readonly CatalogColumn[];
  /** The primary key, or else another immediate, whole unique index on plain NOT NULL columns. */
  readonly identity: readonly number[] | null;
  readonly uniques: readonly UniqueIndex[];
  /** Foreign keys that this table holds, and those that point at it. */
  readonly references: readonly ForeignKeyEnd[];
  readonly referencedBy: readonly ForeignKeyEnd[];
}
