import { LRUCache } from 'lru-cache';
import type { TableName } from '../../shared/writeset.js';

/** Kinds of transaction that are remembered, and the tables on which each loses. */
const MAX_KINDS = 1000;
const MAX_TABLES = 8;
/** From this much heat on, a kind queues. */
const HOT = 5;
const MAX_HEAT = 50;
/** What a loss adds when the client was told of it, and when a replay hid it. */
const SHOWN_LOSS = 1;
const HIDDEN_LOSS = 0.25;
/** What a commit that met nobody takes away. So a kind queues when one in six would fail, or half be replayed. */
const COOLING = 0.2;
/** Heat halves in this time, so that a few stray losses never add up. */
const HALF_LIFE_MS = 3000;
/** After this many losses that queueing by rows did not or could not prevent, a kind queues by table. */
const MISSES_TO_WIDEN = 3;
const WARN_EVERY_MS = 50;
const CONTESTED_MS = 60_000;

interface Reading {
  heat: number;
  atMs: number;
  /** What its next loss would add. */
  weight: number;
  misses: number;
  /** How often it has turned hot. Conflicts of reads cannot be seen while it queues, so each time it cools more slowly. */
  flares: number;
  readonly tables: TableName[];
}

/** Queue by the rows that the first statement names, or with all that lose on these tables. */
export type Advice = 'rows' | readonly TableName[];

/** Learns which kinds of transaction keep losing. A kind is known by the shape of its first statement. */
export class Heat {
  readonly #kinds = new LRUCache<string, Reading>({ max: MAX_KINDS });
  readonly #contestedAtMs = new LRUCache<TableName, number>({ max: MAX_KINDS });
  #warnedAtMs = Number.NEGATIVE_INFINITY;

  adviceFor(kind: string, nowMs: number): Advice | null {
    const reading = this.#kinds.size === 0 ? undefined : this.#kinds.peek(kind);
    if (!reading || cooled(reading, nowMs) < HOT) return null;
    return reading.misses < MISSES_TO_WIDEN ? 'rows' : reading.tables;
  }

  /** `missed` says that a lane of rows was no help, or would have been none. */
  lost(kind: string, table: TableName, missed: boolean, nowMs: number): void {
    const reading = this.#readingOf(kind, nowMs);
    warm(reading, HIDDEN_LOSS, nowMs);
    if (missed) reading.misses += 1;
    addTable(reading, table);
  }

  /**
   * Whether it is time to tell other replicas of a kind that queues here and still loses. Where it does
   * not queue it keeps winning, so they would never learn by themselves.
   */
  shouldWarn(nowMs: number): boolean {
    if (nowMs - this.#warnedAtMs < WARN_EVERY_MS) return false;
    this.#warnedAtMs = nowMs;
    return true;
  }

  heed(kind: string, advice: Advice, nowMs: number): void {
    const reading = this.#readingOf(kind, nowMs);
    if (cooled(reading, nowMs) < HOT) warm(reading, HOT, nowMs);
    if (advice === 'rows') return;
    reading.misses = MISSES_TO_WIDEN;
    for (const table of advice) addTable(reading, table);
  }

  /** The client has had an error for the last loss. */
  shown(kind: string, nowMs: number): void {
    const reading = this.#kinds.peek(kind);
    if (!reading) return;
    reading.weight = SHOWN_LOSS;
    warm(reading, SHOWN_LOSS - HIDDEN_LOSS, nowMs);
  }

  /** `spared` says that without its lane it would probably have lost. */
  committed(kind: string, spared: boolean, nowMs: number): void {
    const reading = this.#kinds.size === 0 ? undefined : this.#kinds.peek(kind);
    if (!reading) return;
    const cooling = reading.heat >= HOT ? COOLING / 4 ** (reading.flares - 1) : COOLING;
    warm(reading, spared ? reading.weight : -cooling, nowMs);
    if (reading.heat <= 0) this.#kinds.delete(kind);
  }

  /** A worker has lost to somebody who adds to its queue. For a while, workers fence that table. */
  contested(queue: TableName, nowMs: number): void {
    this.#contestedAtMs.set(queue, nowMs);
  }

  isContested(queue: TableName, nowMs: number): boolean {
    return nowMs - (this.#contestedAtMs.peek(queue) ?? Number.NEGATIVE_INFINITY) < CONTESTED_MS;
  }

  #readingOf(kind: string, nowMs: number): Reading {
    const known = this.#kinds.get(kind);
    const reading = known ?? { heat: 0, atMs: nowMs, weight: HIDDEN_LOSS, misses: 0, flares: 0, tables: [] };
    if (!known) this.#kinds.set(kind, reading);
    return reading;
  }
}

function addTable({ tables }: Reading, table: TableName): void {
  if (!tables.includes(table) && tables.length < MAX_TABLES) tables.push(table);
}

function cooled(reading: Reading, nowMs: number): number {
  reading.heat *= 0.5 ** ((nowMs - reading.atMs) / HALF_LIFE_MS);
  reading.atMs = nowMs;
  return reading.heat;
}

/** Crossing the threshold goes well past it, or a kind would flicker between queueing and losing. */
function warm(reading: Reading, by: number, nowMs: number): void {
  const before = cooled(reading, nowMs);
  const flares = before < HOT && before + by >= HOT;
  if (flares) reading.flares += 1;
  reading.heat = flares ? MAX_HEAT / 2 : Math.min(MAX_HEAT, before + by);
}
