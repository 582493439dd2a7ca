import { fdatasync, fdatasyncSync, openSync, writeSync } from 'node:fs';
import type { Copy, Entry } from './entry.js';

/** Filled beforehand and used as a ring, so that no sync has to record a new size. */
const FILE_BYTES = 64 * 2 ** 20;

/** Makes entries durable, as many with one sync as have gathered, and then hands them to the copies. */
export class Log {
  readonly #file: number;
  readonly #copies: readonly Copy[];
  #gathered: Entry[] = [];
  #busy = false;
  #offset = 0;
  #version = 0;

  constructor(path: string, copies: readonly Copy[]) {
    this.#file = openSync(path, 'w');
    this.#copies = copies;
    writeSync(this.#file, Buffer.alloc(FILE_BYTES));
    fdatasyncSync(this.#file);
  }

  append(entry: Entry): void {
    this.#gathered.push(entry);
    if (this.#busy) return;
    this.#busy = true;
    // Other clients' commits may have arrived in the same turn of the event loop.
    setImmediate(() => this.#sync());
  }

  #sync(): void {
    const batch = this.#gathered;
    this.#gathered = [];
    const text = batch.map(({ account, history }) => `${account}${history}\n`).join('');
    if (this.#offset + text.length > FILE_BYTES) this.#offset = 0;
    this.#offset += writeSync(this.#file, text, this.#offset);
    fdatasync(this.#file, (error) => {
      if (error) throw error;
      for (const entry of batch) {
        this.#version += 1;
        for (const copy of this.#copies) copy.take(entry, this.#version);
      }
      this.#busy = this.#gathered.length > 0;
      if (this.#busy) this.#sync();
    });
  }
}
