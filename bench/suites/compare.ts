import { MODES } from '../drivers/driver.js';
import { contest } from '../measure/contest.js';
import type { Recorder } from '../measure/recorder.js';
import type { Options } from '../options.js';
import type { Scope } from '../process/scope.js';
import { startGalera } from '../systems/galera.js';
import { startSeparate } from '../systems/onecopy-separate.js';
import { startUp } from '../systems/onecopy-up.js';
import { startPgpool } from '../systems/pgpool.js';
import { startOneServer } from '../systems/postgres.js';
import type { System, SystemName } from '../systems/system.js';
import { WORKLOADS } from '../workloads/catalog.js';

const STARTERS: Record<SystemName, (scope: Scope, options: Options) => Promise<System>> = {
  up: startUp,
  separate: (scope) => startSeparate(scope),
  postgres: startOneServer,
  pgpool: startPgpool,
  galera: startGalera,
};

/** Each system in turn, alone on the machine, under each workload in its better mode. */
export async function compare(recorder: Recorder): Promise<void> {
  const { options } = recorder;
  for (const name of options.systems) {
    const contenders = (options.workloads ?? WORKLOADS)
      .filter(({ driver }) => name !== 'galera' || driver === 'sysbench')
      .map((workload) => ({ cell: recorder.cell(name, workload.name), workload }));
    if (contenders.length === 0) continue;
    await recorder.attempt(
      contenders.map(({ cell }) => cell),
      async (scope) => {
        const system = await STARTERS[name](scope, options);
        for (const one of contenders)
          await contest(recorder, system, [one], options.mode ? [options.mode] : MODES);
      },
    );
  }
}
