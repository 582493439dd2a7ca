import type { Version } from '../../shared/writeset.js';

const NEAR = 16;

/** A running total by version: how much was added up to any version that is still remembered. */
export class Timeline {
  readonly #versions: Version[] = [];
  readonly #totals: number[] = [];
  #forgotten = 0;
  #total = 0;

  /** Everything that was ever added. */
  get total(): number {
    return this.#total;
  }

  get lastVersion(): Version {
    return this.#versions.at(-1) ?? 0;
  }

  get held(): number {
    return this.#total - this.#forgotten;
  }

  /** Versions must not decrease. */
  add(version: Version, amount: number): void {
    this.#total += amount;
    this.#versions.push(version);
    this.#totals.push(this.#total);
  }

  totalAt(version: Version): number {
    const count = this.#countUpTo(version);
    return count === 0 ? this.#forgotten : (this.#totals[count - 1] as number);
  }

  heldUpTo(version: Version): number {
    return this.totalAt(version) - this.#forgotten;
  }

  forget(upTo: Version): void {
    this.#forgotten = this.totalAt(upTo);
    const count = this.#countUpTo(upTo);
    this.#versions.splice(0, count);
    this.#totals.splice(0, count);
  }

  #countUpTo(version: Version): number {
    let high = this.#versions.length;
    // Most snapshots are recent.
    const near = Math.max(0, high - NEAR);
    let low = (this.#versions[near] ?? version + 1) <= version ? near : 0;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#versions[middle] as Version) <= version) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
