import type { TableName, Version } from './writeset.js';

export type Comparison = '=' | '<>' | '<' | '<=' | '>' | '>=';

/** The text that is taken from a column: its own, its MD5, or that of a field of its JSON. */
export type Derivation =
  { readonly kind: 'fold' | 'md5' } | { readonly kind: 'field'; readonly path: readonly string[] };

/**
 * A condition on one row, with negation pushed to the leaves. `column` is a position in the image.
 * Values are printed as in an image. As in SQL, a null matches no comparison and no list.
 */
export type Predicate =
  | { readonly kind: 'true' }
  | { readonly kind: 'false' }
  | { readonly kind: 'compare'; readonly column: number; readonly op: Comparison; readonly value: string }
  | {
      readonly kind: 'in';
      readonly column: number;
      readonly values: readonly string[];
      readonly negated: boolean;
    }
  | { readonly kind: 'null'; readonly column: number; readonly negated: boolean }
  /**
   * Holds at least where the derived text is one of the values but for case and outer spaces. It may hold
   * for other rows too, so a read must list the columns that its condition tests.
   */
  | {
      readonly kind: 'derived';
      readonly column: number;
      readonly by: Derivation;
      readonly values: readonly string[];
    }
  | { readonly kind: 'and' | 'or'; readonly terms: readonly Predicate[] };

export const TRUE: Predicate = { kind: 'true' };
export const FALSE: Predicate = { kind: 'false' };

/** Leaves and list values in one predicate. Whoever builds a larger one widens it instead. */
export const MAX_PREDICATE_VALUES = 1000;
/** Nesting of AND and OR in one predicate. */
export const MAX_PREDICATE_DEPTH = 16;

/**
 * What one table reference could have observed. A change conflicts with it when a row enters or
 * leaves `where`, or stays inside while one of `columns` changes. So `columns` must hold every
 * column that the statement used, save those that only `where` uses and uses exactly.
 */
export interface Read {
  readonly table: TableName;
  readonly where: Predicate;
  readonly columns: readonly number[] | 'all';
  /** The version at which it was made, where that is later than its transaction's snapshot. */
  readonly since?: Version;
  /** With `new`, a row that leaves `where` is no conflict. With `old`, one that enters it is none. */
  readonly images?: 'new' | 'old';
}

/** A column of one member of a join: the member's place in `reads`, and the column's in its image. */
export interface JoinColumn {
  readonly read: number;
  readonly column: number;
}

/**
 * An inner join (SGSI section VI-E). Its `reads` alone are always a sound cover; a certifier that
 * holds whole copies of the tables may also require the equalities, between columns of one kind.
 */
export interface JoinRead {
  readonly reads: readonly Read[];
  readonly equalities: readonly (readonly [JoinColumn, JoinColumn])[];
}

export interface Readset {
  readonly reads: readonly Read[];
  readonly joins: readonly JoinRead[];
}

export function wholeTable(table: TableName): Read {
  return { table, where: TRUE, columns: 'all' };
}

/** Spelled out, since a spread of objects in many shapes is slow, and every commit makes several of these. */
export function readSince({ table, where, columns, images }: Read, since: Version): Read {
  return images ? { table, where, columns, since, images } : { table, where, columns, since };
}
