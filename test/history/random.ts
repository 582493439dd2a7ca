import { createHash } from 'node:crypto';

/** TEST_SEED repeats a run's choices. The timing of real processes is not repeated. */
export const SEED = process.env.TEST_SEED ?? '1';

/** A repeatable stream of choices. Each name gives a stream of its own. */
export class Random {
  readonly #name: string;
  #drawn = 0;

  constructor(name: string) {
    this.#name = `${SEED}/${name}`;
  }

  /** From 0 up to, but not including, `limit`. */
  below(limit: number): number {
    this.#drawn += 1;
    return createHash('sha1').update(`${this.#name}/${this.#drawn}`).digest().readUInt32BE() % limit;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)] as Item;
  }

  shuffled<Item>(items: readonly Item[]): Item[] {
    const left = [...items];
    return items.flatMap(() => left.splice(this.below(left.length), 1));
  }
}
