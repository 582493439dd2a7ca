import { initializePgbench } from '../drivers/pgbench.js';
import { query } from '../drivers/sql.js';
import { copyFaults } from '../measure/checks.js';
import { tidy } from '../measure/datasets.js';
import type { Recorder } from '../measure/recorder.js';
import { timeCommit } from '../measure/round.js';
import { takeTurns } from '../measure/turns.js';
import { Scope } from '../process/scope.js';
import { systemsIn } from '../systems/catalog.js';
import { ACCOUNTS_PER_SCALE, PGBENCH } from '../workloads/stock.js';

/** `pgbench -i` with its default steps, on `up` and on one server by turns. */
export function bulk(recorder: Recorder): Promise<void> {
  const { options } = recorder;
  const rows = options.scale * ACCOUNTS_PER_SCALE;
  return Scope.run(async (scope) => {
    const systems = systemsIn(scope, options);
    const players = (['up', 'postgres'] as const).map((name) => ({
      cell: recorder.cell(name, `pgbench -i -s ${options.scale}`),
      start: systems[name],
    }));
    await Promise.allSettled(players.map(({ start }) => start()));
    await takeTurns(recorder, players, async ({ cell, start }, { isLast }) => {
      const system = await start();
      const [entry] = system.entries;
      const times = await timeCommit(cell, system, () => initializePgbench(entry, options.scale));
      const found = Number(await query(entry, 'SELECT count(*) FROM pgbench_accounts'));
      if (found !== rows) cell.faults.push(`${rows} accounts were loaded, but ${found} are stored`);
      if (isLast) cell.faults.push(...(await copyFaults(system, PGBENCH.tables)));
      await tidy(system, PGBENCH.tables);
      return { ...times, rows };
    });
  });
}
