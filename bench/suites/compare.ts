import { availableParallelism } from 'node:os';
import { MODES } from '../drivers/driver.js';
import { type Contender, contest } from '../measure/contest.js';
import { provide } from '../measure/datasets.js';
import type { Recorder } from '../measure/recorder.js';
import { Scope } from '../process/scope.js';
import { systemsIn } from '../systems/catalog.js';
import type { System } from '../systems/system.js';
import { WORKLOADS } from '../workloads/catalog.js';
import type { Workload } from '../workloads/workload.js';
import { isPaired } from './pairings.js';

/** All systems stay up, and take turns by round under each workload, each in its better mode. */
export function compare(recorder: Recorder): Promise<void> {
  const { options } = recorder;
  const workloads = options.workloads ?? WORKLOADS;
  return Scope.run(async (scope) => {
    const systems = systemsIn(scope, options);
    const plans = options.systems
      .map((name) => ({
        name,
        start: systems[name],
        workloads: workloads.filter((workload) => isPaired(name, workload, options.essential)),
      }))
      .filter((plan) => plan.workloads.length > 0);
    await setUp(plans, options.scale);

    for (const workload of workloads) {
      const contenders: Contender[] = [];
      for (const { name, start } of plans.filter((plan) => plan.workloads.includes(workload))) {
        const cell = recorder.cell(name, workload.name);
        await recorder.attempt([cell], async () =>
          contenders.push({ cell, workload, system: await start() }),
        );
      }
      await contest(recorder, contenders, options.mode ? [options.mode] : MODES);
    }
  });
}

interface Plan {
  start(): Promise<System>;
  readonly workloads: readonly Workload[];
}

/**
 * Starting is mostly waiting, so all start at once. Loading is work, and too much at once would cost a node its lease.
 * A failure is remembered, and comes up again in each cell that it concerns.
 */
async function setUp(plans: readonly Plan[], scale: number): Promise<void> {
  const starts = Promise.allSettled(plans.map(({ start }) => start()));
  const queue = plans.values();
  const loadNext = async () => {
    for (const { start, workloads } of queue)
      for (const { dataset } of workloads)
        await start()
          .then((system) => provide(system, dataset, scale))
          .catch(() => {});
  };
  await Promise.all([starts, ...Array.from({ length: availableParallelism() }, loadNext)]);
}
