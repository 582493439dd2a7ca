import type { LogStore } from '../log/store.js';

/** Keeps one query's parameters small. */
const MAX_NAMES = 2000;

interface Lookup {
  readonly names: string[];
  readonly values: Promise<ReadonlyMap<string, string>>;
}

/** Looks memos up in the store, one query at a time for all who asked meanwhile, and answers in order. */
export class Recaller {
  readonly #store: LogStore;
  #gathering: Lookup | null = null;
  #last: Promise<unknown> = Promise.resolve();

  constructor(store: LogStore) {
    this.#store = store;
  }

  /** The values by name, among others', as the store had them at some moment after the call. */
  recall(names: readonly string[]): Promise<ReadonlyMap<string, string>> {
    if (!this.#gathering || this.#gathering.names.length >= MAX_NAMES) this.#gathering = this.#nextLookup();
    this.#gathering.names.push(...names);
    return this.#gathering.values;
  }

  #nextLookup(): Lookup {
    const names: string[] = [];
    const values = this.#last.then(async () => {
      if (this.#gathering?.names === names) this.#gathering = null;
      const memos = await this.#store.recall(names);
      return new Map(memos.map(([, , name, value]) => [name, value]));
    });
    // Each caller hears of a failure through `values`.
    this.#last = values.catch(() => {});
    return { names, values };
  }
}
