import type { Refresh, Step, TableKeys, Version } from '../../shared/writeset.js';
import { type Entry, entryOf, sliceEntry } from './entry.js';
import { seal, unseal } from './sealed.js';
import { type Chunk, DamagedLog } from './store.js';

/** Encoding or decoding this much holds the event loop for some milliseconds. */
export const CHUNK_BYTES = 2 ** 20;
const ITEM_OVERHEAD_BYTES = 8;

type Item = string | readonly [string, string];
type List = 'deleted' | 'updated' | 'inserted' | 'keys';

/** A large entry is a series of these. `items` extend a list of the step or mark that came last. */
type Piece =
  | { readonly step: Step }
  | { readonly mark: TableKeys }
  | { readonly list: List; readonly items: readonly Item[] };

/** What a chunk holds. The entry of the parts has an empty list of steps and of marks. */
type Body =
  | { readonly entries: readonly Refresh[] }
  | { readonly version: Version; readonly atMs: number | undefined; readonly slice: Uint8Array }
  | {
      readonly entry: Refresh;
      readonly part: number;
      readonly pieces: readonly Piece[];
      readonly more: boolean;
    };

/** Encodes consecutive entries, one chunk at a time. */
export function* encodeChunks(entries: readonly Entry[]): Generator<Chunk> {
  let run: Refresh[] = [];
  let runBytes = 0;
  for (const { refresh, bytes, slice } of entries) {
    if (run.length > 0 && (slice || runBytes + bytes > CHUNK_BYTES)) {
      yield runChunk(run);
      run = [];
      runBytes = 0;
    }
    if (slice) {
      const { version, atMs } = refresh;
      yield { first: version, last: version, part: 0, data: seal({ version, atMs, slice } satisfies Body) };
    } else if (bytes > CHUNK_BYTES) {
      yield* partChunks(refresh);
    } else {
      run.push(refresh);
      runBytes += bytes;
    }
  }
  if (run.length > 0) yield runChunk(run);
}

function runChunk(entries: readonly Refresh[]): Chunk {
  const first = (entries[0] as Refresh).version;
  return { first, last: first + entries.length - 1, part: 0, data: seal({ entries } satisfies Body) };
}

function* partChunks(refresh: Refresh): Generator<Chunk> {
  const { version } = refresh;
  const entry = { ...refresh, writeset: { ...refresh.writeset, steps: [], marks: [] } };
  let part = 0;
  let pieces: Piece[] = [];
  let held = 0;
  const chunk = (more: boolean): Chunk => {
    return { first: version, last: version, part, data: seal({ entry, part, pieces, more } satisfies Body) };
  };
  for (const [piece, bytes] of piecesOf(refresh)) {
    pieces.push(piece);
    held += bytes;
    if (held < CHUNK_BYTES) continue;
    yield chunk(true);
    part += 1;
    pieces = [];
    held = 0;
  }
  yield chunk(false);
}

function* piecesOf({ writeset }: Refresh): Generator<[Piece, number]> {
  for (const step of writeset.steps) {
    if (step.kind !== 'rows') {
      yield [{ step }, 'sql' in step ? step.sql.length : ITEM_OVERHEAD_BYTES];
      continue;
    }
    yield [{ step: { ...step, deleted: [], updated: [], inserted: [] } }, ITEM_OVERHEAD_BYTES];
    for (const list of ['deleted', 'updated', 'inserted'] as const) yield* slices(list, step[list]);
  }
  for (const { table, keys } of writeset.marks) {
    yield [{ mark: { table, keys: [] } }, ITEM_OVERHEAD_BYTES];
    yield* slices('keys', keys);
  }
}

function* slices(list: List, items: readonly Item[]): Generator<[Piece, number]> {
  let from = 0;
  let bytes = 0;
  for (let at = 0; at < items.length; at += 1) {
    const item = items[at] as Item;
    bytes += ITEM_OVERHEAD_BYTES + (typeof item === 'string' ? item.length : item[0].length + item[1].length);
    if (bytes < CHUNK_BYTES && at < items.length - 1) continue;
    yield [{ list, items: items.slice(from, at + 1) }, bytes];
    from = at + 1;
    bytes = 0;
  }
}

/** Turns chunks back into the entries after a version, and reports whatever is missing or out of place. */
export class ChunkDecoder {
  readonly entries: Entry[] = [];
  readonly #after: Version;
  #nextPart = 0;
  #steps: Step[] = [];
  #marks: TableKeys[] = [];

  constructor(after: Version) {
    this.#after = after;
  }

  get nextVersion(): Version {
    return this.#after + this.entries.length + 1;
  }

  add(chunk: Chunk): void {
    const body = unseal(chunk.data, `the record of version ${chunk.last}`) as Body;
    if ('entries' in body) {
      for (const refresh of body.entries) if (refresh.version > this.#after) this.#accept(refresh);
      return;
    }
    if ('slice' in body) {
      if (body.version <= this.#after) return;
      if (body.version !== this.nextVersion || this.#nextPart !== 0) throw this.gap();
      this.entries.push(sliceEntry(body.version, body.atMs, body.slice));
      return;
    }
    const { entry } = body;
    if (body.part !== this.#nextPart || entry.version !== this.nextVersion) throw this.gap();
    for (const piece of body.pieces) this.#assemble(piece);
    this.#nextPart = body.more ? body.part + 1 : 0;
    if (body.more) return;
    this.#accept({ ...entry, writeset: { ...entry.writeset, steps: this.#steps, marks: this.#marks } });
    this.#steps = [];
    this.#marks = [];
  }

  gap(): DamagedLog {
    return new DamagedLog(`version ${this.nextVersion} is missing or incomplete`);
  }

  #accept({ version, id, writeset, atMs }: Refresh): void {
    if (version !== this.nextVersion || this.#nextPart !== 0) throw this.gap();
    this.entries.push(entryOf(version, id, writeset, atMs));
  }

  #assemble(piece: Piece): void {
    if ('step' in piece) this.#steps.push(piece.step);
    else if ('mark' in piece) this.#marks.push(piece.mark);
    else {
      const owner: object | undefined = (piece.list === 'keys' ? this.#marks : this.#steps).at(-1);
      const list = (owner as Record<List, Item[]>)[piece.list];
      for (const item of piece.items) list.push(item);
    }
  }
}
