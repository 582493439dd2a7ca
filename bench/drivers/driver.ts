import { availableParallelism } from 'node:os';
import type { Settings } from '../systems/system.js';

/** Literal SQL, or prepared statements. */
export const MODES = ['simple', 'prepared'] as const;
export type Mode = (typeof MODES)[number];

/** A driver that is still running this long after its time is up has hung. */
const GRACE_SECONDS = 25;

/** pgbench counts the logins against its time, and on a busy machine they can use up a short run. */
export class NothingCommitted extends Error {
  constructor() {
    super('no transaction committed in the time given');
  }
}

export interface Load {
  readonly clients: number;
  readonly seconds: number;
  readonly scale: number;
  readonly mode: Mode;
  readonly settings: Settings;
}

export interface Outcome {
  /** Committed ones. Both drivers run an aborted transaction again. */
  readonly transactions: number;
  readonly updates: number;
  readonly aborts: number;
  readonly tps: number;
  /** Retries included. */
  readonly latencies: Histogram;
}

/** Ascending. */
export type Histogram = readonly (readonly [ms: number, count: number])[];

export function percentile(histogram: Histogram, share: number): number {
  let left = share * histogram.reduce((total, [, count]) => total + count, 0);
  for (const [ms, count] of histogram) {
    left -= count;
    if (left <= 0) return ms;
  }
  throw new Error('the driver reported no latencies');
}

export function limitMsOf({ seconds }: Load): number {
  return (seconds + GRACE_SECONDS) * 1000;
}

export function threadsOf({ clients }: Load): number {
  return Math.min(clients, availableParallelism());
}

export function numberIn(output: string, pattern: RegExp): number {
  const text = pattern.exec(output)?.[1];
  if (text === undefined) throw new Error(`the driver did not print ${pattern}`);
  return Number(text);
}
