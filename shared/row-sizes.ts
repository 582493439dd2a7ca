import type { NetRows } from './writeset.js';

/** The most of one table's change that CertDB records. That takes a few microseconds a row while every other commit waits. */
export const MAX_RECORDED_ROWS = 50_000;
/** One writeset must not push everybody else's history out of CertDB. */
export const MAX_RECORDED_BYTES = 16 * 2 ** 20;

export function rowCount(changes: NetRows): number {
  return changes.deleted.length + changes.updated.length + changes.inserted.length;
}

export function imageBytes(changes: NetRows): number {
  let bytes = keyBytes(changes.deleted) + keyBytes(changes.inserted);
  for (const pair of changes.updated) bytes += pair[0].length + pair[1].length;
  return bytes;
}

export function keyBytes(keys: readonly string[]): number {
  let bytes = 0;
  for (const key of keys) bytes += key.length;
  return bytes;
}
