import { LRUCache } from 'lru-cache';

/** Kinds of transaction that are remembered. */
const MAX_KINDS = 1000;
/** A loss adds 1 to a kind's heat. From this much on, it queues. */
const HOT = 5;
const MAX_HEAT = 50;
/** A commit that met nobody takes this much away, so a kind cools when under one in six would lose. */
const COOLING = 0.2;
/** Heat halves in this time, so that a few stray losses never add up. */
const HALF_LIFE_MS = 3000;

const CONTESTED_MS = 60_000;

interface Reading {
  heat: number;
  atMs: number;
  /** Positive while most losses concern the rows that the first statement names. */
  keyed: number;
}

/** Learns which kinds of transaction keep losing. A kind is known by the shape of its first statement. */
export class Heat {
  readonly #contestedAtMs = new LRUCache<string, number>({ max: MAX_KINDS });
  readonly #kinds = new LRUCache<string, Reading>({ max: MAX_KINDS });

  /** A worker has lost to somebody who adds to its queue. For a while, workers fence that table. */
  contested(queue: string, nowMs: number): void {
    this.#contestedAtMs.set(queue, nowMs);
  }

  isContested(queue: string, nowMs: number): boolean {
    return nowMs - (this.#contestedAtMs.peek(queue) ?? Number.NEGATIVE_INFINITY) < CONTESTED_MS;
  }

  /** `keyed`: queue by the first statement's rows. `whole`: all of this kind share one lane. */
  adviceFor(kind: string, nowMs: number): 'keyed' | 'whole' | null {
    const reading = this.#kinds.size === 0 ? undefined : this.#kinds.peek(kind);
    if (!reading || cooled(reading, nowMs) < HOT) return null;
    return reading.keyed > 0 ? 'keyed' : 'whole';
  }

  lost(kind: string, keyed: boolean, nowMs: number): void {
    const reading = this.#kinds.get(kind) ?? { heat: 0, atMs: nowMs, keyed: 0 };
    reading.heat = Math.min(MAX_HEAT, cooled(reading, nowMs) + 1);
    reading.keyed = Math.max(-HOT, Math.min(HOT, reading.keyed + (keyed ? 1 : -2)));
    this.#kinds.set(kind, reading);
  }

  /** `spared` says that without its lane it would probably have lost. */
  committed(kind: string, spared: boolean, nowMs: number): void {
    const reading = this.#kinds.size === 0 ? undefined : this.#kinds.peek(kind);
    if (!reading) return;
    reading.heat = Math.min(MAX_HEAT, cooled(reading, nowMs) + (spared ? 1 : -COOLING));
    if (reading.heat <= 0) this.#kinds.delete(kind);
  }
}

function cooled(reading: Reading, nowMs: number): number {
  reading.heat *= 0.5 ** ((nowMs - reading.atMs) / HALF_LIFE_MS);
  reading.atMs = nowMs;
  return reading.heat;
}
