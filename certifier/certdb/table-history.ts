import type { Read } from '../../shared/readset.js';
import { imageBytes, keyBytes } from '../../shared/row-sizes.js';
import { HASH_BYTES, hashKey } from '../../shared/slices.js';
import type { RowChanges, Version } from '../../shared/writeset.js';
import { tupleCount } from './bulk.js';
import type { Engine } from './engine.js';
import { Relation } from './relation.js';
import { Timeline } from './timeline.js';
import { sameKinds, TUPLE_OVERHEAD_BYTES } from './tuple.js';

/** A key's string header, its place in the map and in its version's list. */
const KEY_OVERHEAD_BYTES = 72;
/** What one version costs in the timelines and lists of a table that it touches. */
const VERSION_OVERHEAD_BYTES = 64;

/** All that happened to one name since the horizon. A version of 0 means never. */
export class TableHistory {
  alteredAt: Version = 0;
  /** The last version that did anything here: a snapshot from then on needs no further look. */
  changedAt: Version = 0;
  relation: Relation | null = null;
  readonly bytes = new Timeline();
  readonly #engine: Engine;
  /** The versions that changed more than is worth keeping, oldest first. */
  #wholeChanges: Version[] = [];
  readonly #marks = new Map<string, Version>();
  #marksByVersion: { readonly version: Version; readonly keys: readonly string[] }[] = [];

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  get wholeChangedAt(): Version {
    return this.#wholeChanges.at(-1) ?? 0;
  }

  /** No older snapshot can use this name any more, so its past is of no use. */
  alter(version: Version): void {
    this.alteredAt = version;
    this.dropRelation();
    this.#marks.clear();
    this.#marksByVersion = [];
    this.bytes.forget(version);
    this.changeWhole(version);
  }

  changeWhole(version: Version): void {
    if (this.wholeChangedAt !== version) this.#wholeChanges.push(version);
    this.#touch(version, 0);
  }

  addRows(version: Version, changes: RowChanges): void {
    if (changes.columns.length === 0) {
      this.changeWhole(version);
      return;
    }
    // Columns change only with an alteration. If nobody declared one, it happened all the same.
    if (this.relation && !sameKinds(this.relation.columns, changes.columns)) this.alter(version);
    this.relation ??= new Relation(this.#engine, changes.columns);
    this.relation.record(version, changes);
    const { overdue } = this.relation;
    if (overdue !== null) this.store(0, overdue);
    this.#touch(version, imageBytes(changes) + tupleCount(changes) * TUPLE_OVERHEAD_BYTES);
  }

  /** Brings `relation` and `wholeChangedAt` up to date for these versions. */
  store(after: Version, through?: Version): void {
    const unfit = this.relation?.store(after, through) ?? [];
    if (unfit.length > 0)
      this.#wholeChanges = [...new Set([...this.#wholeChanges, ...unfit])].sort((a, b) => a - b);
  }

  addMarks(version: Version, keys: readonly string[]): void {
    for (const key of keys) this.#marks.set(key, version);
    this.#marksByVersion.push({ version, keys });
    this.#touch(version, keyBytes(keys) + keys.length * KEY_OVERHEAD_BYTES);
  }

  readWinner(read: Read, snapshot: Version): Version {
    if (this.changedAt <= snapshot || read.where.kind === 'false') return 0;
    if (this.wholeChangedAt <= snapshot && (this.relation?.surelyMisses(read, snapshot) ?? true)) return 0;
    this.store(snapshot);
    if (this.wholeChangedAt > snapshot) return this.wholeChangedAt;
    return this.relation?.winner(read, snapshot) ?? 0;
  }

  readWinners(read: Read, snapshot: Version): Version[] {
    if (this.changedAt <= snapshot || read.where.kind === 'false') return [];
    this.store(snapshot);
    const whole = this.#wholeChanges.filter((version) => version > snapshot);
    return whole.concat(this.relation?.winners(read, snapshot) ?? []);
  }

  markedAt(key: string): Version {
    return Math.max(this.#marks.get(key) ?? 0, this.wholeChangedAt);
  }

  /** A version after `snapshot` that marked a key with one of these hashes. */
  markedAmong(hashes: Uint8Array, snapshot: Version): Version {
    if (this.wholeChangedAt > snapshot) return this.wholeChangedAt;
    const hash = Buffer.alloc(HASH_BYTES);
    const marked = new Map<bigint, Version>();
    // Few hashes get past this, and only those pay for a look into the map.
    const sieve = new Uint8Array(2 ** 24 / 8);
    for (const { version, keys } of this.#marksByVersion) {
      for (const key of version > snapshot ? keys : []) {
        hashKey(key, hash, 0);
        marked.set(hash.readBigInt64LE(), version);
        const bit = hash.readUInt32LE(4) >>> 8;
        sieve[bit >>> 3] = (sieve[bit >>> 3] ?? 0) | (1 << (bit & 7));
      }
    }
    const all = new DataView(hashes.buffer, hashes.byteOffset, hashes.length);
    for (let at = 0; at < hashes.length && marked.size > 0; at += HASH_BYTES) {
      const bit = all.getUint32(at + 4, true) >>> 8;
      const winner = (sieve[bit >>> 3] ?? 0) & (1 << (bit & 7)) && marked.get(all.getBigInt64(at, true));
      if (winner) return winner;
    }
    return 0;
  }

  forget(upTo: Version): void {
    if (this.bytes.heldUpTo(upTo) === 0) return;
    this.bytes.forget(upTo);
    this.relation?.forget(upTo);
    this.#wholeChanges = this.#wholeChanges.filter((version) => version > upTo);
    let count = 0;
    for (const { version, keys } of this.#marksByVersion) {
      if (version > upTo) break;
      count += 1;
      for (const key of keys) if (this.#marks.get(key) === version) this.#marks.delete(key);
    }
    this.#marksByVersion.splice(0, count);
  }

  dropRelation(): void {
    this.relation?.drop();
    this.relation = null;
  }

  #touch(version: Version, bytes: number): void {
    this.changedAt = version;
    this.bytes.add(version, bytes + VERSION_OVERHEAD_BYTES);
  }
}
