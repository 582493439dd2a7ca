import type { Frame } from '../../shared/wire/frames.js';

/** Past this many unread bytes the balancer is asked to stop reading from the client. */
const HIGH_WATER_BYTES = 2 ** 20;

/** A client's messages that the session has not yet taken up. */
export class Inbox {
  #frames: Frame[] = [];
  #head = 0;
  #bytes = 0;
  #full = false;
  readonly #drained: () => void;
  /** Set by whoever waits for more, outside the session's own loop. */
  onPush: (() => void) | null = null;

  constructor(drained: () => void) {
    this.#drained = drained;
  }

  push(frames: readonly Frame[]): boolean {
    for (const frame of frames) {
      this.#frames.push(frame);
      this.#bytes += frame.length;
    }
    this.#full = this.#bytes > HIGH_WATER_BYTES;
    this.onPush?.();
    return !this.#full;
  }

  peek(ahead = 0): Frame | undefined {
    return this.#frames[this.#head + ahead];
  }

  take(count = 1): void {
    for (let left = count; left > 0; left -= 1) this.#bytes -= this.#frames[this.#head++]?.length ?? 0;
    if (this.#head < this.#frames.length) return;
    this.#frames = [];
    this.#head = 0;
  }

  clear(): void {
    this.take(this.#frames.length - this.#head);
  }

  /** Nothing more can be done without further input. */
  starved(): void {
    if (!this.#full) return;
    this.#full = false;
    this.#frames = this.#frames.slice(this.#head);
    this.#head = 0;
    this.#drained();
  }
}
