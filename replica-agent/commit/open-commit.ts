import type { Version } from '../../shared/writeset.js';
import type { Replacement } from '../apply/replacements.js';
import type { LocalCommit } from '../apply/sequencer.js';
import { COMMIT } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';
import { SEAL } from './calls.js';

/** COMMIT fills a held cursor, and every later commit on this replica waits meanwhile. */
const MAX_FILL_MS = 2000;
/** It was cancelled, has turned read-only, or met a server in trouble. Nothing else is left for COMMIT to find. */
const EXCUSED = /^(25006|40|5[3-8])/;

/**
 * A backend's transaction while it waits for its verdict and its turn. It ends once, either way.
 * Rolling it back decides nothing: if the verdict is to commit, its writeset is applied as a refresh.
 */
export class OpenCommit implements LocalCommit {
  /** Known once the log has shown that it committed. */
  version: Version | null = null;
  /** An error of its COMMIT that should have been found before it was certified. */
  failure: BackendError | null = null;
  readonly replaced: readonly Replacement[];
  readonly #backend: ClientBackend;
  readonly #mayHoldCursors: boolean;
  #ending: Promise<boolean> | null = null;

  constructor(backend: ClientBackend, mayHoldCursors: boolean, replaced: readonly Replacement[]) {
    this.replaced = replaced;
    this.#mayHoldCursors = mayHoldCursors;
    this.#backend = backend;
  }

  get open(): boolean {
    return this.#ending === null;
  }

  /** Without a version it has changed nothing that replicates. Never rejects. */
  commit(version: Version | null): Promise<boolean> {
    this.version = version;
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
    backend.caller.queue(SEAL, [version === null ? null : String(version)]);
    backend.caller.queue(COMMIT);
    const timer = this.#mayHoldCursors ? setTimeout(() => backend.cancel(), MAX_FILL_MS) : undefined;
    try {
      await backend.conclude();
      return true;
    } catch (error) {
      if (error instanceof BackendError && !EXCUSED.test(error.code)) this.failure = error;
      return this.#rollBack();
    } finally {
      clearTimeout(timer);
    }
  }

  async #rollBack(): Promise<false> {
    // If the backend is lost, its session hears of that by itself.
    await this.#backend.rollBack().catch(() => {});
    return false;
  }
}
