import { setTimeout as sleep } from 'node:timers/promises';
import { Connection } from '../../test/support/connection.js';
import { query } from '../drivers/sql.js';
import { copyFaults } from '../measure/checks.js';
import { tidy } from '../measure/datasets.js';
import { type Recorder, reasonOf } from '../measure/recorder.js';
import { timeCommit } from '../measure/round.js';
import { residentMb, watchMemory } from '../process/usage.js';
import type { Cell, Figures } from '../results.js';
import { startUp } from '../systems/onecopy-up.js';

export const MAX_WRITESET = '2GB';
const ROWS_PER_SCALE = 500_000;
/** So that the small writes probe for stalls, and are no load of their own. */
const PAUSE_MS = 20;
const SMALL_WRITE = 'UPDATE small SET amount = amount + 1 WHERE id = 1';

/** One UPDATE of a whole table of narrow rows, while a second client keeps writing to another. */
export async function large(recorder: Recorder): Promise<void> {
  const rows = recorder.options.scale * ROWS_PER_SCALE;
  const cell = recorder.cell('up', 'UPDATE');
  await recorder.attempt([cell], async (scope) => {
    const up = await startUp(scope, recorder.options, [`--max-writeset=${MAX_WRITESET}`]);
    const [entry] = up.entries;
    await query(entry, ...tablesOf(rows));
    await tidy(up, ['large', 'small']);
    const neighbour = await Connection.open(entry);
    scope.defer(() => neighbour.end());
    // Its first write pays for a backend and a plan.
    await neighbour.run(SMALL_WRITE);

    const beforeMb = residentMb(up.pid);
    const update = timeCommit(cell, up, () => query(entry, 'UPDATE large SET amount = amount + 1'));
    const [times, samples, small] = await Promise.all([
      update,
      watchMemory(up.pid, () => update),
      writeUntil(update, neighbour, cell),
    ]);

    await up.settle();
    const expected = `${rows}|${rows}|${1 + small.smallWrites}`;
    const found = await query(entry, 'SELECT count(*), sum(amount), (SELECT amount FROM small) FROM large');
    if (found !== expected)
      cell.faults.push(`rows, their sum and small writes are ${found}, not ${expected}`);
    cell.faults.push(...(await copyFaults(up, ['large', 'small'])));
    const figures: Figures = { ...times, ...small, rows, beforeMb, peakMb: Math.max(...samples) };
    recorder.addRound(cell, figures);
  });
}

function tablesOf(rows: number): string[] {
  return [
    ...['large', 'small'].map((table) => `CREATE TABLE ${table} (id int PRIMARY KEY, amount int NOT NULL)`),
    'INSERT INTO small VALUES (1, 0)',
    `INSERT INTO large SELECT id, 0 FROM generate_series(1, ${rows}) id`,
  ];
}

/** A write that fails is a fault, and its wait counts too. */
async function writeUntil(end: Promise<unknown>, client: Connection, cell: Cell) {
  const ended = Promise.allSettled([end]).then(() => true);
  let [smallWrites, longestWaitSeconds] = [0, 0];
  do {
    const startMs = performance.now();
    try {
      await client.run(SMALL_WRITE);
      smallWrites += 1;
    } catch (error) {
      const fault = `a small write failed: ${reasonOf(error)}`;
      if (!cell.faults.includes(fault)) cell.faults.push(fault);
    }
    longestWaitSeconds = Math.max(longestWaitSeconds, (performance.now() - startMs) / 1000);
  } while (!(await Promise.race([ended, sleep(PAUSE_MS, false)])));
  return { smallWrites, longestWaitSeconds };
}
