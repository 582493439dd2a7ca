import { expect, onTestFinished, test } from 'vitest';
import { type ClusterOptions, startCluster } from '../support/cluster.js';
import { until } from '../support/until.js';
import { plant } from './plant.js';
import { Traffic } from './traffic.js';

const COMMITS = 1000;

async function run(options: ClusterOptions, realTime: boolean) {
  const cluster = await startCluster(options);
  onTestFinished(() => cluster.stop());
  const traffic = await Traffic.start(
    (settings, client) => {
      const named = Object.entries(settings).map(([name, value]) => [`onecopy.${name}`, value]);
      return cluster.connect({ replica: `r${1 + (client % 3)}`, settings: Object.fromEntries(named) });
    },
    { realTime },
  );
  const { load } = traffic;
  await until(() => load.commits >= COMMITS, 100_000).finally(() => load.stop());
  const errors = load.otherErrors();
  return { cluster, errors, anomalies: await traffic.anomalies(await cluster.connect()) };
}

test('with replay and lanes, the history is strictly serializable', async () => {
  const { cluster, errors, anomalies } = await run({}, true);
  expect({ errors, anomalies }).toEqual({ errors: [], anomalies: [] });
  await cluster.expectConverged();
  // Or the run would say nothing about them.
  const { totals } = await until(async () => {
    const status = await cluster.status();
    return status.totals.replays > 0 && status;
  });
  expect(totals.conflicts).toBeGreaterThan(0);
});

test('under RSSI it is serializable, though not in the order of real time', async () => {
  const { cluster, errors, anomalies } = await run({ flags: ['--certification', 'rssi'] }, false);
  expect({ errors, anomalies }).toEqual({ errors: [], anomalies: [] });
  await cluster.expectConverged();
});

test('with readsets ignored on purpose, the checker finds a cycle', async () => {
  const env = plant({
    file: 'certifier/core/core.js',
    find: 'readConflict(db, request.readset.reads, snapshot) ?? joinConflict(db, request)',
    replace: 'null',
  });
  const { anomalies } = await run({ env }, true);
  expect(anomalies.map(({ kind }) => kind)).toContain('cycle');
});
