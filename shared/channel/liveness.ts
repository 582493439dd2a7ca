export const TICK_MS = 250;
/** Leaves half of the 5 seconds of a failover for finding the new leader and joining it. */
export const SILENCE_MS = 2500;
/** Smaller messages are handled well within `SILENCE_MS`. */
export const LARGE_MESSAGE_BYTES = 2 * 2 ** 20;
/** The slowest rate at which we expect a process to decode, judge and store a large message. */
const HANDLED_BYTES_PER_MS = 4096;

/**
 * Decides when a peer is silent. It counts ticks and not time: when our own event loop stalls, no
 * tick passes. It counts bytes and not messages: half a writeset is a sign of life.
 */
export class Liveness {
  #bytesRead = 0;
  #silentMs = 0;
  #excusedMs = 0;

  /** The peer has a message of this size to work through, and may say nothing meanwhile. */
  excuse(messageBytes: number): void {
    this.#excusedMs = Math.max(this.#excusedMs, messageBytes / HANDLED_BYTES_PER_MS);
  }

  /** Takes the socket's running total, and returns whether the peer still counts as alive. */
  tick(bytesRead: number): boolean {
    this.#silentMs = bytesRead > this.#bytesRead || this.#excusedMs > 0 ? 0 : this.#silentMs + TICK_MS;
    this.#excusedMs = Math.max(0, this.#excusedMs - TICK_MS);
    this.#bytesRead = bytesRead;
    return this.#silentMs < SILENCE_MS;
  }
}
