import { availableParallelism } from 'node:os';

/** Prepared statements, or literal SQL. The first is usually the faster. */
export const MODES = ['prepared', 'simple'] as const;
/** Only pgbench has `extended`, in which statements are unnamed and parsed each time. */
export type Mode = (typeof MODES)[number] | 'extended';

/** A driver that is still running this long after its time is up has hung. */
const GRACE_SECONDS = 8;
const GRACE_SECONDS_PER_CLIENT = 0.25;

/** pgbench counts the logins against its time, and on a busy machine they can use up a short run. */
export class NothingCommitted extends Error {
  constructor() {
    super('no transaction committed in the time given');
  }
}

export type Settings = Readonly<Record<string, string>>;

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

/** Of drivers that ran side by side. */
export function combine(outcomes: readonly Outcome[]): Outcome {
  const total = (name: Exclude<keyof Outcome, 'latencies'>) =>
    outcomes.reduce((sum, outcome) => sum + outcome[name], 0);
  return {
    transactions: total('transactions'),
    updates: total('updates'),
    aborts: total('aborts'),
    tps: total('tps'),
    latencies: outcomes.flatMap(({ latencies }) => latencies).sort(([left], [right]) => left - right),
  };
}

export function limitMsOf({ seconds, clients }: Load): number {
  return (seconds + GRACE_SECONDS + clients * GRACE_SECONDS_PER_CLIENT) * 1000;
}

export function threadsOf({ clients }: Load): number {
  return Math.min(clients, availableParallelism());
}

export function numberIn(output: string, pattern: RegExp): number {
  const text = pattern.exec(output)?.[1];
  if (text === undefined) throw new Error(`the driver did not print ${pattern}`);
  return Number(text);
}
