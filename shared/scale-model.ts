/** What one transaction of a workload costs, on average, in milliseconds of one core. */
export interface WorkloadCosts {
  /** The share of transactions that write, from 0 to 1. */
  readonly updateShare: number;
  /** Running a transaction on its own replica. */
  readonly executeMs: number;
  /** Applying an update on each of the other replicas. */
  readonly applyMs: number;
  /** Judging an update. */
  readonly certifyMs: number;
  /** Relaying a transaction through the one balancer; 0 where balancers can be added. */
  readonly balanceMs: number;
}

export interface Prediction {
  /** Throughput as a multiple of one replica's. */
  readonly speedup: number;
  readonly limit: 'replicas' | 'certifier' | 'balancer';
}

/**
 * A model, not a measurement: n / (1 + applyCost × updateShare × (n − 1)), where applyCost is
 * applyMs / executeMs, capped by the components that all replicas share. It assumes equal machines,
 * one for each component, and no conflicts. `executeMs` must be positive.
 */
export function predictScale(replicas: number, costs: WorkloadCosts): Prediction {
  const { updateShare, executeMs, applyMs, certifyMs, balanceMs } = costs;
  const bounds: Prediction[] = [
    { limit: 'replicas', speedup: replicas / (1 + (applyMs / executeMs) * updateShare * (replicas - 1)) },
    { limit: 'certifier', speedup: executeMs / (certifyMs * updateShare) },
    { limit: 'balancer', speedup: executeMs / balanceMs },
  ];
  return bounds.reduce((lowest, bound) => (bound.speedup < lowest.speedup ? bound : lowest));
}
