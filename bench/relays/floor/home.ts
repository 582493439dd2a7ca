import type { Copy, Entry } from './entry.js';

/** The copy on which all clients run. It commits one at a time, so that every snapshot is a prefix of the log. */
export class Home implements Copy {
  /** The first is being committed. */
  readonly #queue: (readonly [Entry, version: number])[] = [];

  take(entry: Entry, version: number): void {
    if (this.#queue.push([entry, version]) === 1) this.#commitFirst();
  }

  #commitFirst(): void {
    const [first] = this.#queue;
    if (!first) return;
    const [entry, version] = first;
    entry.commit(version, () => {
      this.#queue.shift();
      this.#commitFirst();
    });
  }
}
