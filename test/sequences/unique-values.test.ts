// TEST_SEED chooses the run, and TEST_FAULTS its length. TEST_SUBJECT=plain checks the oracle on one server.
import { expect, onTestFinished, test } from 'vitest';
import { Random, SEED } from '../history/random.js';
import { onePlainServer, threeReplicas } from './deployment.js';
import { repeats } from './oracle.js';
import { Workload } from './workload.js';

const FAULTS = Number(process.env.TEST_FAULTS ?? 3);
const COMMITS_BETWEEN_FAULTS = 150;

test(`no sequence repeats a value that one server would not (TEST_SEED=${SEED})`, {
  timeout: 120_000 + FAULTS * 60_000,
}, async () => {
  const deployment = await (process.env.TEST_SUBJECT === 'plain' ? onePlainServer() : threeReplicas());
  onTestFinished(() => deployment.stop());
  const [random, workload] = [new Random('faults'), new Workload(deployment)];

  await workload.start();
  try {
    await workload.untilCommitted(COMMITS_BETWEEN_FAULTS);
    for (let fault = 0; fault < FAULTS; fault++) {
      await workload.during(() =>
        fault % 2 ? deployment.crash(random) : deployment.changeMembership(random),
      );
      await workload.untilCommitted(COMMITS_BETWEEN_FAULTS);
    }
  } finally {
    await workload.stop();
    const repeated = repeats(workload.draws);
    const { draws, sources } = workload;
    process.stdout.write(
      `${draws.length} values from ${sources.length} sequences, ${repeated.length} repeated\n`,
    );
    expect.soft(repeated.slice(0, 10)).toEqual([]);
    expect.soft([...workload.surprises]).toEqual([]);
  }

  expect([...workload.ways].sort()).toEqual(Object.keys(workload.sources[0]?.draws ?? {}).sort());
  await deployment.expectConverged();
});
