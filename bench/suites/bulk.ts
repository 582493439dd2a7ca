import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { query } from '../drivers/sql.js';
import { copyFaults } from '../measure/checks.js';
import type { Recorder } from '../measure/recorder.js';
import { residentMb, watchMemory } from '../process/usage.js';
import { nameOf } from '../results.js';
import { startUp } from '../systems/onecopy-up.js';
import { ACCOUNTS_PER_SCALE } from '../workloads/stock.js';

const SHARES = { quarter: 0.25, whole: 1 };
/** Makes a row about as wide as one of pgbench's accounts. */
const FILLER = 'x'.repeat(84);

/** One COPY and then one UPDATE of all its rows, once at each size, each size on a fresh cluster. */
export async function bulk(recorder: Recorder): Promise<void> {
  for (const [size, share] of Object.entries(SHARES)) {
    const rows = share * recorder.options.scale * ACCOUNTS_PER_SCALE;
    const [copy, update] = [recorder.cell(size, 'COPY'), recorder.cell(size, 'UPDATE')];
    await recorder.attempt([copy, update], async (scope) => {
      const file = join(scope.folder(), 'rows');
      writeFileSync(file, Array.from({ length: rows }, (_, id) => `${id}\t0\t${FILLER}\n`).join(''));
      const up = await startUp(scope, recorder.options);
      const [entry] = up.entries;
      await query(entry, 'CREATE TABLE bulk (id int PRIMARY KEY, amount int NOT NULL, filler text NOT NULL)');
      const idleMb = residentMb(up.pid);
      const steps = [
        { cell: copy, sql: `\\copy bulk FROM '${file}'`, expected: `${rows}|0` },
        { cell: update, sql: 'UPDATE bulk SET amount = amount + 1', expected: `${rows}|${rows}` },
      ];
      for (const { cell, sql, expected } of steps) {
        const times = { commitSeconds: 0, appliedSeconds: 0 };
        const work = async () => {
          const startMs = performance.now();
          await query(entry, sql);
          times.commitSeconds = (performance.now() - startMs) / 1000;
          await up.settle();
          times.appliedSeconds = (performance.now() - startMs) / 1000;
        };
        const samples = await watchMemory(up.pid, () => up.profile?.(nameOf(cell), work) ?? work());
        const found = await query(entry, 'SELECT count(*), sum(amount) FROM bulk');
        if (found !== expected) cell.faults.push(`count and sum are ${found}, not ${expected}`);
        cell.faults.push(...(await copyFaults(up, ['bulk'])));
        recorder.addRound(cell, { ...times, rows, extraMb: Math.max(...samples) - idleMb });
      }
    });
  }
}
