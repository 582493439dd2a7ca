import type { Version } from '../../shared/writeset.js';
import { CHUNK_BYTES, ChunkDecoder } from './chunks.js';
import type { Entry } from './entry.js';
import { type LogStore, MAX_PARTS } from './store.js';

/** One read of the store. Commits and the event loop get their turn between two. */
const PAGE_CHUNKS = 4;
const PAGE_BYTES = PAGE_CHUNKS * CHUNK_BYTES;
const PAGE_EXTENTS = 2000;

export interface Page {
  /** It may lie past the version asked for, in the same chunk. */
  readonly end: Version;
  /** More than a page's worth only if the page is one large entry. */
  readonly bytes: number;
}

export async function pageAfter(store: LogStore, after: Version, upTo: Version): Promise<Page> {
  let page: Page | undefined;
  for (const extent of await store.extents(after, PAGE_EXTENTS)) {
    if (page && (page.bytes + extent.bytes > PAGE_BYTES || page.end >= upTo)) break;
    page = { end: extent.last, bytes: (page?.bytes ?? 0) + extent.bytes };
  }
  return page ?? { end: upTo, bytes: 0 };
}

/** At least the entry that follows `after`, and none beyond `upTo`, which must be durable. */
export async function readPage(store: LogStore, after: Version, upTo: Version): Promise<Entry[]> {
  const { end, bytes } = await pageAfter(store, after, upTo);
  const decoder = new ChunkDecoder(after);
  const step = bytes > PAGE_BYTES ? PAGE_CHUNKS : MAX_PARTS;
  for (let part = 0; decoder.nextVersion <= Math.min(end, upTo); part += step) {
    const chunks = await store.chunks(after, end, [part, part + step - 1]);
    if (chunks.length === 0) throw decoder.gap();
    for (const chunk of chunks) decoder.add(chunk);
  }
  return decoder.entries.slice(0, upTo - after);
}
