import type { QueryPlan, TriggerReads } from '../analysis/plan.js';
import type { Catalog } from '../catalog/catalog.js';
import type { CodeMay } from '../catalog/mentions.js';

/**
 * Counting what a statement has done to every table takes time for each table. But only a block that is rolled back lets go of
 * its locks. So for a statement that runs no code with a handler, it is enough to count the tables that are locked.
 */
export interface Watch {
  /** It holds only while this is the schema. */
  readonly catalog: Catalog;
  /** The tables that it should use, as an array for PostgreSQL. Another may seem to have been used more than it was. */
  readonly expected: string;
  /** All that it runs is written out in triggers which we have read, and leaves its session alone. */
  readonly followed: boolean;
}

/** What is known of a statement that is bound in the same exchange as it runs. */
export interface Circumstances {
  readonly codeMay: CodeMay;
  /** If it fails, its transaction may go on, without its locks. */
  readonly inSavepoint: boolean;
}

const ofTriggers = new WeakMap<TriggerReads, Watch>();

/** Null if all tables must be counted. `catalog` must describe all lasting objects that the statement sees. */
export function watchOf(
  { triggers, ddl }: Pick<QueryPlan, 'triggers' | 'ddl'>,
  catalog: Catalog,
  { codeMay, inSavepoint }: Circumstances,
): Watch | null {
  if (ddl?.keepsLocks && !codeMay.catches && !inSavepoint)
    return { catalog, expected: oidsOf(ddl.tables, catalog), followed: false };
  if (triggers?.catalog !== catalog) return null;
  const watch = ofTriggers.get(triggers) ?? {
    catalog,
    expected: oidsOf(triggers.covered, catalog),
    followed: true,
  };
  ofTriggers.set(triggers, watch);
  return watch;
}

function oidsOf(tables: Iterable<string>, catalog: Catalog): string {
  return `{${[...tables].flatMap((name) => catalog.byName(name)?.oid ?? [])}}`;
}
