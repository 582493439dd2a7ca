import { BehindLog } from '../../shared/links/certifier-link.js';
import { SLICE_BYTES } from '../../shared/slices.js';
import { type Refresh, slicesOf, type Version } from '../../shared/writeset.js';
import type { CommitLog } from '../log/commit-log.js';
import type { Entry } from '../log/entry.js';
import type { Feed } from '../log/feed.js';
import { DamagedLog } from '../log/store.js';

/** What a replica may have been sent and not yet applied: far more than comes between two reports. */
export const WINDOW_VERSIONS = 20_000;
const WINDOW_BYTES = 64 * 2 ** 20;

export interface StreamTarget {
  refresh(entries: readonly Refresh[]): void;
  broke(error: unknown): void;
}

/** Sends one replica the log, no faster than it applies it. */
export class RefreshStream {
  readonly #log: CommitLog;
  readonly #feed: Feed;
  readonly #target: StreamTarget;
  readonly #stopListening: () => void;
  /** The size of each entry that is sent and not applied, oldest first. */
  readonly #unapplied: number[] = [];
  #unappliedBytes = 0;
  #sent: Version;
  /** Read from the store, but beyond the window. */
  #unsent: readonly Entry[] = [];
  #busy = false;
  #stopped = false;

  constructor(log: CommitLog, feed: Feed, after: Version, target: StreamTarget) {
    this.#log = log;
    this.#feed = feed;
    this.#sent = after;
    this.#target = target;
    this.#stopListening = feed.listen(() => this.pump());
  }

  get unappliedBytes(): number {
    return this.#unappliedBytes;
  }

  acknowledge(applied: Version): void {
    const count = this.#unapplied.length - Math.max(0, this.#sent - applied);
    for (const bytes of this.#unapplied.splice(0, count)) this.#unappliedBytes -= bytes;
    this.pump();
  }

  pump(): void {
    if (this.#busy) return;
    this.#busy = true;
    try {
      while (!this.#stopped && this.#sent < this.#log.durableVersion && this.#hasRoom()) {
        const entries = this.#unsent.length > 0 ? this.#unsent : this.#feed.read(this.#sent);
        if (entries instanceof Promise) {
          void this.#resumeWith(entries);
          return;
        }
        this.#send(entries);
      }
      this.#busy = false;
    } catch (error) {
      this.#break(error);
    }
  }

  stop(): void {
    this.#stopped = true;
    this.#stopListening();
  }

  async #resumeWith(reading: Promise<readonly Entry[]>): Promise<void> {
    try {
      this.#unsent = await reading;
      this.#busy = false;
      this.pump();
    } catch (error) {
      this.#busy = false;
      // Any other fault of the store may pass, and the replica's next report tries again.
      if (error instanceof BehindLog || error instanceof DamagedLog) this.#break(error);
    }
  }

  /** One entry may overfill the window, or a large one could never be sent. */
  #hasRoom(): boolean {
    return this.#unapplied.length < WINDOW_VERSIONS && this.#unappliedBytes < WINDOW_BYTES;
  }

  #send(entries: readonly Entry[]): void {
    const refreshes: Refresh[] = [];
    for (const { refresh, bytes: stored, slice } of entries) {
      if (!this.#hasRoom()) break;
      // Slices are work for the replica once their own entry has come.
      const bytes = stored - (slice?.length ?? 0) + slicesOf(refresh.writeset).length * SLICE_BYTES;
      refreshes.push(refresh);
      this.#unapplied.push(bytes);
      this.#unappliedBytes += bytes;
    }
    this.#sent += refreshes.length;
    this.#unsent = entries.slice(refreshes.length);
    this.#target.refresh(refreshes);
  }

  #break(error: unknown): void {
    if (this.#stopped) return;
    this.stop();
    this.#target.broke(error);
  }
}
