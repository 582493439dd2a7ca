import type { Image } from '../../shared/image.js';
import type { NetRows } from '../../shared/writeset.js';
import { dueForTurn, type Paced } from './pace.js';

/** Comparing this many images with each other costs less than hashing them. */
const MAX_COMPARED = 8;
/** Of more changes than this to one table, any may have replaced a row. */
const MAX_FOLLOWED = 1000;
const NONE: readonly never[] = [];

export interface Change {
  readonly before: Image | null;
  readonly after: Image | null;
}

export type KeyOf = ((image: Image) => string) | null;

export function changesOf({ deleted, updated, inserted }: NetRows, into: Change[] = []): Change[] {
  for (const before of deleted) into.push({ before, after: null });
  for (const pair of updated) into.push({ before: pair[0], after: pair[1] });
  for (const after of inserted) into.push({ before: null, after });
  return into;
}

/**
 * Takes one table's changes as a multiset: each removes its old image and adds its new one, in any order.
 * Pairs a removed row with an added one when `keyOf` is equal for both. It must be unique in the table.
 */
export function* netOf(changes: readonly Change[], keyOf: KeyOf): Paced<NetRows> {
  let deleted: Image[] = [];
  let inserted: Image[] = [];
  for (const { before, after } of changes) {
    if (before !== null) deleted.push(before);
    if (after !== null) inserted.push(after);
  }
  // Until something is both removed and added nothing can cancel out, and a bulk load need not be hashed.
  if (deleted.length === 0 || inserted.length === 0) return { deleted, updated: NONE, inserted };
  if (changes.length <= MAX_COMPARED) cancelFew(deleted, inserted);
  else ({ deleted, inserted } = yield* cancel(deleted, inserted));
  if (!keyOf || deleted.length === 0 || inserted.length === 0) return { deleted, updated: NONE, inserted };

  // Most often the rows that are left come in the order of their partners.
  const updated: [Image, Image][] = [];
  for (let row = 0; row < deleted.length && row < inserted.length; row += 1) {
    const before = deleted[row] ?? '';
    const after = inserted[row] ?? '';
    if (keyOf(before) !== keyOf(after)) break;
    updated.push([before, after]);
    if (dueForTurn(row)) yield;
  }
  deleted = deleted.slice(updated.length);
  inserted = inserted.slice(updated.length);
  if (deleted.length === 0 || inserted.length === 0) return { deleted, updated, inserted };
  return yield* pair(deleted, updated, inserted, keyOf);
}

/**
 * The rows that may have come to hold a key that another gave up, or null if any may have.
 * The net change shows that as an update, or not at all.
 */
export function heirsOf(changes: readonly Change[], keyOf: KeyOf): readonly Image[] | null {
  if (changes.length < 2 || changes.every(({ before }) => before === null)) return NONE;
  if (!keyOf || changes.length > MAX_FOLLOWED) return null;
  const vacated = new Set<string>();
  const arrivals: [key: string, image: Image][] = [];
  for (const { before, after } of changes) {
    const from = before === null ? null : keyOf(before);
    const to = after === null ? null : keyOf(after);
    if (from === to) continue;
    if (from !== null) vacated.add(from);
    if (to !== null && after !== null) arrivals.push([to, after]);
  }
  return arrivals.filter((arrival) => vacated.has(arrival[0])).map((arrival) => arrival[1]);
}

function cancelFew(deleted: Image[], inserted: Image[]): void {
  for (let row = deleted.length - 1; row >= 0; row -= 1) {
    const twin = inserted.indexOf(deleted[row] ?? '');
    if (twin < 0) continue;
    inserted.splice(twin, 1);
    deleted.splice(row, 1);
  }
}

function* cancel(removed: Image[], added: Image[]): Paced<{ deleted: Image[]; inserted: Image[] }> {
  const counts = new Map<Image, number>();
  let row = 0;
  for (const image of removed) {
    counts.set(image, (counts.get(image) ?? 0) + 1);
    if (dueForTurn(row++)) yield;
  }
  const inserted: Image[] = [];
  for (const image of added) {
    const count = counts.get(image) ?? 0;
    if (count === 0) inserted.push(image);
    else counts.set(image, count - 1);
    if (dueForTurn(row++)) yield;
  }
  if (inserted.length === added.length) return { deleted: removed, inserted };
  const deleted: Image[] = [];
  for (const [image, count] of counts) for (let left = count; left > 0; left -= 1) deleted.push(image);
  return { deleted, inserted };
}

function* pair(
  deleted: Image[],
  updated: [Image, Image][],
  added: Image[],
  keyOf: NonNullable<KeyOf>,
): Paced<NetRows> {
  const removed = new Map<string, Image>();
  let row = 0;
  for (const image of deleted) {
    removed.set(keyOf(image), image);
    if (dueForTurn(row++)) yield;
  }
  // A key that is not unique after all must not swallow a row.
  if (removed.size < deleted.length) return { deleted, updated, inserted: added };
  const inserted: Image[] = [];
  for (const image of added) {
    const key = keyOf(image);
    const before = removed.get(key);
    if (before === undefined) inserted.push(image);
    else updated.push([before, image]);
    removed.delete(key);
    if (dueForTurn(row++)) yield;
  }
  return { deleted: [...removed.values()], updated, inserted };
}
