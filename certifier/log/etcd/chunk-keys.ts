import type { Version } from '../../../shared/writeset.js';
import type { Chunk, Extent } from '../store.js';
import { END, ordinal, type Pair, type Span } from './keyspace.js';

/** A chunk can be of any size, since it holds whole rows. */
const SLICE_BYTES = 1280 * 2 ** 10;
/** What etcd stores beside a value. */
const KEY_BYTES = 160;

/** A key is `chunk/LAST/PART/SLICE/FIRST/BYTES`, so that a listing of keys gives the extents. */
function fieldsOf(key: string): { last: Version; part: number; first: Version; bytes: number } {
  const [, last = 0, part = 0, , first = 0, bytes = 0] = key
    .split('/')
    .map((field) => Number.parseInt(field, 16));
  return { last, part, first, bytes };
}

export function slicesOf(data: Uint8Array): Uint8Array[] {
  return Array.from({ length: Math.ceil(data.length / SLICE_BYTES) }, (_, at) =>
    data.subarray(at * SLICE_BYTES, (at + 1) * SLICE_BYTES),
  );
}

export function putChunk({ first, last, part, data }: Chunk): { put: string; value: Uint8Array }[][] {
  return slicesOf(data).map((value, slice) => {
    const fields = [
      ordinal(last),
      ordinal(part, 4),
      ordinal(slice, 4),
      ordinal(first, 1),
      ordinal(value.length, 1),
    ];
    return [{ put: `chunk/${fields.join('/')}`, value }];
  });
}

/** The chunks that end after `after`, and not after `upTo` if it is given. */
export function chunksBetween(after: Version, upTo?: Version): Span {
  return { from: `chunk/${ordinal(after + 1)}`, to: `chunk/${upTo === undefined ? END : ordinal(upTo + 1)}` };
}

export function partOf(key: string): number {
  return fieldsOf(key).part;
}

export function storedBytes(keys: readonly string[]): number {
  return keys.reduce((bytes, key) => bytes + KEY_BYTES + fieldsOf(key).bytes, 0);
}

export function extentsOf(pairs: readonly Pair[]): Extent[] {
  const extents = new Map<Version, Extent>();
  for (const { first, last, bytes } of pairs.map(({ key }) => fieldsOf(key)))
    extents.set(last, { first, last, bytes: bytes + (extents.get(last)?.bytes ?? 0) });
  return [...extents.values()];
}

/** A slice that is missing shows in its chunk's checksum. */
export function chunksOf(pairs: readonly Pair[]): Chunk[] {
  const chunks: (Omit<Chunk, 'data'> & { readonly slices: Buffer[] })[] = [];
  for (const { key, value } of pairs) {
    const { first, last, part } = fieldsOf(key);
    const previous = chunks.at(-1);
    if (previous?.last === last && previous.part === part) previous.slices.push(value);
    else chunks.push({ first, last, part, slices: [value] });
  }
  return chunks.map(({ slices, ...place }) => ({ ...place, data: Buffer.concat(slices) }));
}
