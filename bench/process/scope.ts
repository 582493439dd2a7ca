import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../../shared/errors.js';

const interruption = new AbortController();

/** Aborts on Ctrl-C. Whatever waits then throws, and the scopes close on the way out. */
export const interrupted = interruption.signal;

export function catchStopSignals(): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => interruption.abort(new Error('interrupted')));
  }
}

/** Owns processes and folders, and gives them up last to first. */
export class Scope {
  readonly #cleanups: (() => unknown)[] = [];

  static async run<Value>(work: (scope: Scope) => Promise<Value>): Promise<Value> {
    interrupted.throwIfAborted();
    const scope = new Scope();
    try {
      return await work(scope);
    } finally {
      await scope.#close();
    }
  }

  /** What `start` makes lasts as long as this scope, unless `start` fails: then it goes at once. */
  async nest<Value>(start: (scope: Scope) => Promise<Value>): Promise<Value> {
    const inner = new Scope();
    try {
      const value = await start(inner);
      this.defer(() => inner.#close());
      return value;
    } catch (error) {
      await inner.#close();
      throw error;
    }
  }

  defer(cleanup: () => unknown): void {
    this.#cleanups.push(cleanup);
  }

  folder(): string {
    const folder = mkdtempSync(join(tmpdir(), 'onecopy-bench-'));
    this.defer(() => rmSync(folder, { recursive: true, force: true }));
    return folder;
  }

  async #close(): Promise<void> {
    for (const cleanup of this.#cleanups.reverse()) {
      try {
        await cleanup();
      } catch (error) {
        console.error(`could not clean up: ${messageOf(error)}`);
      }
    }
  }
}
