import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Image } from '../../shared/image.js';
import type { RowChanges } from '../../shared/writeset.js';

/** Rows handled between two turns of the event loop, so that a large writeset stalls nobody. */
const ROWS_PER_TURN = 20_000;

/** Of more changes than this to one table, any may have replaced a row. */
const MAX_FOLLOWED = 1000;

export function dueForTurn(row: number): boolean {
  return row % ROWS_PER_TURN === ROWS_PER_TURN - 1;
}

export type NetRows = Pick<RowChanges, 'deleted' | 'updated' | 'inserted'>;

/** One table's changes as a multiset: each removes its old image and adds its new one, in any order. */
export class NetChange {
  readonly #counts = new Map<Image, number>();
  /** Until something is removed nothing can cancel out, and a bulk load need not be hashed. */
  #onlyAdded: Image[] | null = [];
  /** The first changes, as they came. */
  readonly #first: (readonly [before: Image | null, after: Image | null])[] = [];

  add(before: Image | null, after: Image | null): void {
    if (this.#first.length <= MAX_FOLLOWED) this.#first.push([before, after]);
    if (before !== null) {
      for (const image of this.#onlyAdded ?? []) this.#count(image, 1);
      this.#onlyAdded = null;
      this.#count(before, -1);
    }
    if (after === null) return;
    if (this.#onlyAdded) this.#onlyAdded.push(after);
    else this.#count(after, 1);
  }

  /**
   * The rows that may have come to hold a key that another gave up, or null if any may have.
   * The net change shows that as an update, or not at all.
   */
  heirs(keyOf: ((image: Image) => string) | null): Image[] | null {
    if (this.#onlyAdded || this.#first.length < 2) return [];
    if (!keyOf || this.#first.length > MAX_FOLLOWED) return null;
    const moves = this.#first
      .map(([before, after]) => ({ from: before && keyOf(before), to: after && keyOf(after), after }))
      .filter(({ from, to }) => from !== to);
    const vacated = new Set(moves.map(({ from }) => from));
    return moves.flatMap(({ to, after }) => (after !== null && vacated.has(to) ? after : []));
  }

  /** Pairs a removed row with an added one when `keyOf` is equal for both. It must be unique in the table. */
  async rows(keyOf: ((image: Image) => string) | null): Promise<NetRows> {
    if (this.#onlyAdded) return { deleted: [], updated: [], inserted: this.#onlyAdded };
    let deleted: Image[] = [];
    let inserted: Image[] = [];
    for (const [image, count] of this.#counts) {
      for (let left = count; left > 0; left -= 1) inserted.push(image);
      for (let left = count; left < 0; left += 1) deleted.push(image);
    }
    this.#counts.clear();
    const updated: [Image, Image][] = [];
    if (!keyOf || deleted.length === 0 || inserted.length === 0) return { deleted, updated, inserted };

    const removed = new Map<string, Image>();
    let row = 0;
    for (const image of deleted) {
      removed.set(keyOf(image), image);
      if (dueForTurn(row++)) await nextTurn();
    }
    // A key that is not unique after all must not swallow a row.
    if (removed.size < deleted.length) return { deleted, updated, inserted };
    const added = inserted;
    inserted = [];
    for (const image of added) {
      const key = keyOf(image);
      const before = removed.get(key);
      if (before === undefined) inserted.push(image);
      else updated.push([before, image]);
      removed.delete(key);
      if (dueForTurn(row++)) await nextTurn();
    }
    deleted = [...removed.values()];
    return { deleted, updated, inserted };
  }

  #count(image: Image, by: number): void {
    const count = (this.#counts.get(image) ?? 0) + by;
    if (count === 0) this.#counts.delete(image);
    else this.#counts.set(image, count);
  }
}
