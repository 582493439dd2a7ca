import { copyFaults } from '../measure/checks.js';
import { provide } from '../measure/datasets.js';
import type { Recorder } from '../measure/recorder.js';
import { measureRound } from '../measure/round.js';
import { watchMemory } from '../process/usage.js';
import { type Figures, median } from '../results.js';
import { startUp } from '../systems/onecopy-up.js';
import { ORDERING } from '../workloads/shop.js';

export const FIFTHS = [1, 2, 3, 4, 5];

/** The resident memory of `up` through one long run, on connections that stay open. */
export async function memory(recorder: Recorder): Promise<void> {
  const { options } = recorder;
  const { clients, scale, minutes, mode = 'prepared' } = options;
  const load = { clients, scale, seconds: Math.ceil(minutes * 60), settings: {} };
  for (const workload of options.workloads ?? [ORDERING]) {
    const cell = recorder.cell('up', workload.name);
    await recorder.attempt([cell], async (scope) => {
      const up = await startUp(scope, options);
      await provide(up, workload.dataset, scale);
      let figures: Figures = {};
      const samples = await watchMemory(up.pid, async () => {
        figures = await measureRound(cell, up, workload, { ...load, mode: workload.mode ?? mode });
      });
      cell.faults.push(...(await copyFaults(up, workload.dataset.tables)));
      const length = samples.length / FIFTHS.length;
      for (const fifth of FIFTHS) {
        figures[`fifth${fifth}Mb`] = median(samples.slice((fifth - 1) * length, fifth * length));
      }
      recorder.addRound(cell, { peakMb: samples.reduce((a, b) => Math.max(a, b)), minutes, ...figures });
    });
  }
}
