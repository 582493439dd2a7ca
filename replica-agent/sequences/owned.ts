import type pg from 'pg';
import type { TableName } from '../../shared/writeset.js';
import type { Drawable } from './likely-draws.js';

export interface Owned extends Drawable {
  readonly owner: string;
  /** Its owner, this replica, has begun to give it up. */
  readonly yielded: boolean;
}

/**
 * Reads the sequences that have an owner. With the objects that have `changed` since `known` was read, it reads only
 * those which are among them, or which one of them uses or used.
 */
export async function readOwned(
  client: pg.ClientBase,
  known: () => ReadonlyMap<TableName, Owned>,
  changed: readonly number[] | null,
): Promise<Map<TableName, Owned>> {
  const objects = new Set(changed);
  const stale = [...known().values()].filter(
    ({ oid, users }) => objects.has(oid) || users.some((user) => objects.has(user)),
  );
  const { rows } = await client.query<{ owned: Owned[] }>('SELECT pg_onecopy.owned_sequences($1) AS owned', [
    changed && [...changed, ...stale.map(({ oid }) => oid)],
  ]);
  // One may have been yielded meanwhile.
  const owned = new Map(changed ? known() : []);
  for (const { name } of stale) owned.delete(name);
  for (const state of rows[0]?.owned ?? []) owned.set(state.name, state);
  return owned;
}
