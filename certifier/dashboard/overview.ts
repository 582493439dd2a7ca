import type { Prediction, WorkloadCosts } from '../../shared/scale-model.js';
import type { CertDbStatus, ClusterEvent, ClusterStatus, ConflictReport } from '../admin.js';
import type { JobsReport } from '../jobs/model.js';
import type { LogPeer } from '../log/store.js';

/** All that the dashboard shows, in one answer. It is private to the page that the same server serves. */
export interface Overview {
  readonly nowMs: number;
  readonly status: ClusterStatus;
  readonly logPeers: readonly LogPeer[];
  readonly events: readonly ClusterEvent[];
  readonly certdb: CertDbStatus;
  readonly conflicts: ConflictReport;
  readonly maintenance: JobsReport;
  /** Oldest first, and only those after the time that the page asked for. */
  readonly points: readonly Point[];
  /** Null without recent traffic on two replicas or more, which is what shows the cost of applying. */
  readonly forecast: Forecast | null;
}

/** One moment on the charts. Rates are per second. */
export interface Point {
  readonly atMs: number;
  readonly commits: number;
  readonly reads: number;
  /** Transactions that lost, at the certifier or on their replica. */
  readonly losses: number;
  readonly replays: number;
  readonly clientAborts: number;
  /** Null when nothing was certified. */
  readonly p50Ms: number | null;
  readonly p99Ms: number | null;
  readonly lagMs: number;
  readonly tuples: number;
  readonly bytes: number;
}

export interface Forecast {
  readonly replicas: number;
  readonly costs: WorkloadCosts;
  readonly now: Prediction;
  readonly withOneMore: Prediction;
}
