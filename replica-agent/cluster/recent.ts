import type { Refresh, Version, Writeset } from '../../shared/writeset.js';

const KEPT = 64;
/** Contention over a hot row comes from small transactions. */
const MAX_KEYS = 16;

/** The keys of the last few commits, to tell whether a lane is still sparing aborts. */
export class RecentKeys {
  readonly #marks: Writeset['marks'][] = [];

  add({ version, writeset: { marks } }: Refresh): void {
    this.#marks[version % KEPT] = marks.every(({ keys }) => keys.length <= MAX_KEYS) ? marks : [];
  }

  /** Whether a version after `after` and before `before` changed a row that this writeset changes. */
  overlaps({ marks }: Writeset, after: Version, before: Version): boolean {
    for (let version = before - 1; version > Math.max(after, before - KEPT); version -= 1) {
      for (const theirs of this.#marks[version % KEPT] ?? []) {
        const ours = marks.find(({ table }) => table === theirs.table);
        if (ours && ours.keys.length <= MAX_KEYS && theirs.keys.some((key) => ours.keys.includes(key)))
          return true;
      }
    }
    return false;
  }
}
