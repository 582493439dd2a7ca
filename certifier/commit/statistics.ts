import type { CertificationRequest } from '../../shared/certification.js';
import type { ClientCounts } from '../../shared/links/certifier-link.js';
import type { ClusterStatus } from '../admin.js';
import type { Judgement } from '../core/core.js';
import type { ConflictLog } from './conflict-log.js';

const LATENCY_SAMPLES = 4096;

/** What has happened since this certifier took the lead. */
export class Statistics {
  readonly totals = { commits: 0, conflicts: 0, tooOld: 0, certifyMs: 0, replays: 0, rescued: 0, aborts: 0 };
  readonly #conflicts: ConflictLog;
  readonly #latenciesMs = new Float64Array(LATENCY_SAMPLES);
  #answers = 0;

  constructor(conflicts: ConflictLog) {
    this.#conflicts = conflicts;
  }

  get latency(): ClusterStatus['latency'] {
    const sorted = this.#latenciesMs.slice(0, Math.min(this.#answers, LATENCY_SAMPLES)).sort();
    const quantile = (share: number) => sorted[Math.floor(sorted.length * share)] ?? 0;
    return { p50Ms: quantile(0.5), p99Ms: quantile(0.99) };
  }

  judged(request: CertificationRequest, judgement: Judgement, elapsedMs: number): void {
    this.totals.certifyMs += elapsedMs;
    if (judgement.kind === 'too-old') {
      this.totals.tooOld += 1;
    } else if (judgement.kind === 'conflict') {
      this.totals.conflicts += 1;
      this.#conflicts.lost(request, judgement);
    } else if (judgement.wrote) {
      this.totals.commits += 1;
      this.#conflicts.won(request, judgement.version);
    }
  }

  answered(arrivedMs: number): void {
    this.#latenciesMs[this.#answers % LATENCY_SAMPLES] = performance.now() - arrivedMs;
    this.#answers += 1;
  }

  count(counts: ClientCounts): void {
    for (const name of ['replays', 'rescued', 'aborts'] as const) {
      if (Number.isSafeInteger(counts[name]) && counts[name] > 0) this.totals[name] += counts[name];
    }
  }
}
