import { NO_TOTALS, type ReplicaTotals } from '../../shared/links/certifier-link.js';
import { predictScale } from '../../shared/scale-model.js';
import type { CertDbStatus, ClusterStatus } from '../admin.js';
import type { Forecast, Point } from './overview.js';

export const SAMPLE_INTERVAL_MS = 1000;
/** An hour. */
export const MAX_POINTS = 3600;
/** The forecast rests on the last minute, and on enough transactions to average over. */
const FORECAST_SAMPLES = 60;
const MIN_FORECAST_TRANSACTIONS = 20;

/** What was done between two samples. */
type Work = Record<keyof ReplicaTotals | keyof ClusterStatus['totals'], number>;

/** Turns the certifier's running totals into the charts' points and the forecast. */
export class Timeline {
  readonly #points: Point[] = [];
  readonly #recent: Work[] = [];
  #last: { readonly atMs: number; readonly status: ClusterStatus } | null = null;

  record(
    atMs: number,
    status: ClusterStatus,
    { tuples, bytes }: Pick<CertDbStatus, 'tuples' | 'bytes'>,
  ): void {
    const last = this.#last;
    this.#last = { atMs, status };
    if (!last) return;
    // The charts need rising times, also after the clock was set back.
    while ((this.#points.at(-1)?.atMs ?? 0) >= atMs) this.#points.pop();
    if (atMs <= last.atMs) return;

    const work = workBetween(last.status, status);
    const rate = (count: number) => Math.round((count * 10_000) / (atMs - last.atMs)) / 10;
    const judged = work.commits + work.conflicts > 0;
    append(this.#recent, work, FORECAST_SAMPLES);
    append(
      this.#points,
      {
        atMs,
        commits: rate(work.commits),
        reads: rate(work.readOnly),
        losses: rate(work.conflicts + work.tooOld + work.localAborts),
        replays: rate(work.replays),
        clientAborts: rate(work.aborts),
        p50Ms: judged ? status.latency.p50Ms : null,
        p99Ms: judged ? status.latency.p99Ms : null,
        lagMs: Math.max(0, ...status.replicas.map(({ lagMs = 0 }) => lagMs)),
        tuples,
        bytes,
      },
      MAX_POINTS,
    );
  }

  since(atMs: number): Point[] {
    return this.#points.slice(this.#points.findLastIndex((point) => point.atMs <= atMs) + 1);
  }

  forecast(): Forecast | null {
    const total = (name: keyof Work) => this.#recent.reduce((sum, work) => sum + work[name], 0);
    const replicas = this.#last?.status.replicas.filter(({ state }) => state === 'serving').length ?? 0;
    const [updates, refreshes, executeMs] = [total('updates'), total('refreshes'), total('executeMs')];
    const transactions = total('readOnly') + updates;
    if (replicas === 0 || transactions < MIN_FORECAST_TRANSACTIONS || executeMs === 0) return null;
    if (updates > 0 && refreshes === 0) return null;
    const costs = {
      updateShare: updates / transactions,
      executeMs: executeMs / transactions,
      applyMs: total('applyMs') / Math.max(refreshes, 1),
      certifyMs: total('certifyMs') / Math.max(total('commits'), 1),
      balanceMs: 0,
    };
    return {
      replicas,
      costs,
      now: predictScale(replicas, costs),
      withOneMore: predictScale(replicas + 1, costs),
    };
  }
}

function append<T>(list: T[], item: T, limit: number): void {
  if (list.push(item) > limit) list.shift();
}

function workBetween(before: ClusterStatus, after: ClusterStatus): Work {
  const work = {
    ...after.totals,
    ...NO_TOTALS,
  };
  for (const name of keysOf(after.totals)) work[name] = growth(before.totals[name], after.totals[name]);
  for (const { name: replica, totals } of after.replicas) {
    const earlier = before.replicas.find(({ name }) => name === replica);
    // An agent that has just come back reports all that it did before, to this certifier or another.
    if (!earlier || earlier.state === 'offline') continue;
    for (const name of keysOf(totals)) work[name] += growth(earlier.totals[name], totals[name]);
  }
  return work;
}

/** Totals start again when an agent restarts or a certifier takes the lead. */
const growth = (before: number, after: number) => Math.max(0, after - before);

const keysOf = <T extends object>(record: T) => Object.keys(record) as (keyof T)[];
