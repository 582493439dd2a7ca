import { setTimeout as sleep } from 'node:timers/promises';
import { invariant, messageOf, OperatorError, SqlError } from '../../shared/errors.js';
import { BehindLog } from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import { CHUNK_BYTES, ChunkDecoder, encodeChunks } from './chunks.js';
import type { Entry } from './entry.js';
import { ReadLeases } from './read-leases.js';
import { pageAfter, readPage } from './reader.js';
import type { Chunk, LogHead, LogStore, Memo } from './store.js';

/** A larger batch is staged in several appends, so that it is never encoded at once. */
const APPEND_BYTES = 8 * CHUNK_BYTES;

const LARGE_BATCH = 128;

export interface CommitLogEvents {
  /** These entries have become durable. */
  durable(entries: readonly Entry[]): void;
  /** The log cannot go on. */
  failed(error: Error): void;
}

/** All that the next sync will make durable. */
class Batch {
  readonly entries: Entry[] = [];
  readonly memos: Memo[] = [];
  readonly forget: [register: number, upToSerial: number][] = [];
  state: Uint8Array | undefined;
  firstVersion: Version | undefined;
  resolve!: () => void;
  reject!: (error: Error) => void;
  readonly synced = new Promise<void>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor() {
    // A failure is reported through the log's events, also when nobody waits for this batch.
    this.synced.catch(() => {});
  }
}

/** Group commit: whatever arrives during one sync goes into the next. */
export class CommitLog {
  /** Waited before each sync, to slow writers down. */
  pauseMs = 0;
  readonly store: LogStore;
  readonly #events: CommitLogEvents;
  readonly #leases = new ReadLeases();
  #firstVersion: Version;
  #durableVersion: Version;
  #syncs = 0;
  #filling: Batch | null = null;
  #writing: Batch | null = null;
  #closed = false;

  constructor(store: LogStore, head: LogHead, events: CommitLogEvents) {
    this.store = store;
    this.#events = events;
    this.#firstVersion = head.firstVersion;
    this.#durableVersion = head.lastVersion;
  }

  /** The oldest version that can be read. */
  get firstVersion(): Version {
    return this.#firstVersion;
  }

  get durableVersion(): Version {
    return this.#durableVersion;
  }

  get syncs(): number {
    return this.#syncs;
  }

  /** How many verdicts wait for a sync that has not begun. */
  get backlog(): number {
    return this.#filling?.memos.length ?? 0;
  }

  add(entry: Entry): void {
    this.#batch().entries.push(entry);
  }

  /** Between two requests. In a long burst, the disk can work on its first part while the rest is judged. */
  writeIfLarge(): void {
    if (!this.#writing && (this.#filling?.entries.length ?? 0) >= LARGE_BATCH) void this.#drain();
  }

  addMemo(memo: Memo): void {
    this.#batch().memos.push(memo);
  }

  forgetMemos(register: number, upToSerial: number): void {
    this.#batch().forget.push([register, upToSerial]);
  }

  get closed(): boolean {
    return this.#closed;
  }

  setState(state: Uint8Array): void {
    this.#batch().state = state;
  }

  /** Resolves once everything added so far is durable. */
  synced(): Promise<void> {
    if (this.#closed) return Promise.reject(noCertifier());
    return (this.#filling ?? this.#writing)?.synced ?? Promise.resolve();
  }

  /** The newest durable version of the cluster, not merely of this certifier, which may have been deposed. */
  latest(): Version | Promise<Version> {
    if (this.#closed) return Promise.reject(noCertifier());
    if (this.store.leads()) return this.#durableVersion;
    return this.store.confirmLead().then(
      () => this.#durableVersion,
      () => Promise.reject(noCertifier()),
    );
  }

  /** The newest version, with a lease on it for `holder`. Null while a newer one is on its way, or our lead is in doubt. */
  lease(holder: object, recall: () => Promise<void>): Version | null {
    if (this.#closed || this.#filling?.entries.length || this.#writing?.entries.length || !this.store.leads())
      return null;
    this.#leases.grant(holder, recall);
    return this.#durableVersion;
  }

  checkOpen(): void {
    if (this.#closed) throw noCertifier();
  }

  checkReaches(after: Version): void {
    if (after + 1 >= this.#firstVersion) return;
    throw new BehindLog(`the log starts at version ${this.#firstVersion}, too late to follow ${after}`);
  }

  /** Some entries that follow `after`, which must be below the durable version. */
  async read(after: Version): Promise<Entry[]> {
    this.checkReaches(after);
    try {
      return await readPage(this.store, after, this.#durableVersion);
    } catch (error) {
      this.checkOpen();
      // A cut during the read looks like a gap.
      this.checkReaches(after);
      throw error;
    }
  }

  async readSlice(version: Version): Promise<Uint8Array> {
    this.checkOpen();
    const held =
      Number.isSafeInteger(version) && version >= this.#firstVersion && version <= this.#durableVersion;
    const decoder = new ChunkDecoder(version - 1);
    for (const chunk of held ? await this.store.chunks(version - 1, version, [0, 0]) : []) decoder.add(chunk);
    const [entry] = decoder.entries;
    if (!entry?.slice) throw new OperatorError(`the log has no slice at version ${version}`);
    return entry.slice;
  }

  /** Drops the versions up to `limit()`, a page with each sync so that commits go on. */
  async cut(limit: () => Version): Promise<void> {
    const goal = limit();
    while (this.#firstVersion <= goal) {
      const page = await pageAfter(this.store, this.#firstVersion - 1, goal);
      const end = Math.min(page.end, goal, limit());
      if (end < this.#firstVersion) return;
      invariant(end <= this.#durableVersion, 'only durable versions are cut');
      this.#firstVersion = end + 1;
      this.#batch().firstVersion = end + 1;
      await this.synced();
    }
  }

  /** Whoever still waits for a sync learns that its outcome is unknown. */
  close(): void {
    this.#closed = true;
    const error = new SqlError('08007', 'the certifier stopped before it knew that its log was written');
    this.#writing?.reject(error);
    this.#filling?.reject(error);
  }

  #batch(): Batch {
    this.checkOpen();
    if (this.#filling) return this.#filling;
    this.#filling = new Batch();
    // Requests that came in the same turn of the event loop share the sync.
    if (!this.#writing) setImmediate(() => this.#writing ?? this.#drain());
    return this.#filling;
  }

  async #drain(): Promise<void> {
    try {
      while (this.#filling && !this.#closed) {
        const batch = this.#filling;
        this.#writing = batch;
        if (this.pauseMs > 0) await sleep(this.pauseMs);
        this.#filling = null;
        // Or a read could follow this commit, and miss it on a replica that still trusts its lease.
        const recalling = batch.entries.length > 0 && this.#leases.recall();
        // Disk first, or a replica could apply a commit that our next restart forgets.
        await this.#write(batch);
        if (recalling) await recalling;
        if (this.#closed) return;
        this.#durableVersion += batch.entries.length;
        this.#syncs += 1;
        batch.resolve();
        if (batch.entries.length > 0) this.#events.durable(batch.entries);
      }
      this.#writing = null;
    } catch (error) {
      if (!this.#closed) this.#events.failed(error instanceof Error ? error : new Error(messageOf(error)));
    }
  }

  async #write({ entries, memos, forget, state, firstVersion }: Batch): Promise<void> {
    const durable = this.#durableVersion;
    invariant((entries[0]?.refresh.version ?? durable + 1) === durable + 1, 'the log has no gaps');
    let chunks: Chunk[] = [];
    let bytes = 0;
    for (const chunk of encodeChunks(entries)) {
      if (bytes >= APPEND_BYTES) {
        await this.store.append({ lastVersion: durable, chunks, memos: [] });
        chunks = [];
        bytes = 0;
      }
      chunks.push(chunk);
      bytes += chunk.data.length;
    }
    await this.store.append({
      lastVersion: durable + entries.length,
      chunks,
      memos,
      forget,
      state,
      firstVersion,
    });
  }
}

export function noCertifier(): SqlError {
  return new SqlError('57P03', 'no certifier is leading the cluster', {
    hint: 'Try again in a few seconds.',
  });
}
