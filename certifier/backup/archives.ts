import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { ArchiveState, DurableState } from '../log/cluster-state.js';
import type { BackupReceipt } from './frames.js';

/** They are part of the cluster's state, which is written whole. */
const MAX_ARCHIVES = 8;
/** Lets a daily backup go on where the last one ended. */
const HOLD_MS = 25 * 3_600_000;

/** The folders that backups have gone to: how far each has the log, which is kept from there on. */
export class Archives {
  readonly #state: DurableState;

  constructor(state: DurableState) {
    this.#state = state;
  }

  /** The most recent state of the data that any of them holds. */
  get newest(): ArchiveState['saved'] {
    return this.#state.current.archives
      .flatMap(({ saved }) => saved ?? [])
      .sort((a, b) => b.atMs - a.atMs)[0];
  }

  /** The versions after each of these are still wanted. */
  get holds(): Version[] {
    const recent = this.#state.current.archives.filter(({ seenAtMs }) => Date.now() - seenAtMs < HOLD_MS);
    return recent.map(({ needsAfter }) => needsAfter);
  }

  begun(id: string, needsAfter: Version): void {
    const saved = this.#state.current.archives.find((archive) => archive.id === id)?.saved;
    this.#put({ id, needsAfter, seenAtMs: Date.now(), ...(saved && { saved }) });
  }

  saved({ archive: id, version, atMs }: BackupReceipt, newest: Version): void {
    if (version > newest) throw new OperatorError(`the log has no version ${version}`);
    const seenAtMs = Date.now();
    this.#put({ id, needsAfter: version, seenAtMs, saved: { version, atMs: Math.min(atMs, seenAtMs) } });
  }

  #put(archive: ArchiveState): void {
    const others = this.#state.current.archives.filter(({ id }) => id !== archive.id);
    this.#state.update({ archives: [archive, ...others].slice(0, MAX_ARCHIVES) });
  }
}
