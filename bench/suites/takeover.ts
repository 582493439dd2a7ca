import { Connection } from '../../test/support/connection.js';
import { copyFaults } from '../measure/checks.js';
import type { Recorder } from '../measure/recorder.js';
import { startSeparate } from '../systems/onecopy-separate.js';

const WRITE_LIMIT_MS = 60_000;

/** How long a write waits when it is sent just after the leading certifier was killed. */
export async function takeover(recorder: Recorder): Promise<void> {
  const cell = recorder.cell('standby', 'one insert');
  for (let round = 0; round < recorder.options.rounds && !cell.failure; round++) {
    await recorder.attempt([cell], async (scope) => {
      const cluster = await startSeparate(scope, { standby: true });
      const client = await Connection.open({ ...cluster.entries[0], query_timeout: WRITE_LIMIT_MS });
      scope.defer(() => client.end());
      await client.run('CREATE TABLE beat (id int PRIMARY KEY)', 'INSERT INTO beat VALUES (1)');
      const startMs = performance.now();
      await cluster.killLeader();
      await client.run('INSERT INTO beat VALUES (2)');
      const seconds = (performance.now() - startMs) / 1000;
      await cluster.settle?.();
      if ((await client.value('SELECT count(*)::int FROM beat')) !== 2)
        cell.faults.push('an insert was lost');
      cell.faults.push(...(await copyFaults(cluster, ['beat'])));
      recorder.addRound(cell, { seconds });
    });
  }
}
