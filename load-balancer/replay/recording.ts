import type { Frame } from '../../shared/wire/frames.js';
import { Digest } from './digest.js';

/** A transaction that sends more than this is not replayed. */
export const MAX_RECORDED_BYTES = 4 * 1024 * 1024;
/** Nor is one that has been given more than this, since hashing would slow down a long download. */
const MAX_COMPARED_BYTES = 64 * 1024 * 1024;
/** Replies are kept as they are up to this size, and hashed from there on. */
export const MAX_KEPT_BYTES = 256 * 1024;
/** What it takes to hold on to a frame, besides its bytes. */
const FRAME_OVERHEAD_BYTES = 100;

/** One request, and the replies to it that the client has had. */
export class Exchange {
  /** Null when they were too many to keep. */
  frames: Frame[] | null = [];
  bytes = 0;
  readonly given = new Digest();
  /** Whether the client has had any reply, even one that `given` no longer takes in. */
  answered = false;
}

/** The requests of one transaction, for as long as it could be run again. */
export class Recording {
  /** The requests before the present one; null once the transaction cannot be replayed. */
  earlier: Exchange[] | null = [];
  current = new Exchange();
  #requestBytes = 0;
  #givenBytes = 0;
  #keptBytes = 0;

  sent(frames: readonly Frame[]): void {
    const { current } = this;
    for (const frame of frames) {
      current.frames?.push(frame);
      current.bytes += frame.length + FRAME_OVERHEAD_BYTES;
    }
    if (current.bytes > MAX_RECORDED_BYTES) current.frames = null;
    if (this.#requestBytes + current.bytes > MAX_RECORDED_BYTES) this.spoil();
  }

  given(frame: Frame): void {
    this.current.answered = true;
    if (!this.earlier) return;
    this.current.given.add(frame);
    this.#givenBytes += frame.length;
    this.#keptBytes += frame.length + FRAME_OVERHEAD_BYTES;
    if (this.#givenBytes > MAX_COMPARED_BYTES) this.spoil();
    else if (this.#keptBytes > MAX_KEPT_BYTES) this.#fold();
  }

  /** Ends a request that leaves the transaction open. */
  next(): void {
    this.earlier?.push(this.current);
    this.#requestBytes += this.current.bytes;
    this.current = new Exchange();
  }

  spoil(): void {
    this.earlier = null;
  }

  #fold(): void {
    for (const exchange of this.earlier ?? []) exchange.given.fold();
    this.current.given.fold();
    this.#keptBytes = 0;
  }
}
