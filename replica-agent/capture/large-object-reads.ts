import type { Version } from '../../shared/writeset.js';
import { LARGE_OBJECTS, readsOf } from '../writeset/large-objects.js';
import type { Footprint } from './footprint.js';

/** The object id of pg_largeobject. Its counters have, for scans, the work that no listed object accounts for. */
export const LARGE_OBJECT_COUNTERS = '2613';
/** A transaction that reads more than this many reads them all. */
const MAX_OBJECTS = 10_000;

/** Adds the large objects that a transaction has used to its readset. */
export class LargeObjectReads {
  readonly #footprint: Footprint;
  readonly #since = new Map<number, Version>();

  constructor(footprint: Footprint) {
    this.#footprint = footprint;
  }

  add(ids: readonly number[]): void {
    const { readSince, depends } = this.#footprint;
    if (this.#since.size + ids.length > MAX_OBJECTS) {
      this.addAll();
      return;
    }
    const unknown = ids.filter((id) => readSince < (this.#since.get(id) ?? Number.POSITIVE_INFINITY));
    for (const id of unknown) this.#since.set(id, readSince);
    depends.add(LARGE_OBJECTS);
    this.#footprint.observe({ reads: readsOf(unknown), joins: [] });
  }

  addAll(): void {
    this.#footprint.depends.add(LARGE_OBJECTS);
    this.#footprint.widen([LARGE_OBJECTS]);
  }
}
