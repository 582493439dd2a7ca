import { EventEmitter, once } from 'node:events';
import { OperatorError } from '../../shared/errors.js';
import type { Refresh, Version } from '../../shared/writeset.js';
import type { CommitLog } from './commit-log.js';
import type { Entry } from './entry.js';

/** Readers that keep up are served from memory; the rest read the store. */
const TAIL_VERSIONS = 1000;
const TAIL_BYTES = 8 * 2 ** 20;

/** The durable entries, for those who follow the log. */
export class Feed {
  readonly #log: CommitLog;
  readonly #tail: Entry[] = [];
  readonly #events = new EventEmitter().setMaxListeners(0);
  #tailBytes = 0;

  constructor(log: CommitLog) {
    this.#log = log;
  }

  /** Calls `listener` whenever the log has grown or closed. Returns a function that stops it. */
  listen(listener: () => void): () => void {
    this.#events.on('change', listener);
    return () => this.#events.off('change', listener);
  }

  publish(entries: readonly Entry[]): void {
    for (const entry of entries) {
      this.#tail.push(entry);
      this.#tailBytes += entry.bytes;
    }
    // Listeners first: they take an entry that is too large to keep without reading it back.
    this.#events.emit('change');
    if (this.#tail.length <= 2 * TAIL_VERSIONS && this.#tailBytes <= TAIL_BYTES) return;
    let dropped = 0;
    while (this.#tail.length - dropped > TAIL_VERSIONS || this.#tailBytes > TAIL_BYTES / 2) {
      this.#tailBytes -= (this.#tail[dropped++] as Entry).bytes;
    }
    this.#tail.splice(0, dropped);
  }

  /** Some entries that follow `after`, which must be below the durable version. */
  read(after: Version): readonly Entry[] | Promise<readonly Entry[]> {
    const at = after + 1 - (this.#tail[0]?.refresh.version ?? Number.POSITIVE_INFINITY);
    return at >= 0 ? this.#tail.slice(at) : this.#log.read(after);
  }

  /** Throws unless the log can be followed from `after`. */
  checkFollows(after: Version): void {
    this.#log.checkOpen();
    const end = this.#log.durableVersion;
    if (!Number.isSafeInteger(after) || after < 0) throw new OperatorError(`${after} is not a version`);
    if (after > end) throw new OperatorError(`version ${after} is ahead of the log, which ends at ${end}`);
    this.#log.checkReaches(after);
  }

  /** Ends quietly when the signal fires. */
  async *stream(after: Version, signal: AbortSignal): AsyncGenerator<Refresh> {
    let sent = after;
    while (!signal.aborted) {
      this.checkFollows(sent);
      if (sent === this.#log.durableVersion) {
        // The only way for this to reject is the signal, which the loop looks at.
        await once(this.#events, 'change', { signal }).catch(() => {});
        continue;
      }
      for (const { refresh } of await this.read(sent)) {
        if (signal.aborted) return;
        sent = refresh.version;
        yield refresh;
      }
    }
  }

  /** Wakes the readers, who then find the log closed. */
  close(): void {
    this.#events.emit('change');
  }
}
