import { type Image, parseImage } from '../../shared/image.js';
import type { RowChanges } from '../../shared/writeset.js';
import { call } from '../backend/caller.js';
import { arrayLiteral } from '../writeset/fields.js';
import { LARGE_OBJECT_CHANGES } from '../writeset/large-objects.js';
import type { ApplyConnection } from './apply-connection.js';
import type { TableRun } from './merge.js';

/** One statement takes about this much at most, so that memory stays flat. */
const CHUNK_BYTES = 4 * 2 ** 20;

const APPLY = call('SELECT pg_onecopy.apply_large_objects($1)');
const FIND = call('SELECT oid FROM pg_largeobject_metadata WHERE oid = ANY ($1)');

/** Repeats what was done to large objects, in order. */
export async function applyLargeObjects(connection: ApplyConnection, run: TableRun): Promise<void> {
  if (run.table !== LARGE_OBJECT_CHANGES) return;
  let chunk: Image[] = [];
  let bytes = 0;
  for (const change of run.steps.flatMap((step) => step.inserted)) {
    chunk.push(change);
    bytes += change.length;
    if (bytes < CHUNK_BYTES) continue;
    connection.queue(APPLY, [arrayLiteral(chunk)]);
    await connection.send();
    [chunk, bytes] = [[], 0];
  }
  if (chunk.length > 0) connection.queue(APPLY, [arrayLiteral(chunk)]);
}

export interface AmendedLargeObjects {
  readonly changes: RowChanges;
  /** The objects that are here though the log creates them, or are missing though it changes them. */
  readonly differing: readonly string[];
  /** How many of those do not get their change. */
  readonly lost: number;
}

/** The step as it applies to the objects here, if those are right: a new object replaces its namesake, and a missing one stays so. */
export async function amendLargeObjects(
  connection: ApplyConnection,
  step: RowChanges,
): Promise<AmendedLargeObjects> {
  if (step.table !== LARGE_OBJECT_CHANGES) return { changes: step, differing: [], lost: 0 };
  const changes = step.inserted.map((image) => {
    const [id, action] = parseImage(image, 2);
    return { image, id: id ?? '', action };
  });
  const held = new Set<string>();
  const ids = [...new Set(changes.map(({ id }) => id))];
  connection.queue(FIND, [arrayLiteral(ids)], ([id]) => held.add(String(id?.readUInt32BE())));
  await connection.send();
  const [differing, lost] = [new Set<string>(), new Set<string>()];
  const inserted: Image[] = [];
  for (const { image, id, action } of changes) {
    const creates = action === 'create';
    if (creates === held.has(id)) differing.add(id);
    if (creates && held.has(id)) inserted.push(`(${id},unlink,,)`);
    if (creates || held.has(id)) inserted.push(image);
    else if (action !== 'unlink') lost.add(id);
    if (creates) held.add(id);
    else if (action === 'unlink') held.delete(id);
  }
  return { changes: { ...step, inserted }, differing: [...differing], lost: lost.size };
}
