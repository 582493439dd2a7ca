import { contest } from '../measure/contest.js';
import type { Recorder } from '../measure/recorder.js';
import { startSeparate } from '../systems/onecopy-separate.js';
import { BROWSING, ORDERING, SHOPPING } from '../workloads/shop.js';
import { SIMPLE_UPDATE, WRITE_ONLY } from '../workloads/stock.js';
import { contestOnUp } from './on-up.js';

/** Then r1 only executes and the others only apply, so each one's CPU time is one of those costs. */
const PINNED = { settings: { 'onecopy.replica': 'r1' } };
export const SCALE_OUT_REPLICAS = 8;

export function apply(recorder: Recorder): Promise<void> {
  const workloads = recorder.options.workloads ?? [SIMPLE_UPDATE, WRITE_ONLY];
  return contestOnUp(
    recorder,
    workloads.map((workload) => ({ cell: recorder.cell('up', workload.name), workload, load: PINNED })),
  );
}

/** The inputs of the scale-out model, from separate processes, whose CPU times can be told apart. */
export function scaleOut(recorder: Recorder): Promise<void> {
  const contenders = [BROWSING, SHOPPING, ORDERING].map((workload) => ({
    cell: recorder.cell(String(SCALE_OUT_REPLICAS), workload.name),
    workload,
    load: PINNED,
  }));
  return recorder.attempt(
    contenders.map(({ cell }) => cell),
    async (scope) => {
      const system = await startSeparate(scope, { ...recorder.options, replicas: SCALE_OUT_REPLICAS });
      await contest(
        recorder,
        contenders.map((contender) => ({ ...contender, system })),
      );
    },
  );
}
