import type { TableName } from '../../shared/writeset.js';
import { REWRITTEN_MARK } from '../analysis/plan.js';
import { call } from '../backend/caller.js';
import type { RowStatement, TargetDescription } from './target.js';

/** What `pg_onecopy.describe_target` returns. */
export interface TableDescription extends TargetDescription {
  /** The columns of each unique index that covers all rows. */
  readonly uniques: readonly (readonly string[])[];
}

/** How to tell the rows of a table that has no key, by values that are unique unless they are null. */
export interface UniqueValues {
  /** The places of one index's columns in an image. */
  readonly places: readonly number[];
  /** Returns the images of the rows that have the same values there as the given ones. */
  readonly find: RowStatement;
}

export function uniqueValuesOf(
  table: TableName,
  { columns, uniques, image }: TableDescription,
): UniqueValues[] {
  const source = `pg_catalog.unnest($1::${table}[]) r (${columns.map((_, at) => `c${at}`)})`;
  // By their texts, since an operator might be a user's.
  const texts = (values: readonly string[]): string =>
    values.map((value) => `pg_catalog.concat(${value})`).join();
  return uniques.map((names) => {
    const places = names.map((name) => columns.findIndex((column) => column.name === name));
    const ours = names.map((name) => `t.${name}`);
    const sql = `SELECT ${image} FROM ONLY ${table} t WHERE pg_catalog.num_nulls(${ours}) OPERATOR(pg_catalog.=) 0
      AND (${texts(ours)}) OPERATOR(pg_catalog.=) ANY (SELECT ${texts(places.map((at) => `r.c${at}`))} FROM ${source})`;
    return { places, find: { sql, call: call(`${REWRITTEN_MARK} ${sql}`), parameters: ['rows'] } };
  });
}
