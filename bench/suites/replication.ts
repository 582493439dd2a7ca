import { contest } from '../measure/contest.js';
import type { Recorder } from '../measure/recorder.js';
import { startSeparate } from '../systems/onecopy-separate.js';
import { REPLICAS } from '../systems/system.js';
import { BROWSING, ORDERING, SHOPPING } from '../workloads/shop.js';
import { SIMPLE_UPDATE, WRITE_ONLY } from '../workloads/stock.js';
import { contestOnUp } from './on-up.js';

/** Then r1 only executes and the others only apply, so each one's CPU time is one of those costs. */
const PINNED = { settings: { 'onecopy.replica': 'r1' } };
const CLUSTER_SIZES = [1, 2, 3, 4];

export function apply(recorder: Recorder): Promise<void> {
  const workloads = recorder.options.workloads ?? [SIMPLE_UPDATE, WRITE_ONLY];
  return contestOnUp(
    recorder,
    workloads.map((workload) => ({ cell: recorder.cell('up', workload.name), workload, load: PINNED })),
  );
}

/**
 * The inputs of the scale-out model, from separate processes, whose CPU times can be told apart.
 * The shopping mix runs at every size, to show whether the inputs depend on it.
 */
export async function scaleOut(recorder: Recorder): Promise<void> {
  for (const replicas of CLUSTER_SIZES) {
    const contenders = (replicas === REPLICAS ? [BROWSING, SHOPPING, ORDERING] : [SHOPPING]).map(
      (workload) => ({
        cell: recorder.cell(String(replicas), workload.name),
        workload,
        load: PINNED,
      }),
    );
    await recorder.attempt(
      contenders.map(({ cell }) => cell),
      async (scope) => contest(recorder, await startSeparate(scope, { replicas }), contenders),
    );
  }
}
