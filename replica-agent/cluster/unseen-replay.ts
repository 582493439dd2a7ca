import type { Settings } from '../../shared/settings.js';
import { CODE } from '../../shared/writeset.js';
import type { Execution, QueryPlan } from '../analysis/plan.js';

/** Far below what the balancer records of a request. */
const MAX_REQUEST_BYTES = 64 * 1024;

/**
 * Whether a statement that is a whole request is sure to be replayed if it loses, before its client has heard anything.
 * Rows and the notices of users' code may go out early, and then a replay that differs would end in 40001.
 */
export function replaysUnseen(
  plan: QueryPlan,
  { statement, parameters }: Execution,
  settings: Settings,
): boolean {
  // Pinned connections of one lane may be on different replicas, where most early starts would be wasted.
  if (!settings.retry || settings.replica !== null) return false;
  if (typeof plan.capture !== 'object' || plan.capture.returning || plan.depends.includes(CODE)) return false;
  const bytes = parameters.values.reduce(
    (sum, value) => sum + 4 + (value?.length ?? 0),
    statement.sql.length,
  );
  return bytes <= MAX_REQUEST_BYTES;
}
