import type { SessionEvent } from '../../links/agent-link.js';
import type { Frame } from '../../wire/frames.js';

/** What one session may have on its way in one direction: 10 MB a second at 100 ms of round trip. */
export const WINDOW_BYTES = 2 ** 20;
/** Credit goes back in portions, so that ordinary statements cause none. */
const CREDIT_BYTES = WINDOW_BYTES / 4;

/** One end's flow control for one session. The channel is always read, so no session can block another. */
export class Window {
  #sentBytes = 0;
  #receivedBytes = 0;

  get full(): boolean {
    return this.#sentBytes >= WINDOW_BYTES;
  }

  sent(items: readonly (Frame | SessionEvent)[]): void {
    this.#sentBytes += frameBytes(items);
  }

  credited(bytes: number): void {
    this.#sentBytes -= bytes;
  }

  received(items: readonly (Frame | SessionEvent)[]): void {
    this.#receivedBytes += frameBytes(items);
  }

  /** The bytes to credit to the other end now, if any. */
  takeCredit(): number {
    const bytes = this.#receivedBytes < CREDIT_BYTES ? 0 : this.#receivedBytes;
    this.#receivedBytes -= bytes;
    return bytes;
  }
}

function frameBytes(items: readonly (Frame | SessionEvent)[]): number {
  let bytes = 0;
  for (const item of items) if (item instanceof Uint8Array) bytes += item.length;
  return bytes;
}
