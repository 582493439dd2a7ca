import type { Version } from '../../shared/writeset.js';
import type { LocalCommit } from '../apply/sequencer.js';
import type { ClientBackend } from '../session/client-backend.js';
import { COMMIT, SEAL } from './calls.js';

/**
 * A backend's transaction while it waits for its verdict and its turn. It ends once, either way.
 * Rolling it back decides nothing: if the verdict is to commit, its writeset is applied as a refresh.
 */
export class OpenCommit implements LocalCommit {
  readonly #backend: ClientBackend;
  readonly #drained: boolean;
  #ending: Promise<boolean> | null = null;

  constructor(backend: ClientBackend, drained: boolean) {
    this.#backend = backend;
    this.#drained = drained;
  }

  get open(): boolean {
    return this.#ending === null;
  }

  /** Without a version it has changed nothing that replicates. Never rejects. */
  commit(version: Version | null): Promise<boolean> {
    this.#ending ??= this.#commit(version);
    return this.#ending;
  }

  /** Rolls back unless it has begun to commit. Resolves with whether it committed, and never rejects. */
  abandon(): Promise<boolean> {
    this.#ending ??= this.#rollBack();
    return this.#ending;
  }

  async #commit(version: Version | null): Promise<boolean> {
    const backend = this.#backend;
    backend.caller.queue(SEAL, [version === null ? null : String(version), this.#drained ? 't' : 'f']);
    backend.caller.queue(COMMIT);
    try {
      await backend.conclude();
      return true;
    } catch {
      return this.#rollBack();
    }
  }

  async #rollBack(): Promise<false> {
    // If the backend is lost, its session hears of that by itself.
    await this.#backend.rollBack().catch(() => {});
    return false;
  }
}
