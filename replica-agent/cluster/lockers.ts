import type { PeerMessage } from '../../shared/links/certifier-link.js';

const ANNOUNCE_EVERY_MS = 500;
/** They count as about for this long after the last word of one. */
const ABOUT_MS = 2000;

/** Knows whether transactions that count on locks are about, on any replica. While they are, all writers go home. */
export class Lockers {
  readonly #tell: (message: PeerMessage) => void;
  /** Those that are open here, known by their identity. */
  readonly #open = new Set<object>();
  #heardAtMs = Number.NEGATIVE_INFINITY;
  #announcedAtMs = Number.NEGATIVE_INFINITY;

  constructor(tell: (message: PeerMessage) => void) {
    this.#tell = tell;
  }

  about(nowMs: number): boolean {
    return nowMs - this.#heardAtMs < ABOUT_MS;
  }

  add(tx: object, nowMs: number): void {
    this.#open.add(tx);
    this.tick(nowMs);
  }

  remove(tx: object): void {
    this.#open.delete(tx);
  }

  heard(nowMs: number): void {
    this.#heardAtMs = nowMs;
  }

  tick(nowMs: number): void {
    if (this.#open.size === 0) return;
    this.#heardAtMs = nowMs;
    if (nowMs - this.#announcedAtMs < ANNOUNCE_EVERY_MS) return;
    this.#announcedAtMs = nowMs;
    this.#tell({ kind: 'lockers' });
  }
}
