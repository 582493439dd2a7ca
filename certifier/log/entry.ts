import { imageBytes, keyBytes } from '../../shared/row-sizes.js';
import { NO_CHANGE, type Refresh, type Step, type Version, type Writeset } from '../../shared/writeset.js';
import { tupleCount } from '../certdb/bulk.js';

const STRING_OVERHEAD_BYTES = 8;
const COLUMN_BYTES = 16;
const OBJECT_BYTES = 64;

export interface Entry {
  readonly refresh: Refresh;
  /** Roughly what it takes in memory or in the log. */
  readonly bytes: number;
  /** Rows of a later entry, for which alone this one is there. No stream has them. */
  readonly slice?: Uint8Array;
}

export function entryOf(version: Version, id: string, writeset: Writeset, atMs: number | undefined): Entry {
  let bytes = OBJECT_BYTES + id.length + keyBytes(writeset.altered);
  for (const step of writeset.steps) bytes += OBJECT_BYTES + stepBytes(step);
  for (const { keys } of writeset.marks) {
    bytes += OBJECT_BYTES + keyBytes(keys) + keys.length * STRING_OVERHEAD_BYTES;
  }
  return { refresh: atMs === undefined ? { version, id, writeset } : { version, id, writeset, atMs }, bytes };
}

export function sliceEntry(version: Version, atMs: number | undefined, slice: Uint8Array): Entry {
  const { refresh, bytes } = entryOf(version, `slice-${version}-${atMs}`, NO_CHANGE, atMs);
  return { refresh, bytes: bytes + slice.length, slice };
}

function stepBytes(step: Step): number {
  if (step.kind === 'ddl')
    return keyBytes([step.sql, step.replay ?? '', ...(step.before ?? []), ...(step.after ?? [])]);
  if (step.kind !== 'rows') return 'sql' in step ? step.sql.length : 0;
  return (
    (step.slices?.length ?? 0) * STRING_OVERHEAD_BYTES +
    imageBytes(step) +
    tupleCount(step) * STRING_OVERHEAD_BYTES +
    step.columns.length * COLUMN_BYTES
  );
}
