import type pg from 'pg';
import type { Code } from './model.js';
import type { IndexRow } from './rows.js';

// Printing SQL locks the tables that it names. Each function here works inside a savepoint, whose
// rollback frees those locks and restores the caller's settings.

export interface PrintedIndex {
  readonly keys: readonly string[];
  readonly predicate: string | null;
}

/** Only a lock taken since we looked can make us wait, so this is seldom reached. */
const VIEW_LOCK_TIMEOUT_MS = 20;

async function inSavepoint<T>(
  client: pg.ClientBase,
  lockTimeoutMs: number,
  work: () => Promise<T>,
): Promise<T> {
  await client.query(`SAVEPOINT printing; SET LOCAL lock_timeout = ${lockTimeoutMs};
    SET LOCAL DateStyle = 'ISO, MDY'; SET LOCAL TimeZone = 'UTC'; SET LOCAL IntervalStyle = postgres;
    SET LOCAL extra_float_digits = 1; SET LOCAL bytea_output = hex; SET LOCAL standard_conforming_strings = on`);
  try {
    return await work();
  } finally {
    await client.query('ROLLBACK TO printing; RELEASE printing');
  }
}

/** Keys must be the same on all replicas, so this waits for a lock and never guesses. */
export async function printIndexes(
  client: pg.ClientBase,
  indexes: readonly IndexRow[],
): Promise<Map<number, PrintedIndex>> {
  const oids = indexes
    .filter((index) => (index.unique || index.exclusion) && (index.expressions ?? index.predicate) !== null)
    .map((index) => index.oid);
  if (oids.length === 0) return new Map();
  const { rows } = await inSavepoint(client, 0, () =>
    client.query<{ oid: string; json: string }>(
      `SELECT indexrelid::text AS oid, json_build_object('predicate', pg_get_expr(indpred, indrelid), 'keys',
          ARRAY(SELECT pg_get_indexdef(indexrelid, k, false) FROM generate_series(1, indnkeyatts) k))::text AS json
        FROM pg_index WHERE indexrelid = ANY ($1::oid[])`,
      [oids],
    ),
  );
  return new Map(rows.map((row) => [Number(row.oid), JSON.parse(row.json)]));
}

/** Leaves out the views that an open transaction keeps from being printed. */
export async function printViews(
  client: pg.ClientBase,
  views: ReadonlyMap<number, Code>,
): Promise<Map<number, string>> {
  if (views.size === 0) return new Map();
  try {
    return await inSavepoint(client, VIEW_LOCK_TIMEOUT_MS, async () => {
      const locks = await client.query<{ oid: string }>(
        `SELECT relation::text AS oid FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND pid <> pg_backend_pid()`,
      );
      const locked = new Set(locks.rows.map((row) => Number(row.oid)));
      const free = [...views].filter(([oid, code]) => ![oid, ...code.relations].some((id) => locked.has(id)));
      const { rows } = await client.query<{ oid: string; text: string | null }>(
        'SELECT v::text AS oid, pg_get_viewdef(v) AS text FROM unnest($1::oid[]) v',
        [free.map(([oid]) => oid)],
      );
      return new Map(rows.flatMap((row) => (row.text === null ? [] : [[Number(row.oid), row.text]])));
    });
  } catch (error) {
    // Besides a lock, a table may have been dropped since the snapshot. Errors of the connection have no severity.
    if (error instanceof Error && 'severity' in error && error.severity === 'ERROR') return new Map();
    throw error;
  }
}
