import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Version } from '../../shared/writeset.js';
import { CHUNK_BYTES, ChunkDecoder } from './chunks.js';
import type { Entry } from './entry.js';
import type { LogStore } from './store.js';

/** One read of the store, unless a single entry is larger. */
const PAGE_BYTES = 4 * CHUNK_BYTES;
const PAGE_EXTENTS = 2000;

/** Where a page that starts after `after` ends, at `upTo` at the latest. */
export async function pageEnd(store: LogStore, after: Version, upTo: Version): Promise<Version> {
  let end = after;
  let bytes = 0;
  for (const extent of await store.extents(after, PAGE_EXTENTS)) {
    bytes += extent.bytes;
    if (end > after && (bytes > PAGE_BYTES || end >= upTo)) break;
    end = extent.last;
  }
  return end === after ? upTo : end;
}

/** At least the entry that follows `after`, and none beyond `upTo`, which must be durable. */
export async function readPage(store: LogStore, after: Version, upTo: Version): Promise<Entry[]> {
  const end = await pageEnd(store, after, upTo);
  const decoder = new ChunkDecoder(after);
  for (const chunk of await store.chunks(after, end)) {
    if (chunk.first > upTo) break;
    if (chunk.part > 0) await nextTurn();
    decoder.add(chunk);
  }
  if (decoder.nextVersion <= Math.min(end, upTo)) throw decoder.gap();
  return decoder.entries.slice(0, upTo - after);
}
