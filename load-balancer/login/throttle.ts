import { LRUCache } from 'lru-cache';

/** After this many wrong passwords in a row, one more may be tried in each interval. */
export const FREE_FAILURES = 10;
export const FAILURE_INTERVAL_MS = 1000;
/** Bounds the memory that failures under many names can take. */
const MAX_KEYS = 50_000;

/**
 * Spaces out the password checks for each key. Every check takes a turn and a right password gives
 * it back, so guesses made in parallel queue up as well, and a success forgives no earlier failure.
 */
export class Throttle {
  /** When the turns taken so far will all have been paid off. */
  readonly #clearAtMs = new LRUCache<string, number>({ max: MAX_KEYS });

  /** How long a check has to wait for its turn. */
  waitMs(key: string, nowMs: number): number {
    const owedMs = (this.#clearAtMs.get(key) ?? 0) - nowMs;
    return Math.max(0, owedMs - (FREE_FAILURES - 1) * FAILURE_INTERVAL_MS);
  }

  take(key: string, nowMs: number): void {
    this.#clearAtMs.set(key, Math.max(this.#clearAtMs.get(key) ?? 0, nowMs) + FAILURE_INTERVAL_MS);
  }

  giveBack(key: string): void {
    this.#clearAtMs.set(key, (this.#clearAtMs.get(key) ?? 0) - FAILURE_INTERVAL_MS);
  }
}
