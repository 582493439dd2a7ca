// Nothing is pinned here, so transactions run on the home, with a snapshot for each statement.
import { expect, onTestFinished, test } from 'vitest';
import { type Cluster, type ClusterOptions, startCluster } from '../support/cluster.js';
import { until } from '../support/until.js';
import { plant } from './plant.js';
import { SerialReplay } from './serial-replay.js';
import { Traffic } from './traffic.js';
import { Load } from './workload.js';

const COMMITS = Number(process.env.TEST_COMMITS ?? 600);
const WAIT_MS = 100_000 + COMMITS * 100;

async function start(options: ClusterOptions): Promise<Cluster> {
  const cluster = await startCluster({ ...options, flags: ['--rebuild=off'] });
  onTestFinished(() => cluster.stop());
  return cluster;
}

async function replaySerially(cluster: Cluster, pinned: number) {
  const workload = new SerialReplay();
  await workload.setUp(await cluster.connect());
  const settings = { deadlock_timeout: '20ms' };
  const load = new Load(Array(5).fill(workload), (client) =>
    cluster.connect({ settings, replica: client < pinned ? 'r3' : undefined }),
  );
  await until(() => load.commits >= COMMITS, WAIT_MS).finally(() => load.stop());
  expect(load.otherErrors()).toEqual([]);
  // Past onecopy, whose own handling of temporary tables is not the subject.
  return workload.check(await cluster.direct('r1'));
}

test('the history is strictly serializable while the home is moved, drained and killed', async () => {
  const cluster = await start({});
  const traffic = await Traffic.start((settings) => {
    const named = Object.entries(settings).map(([name, value]) => [`onecopy.${name}`, value]);
    return cluster.connect({ settings: { ...Object.fromEntries(named), deadlock_timeout: '50ms' } });
  });
  const { load } = traffic;
  onTestFinished(() => load.stop());
  const home = async () => (await cluster.status()).homes.postgres as string;
  const homes: string[] = [];
  for (const disturb of [
    async (name: string) => cluster.http('POST', `/v1/replicas/${name === 'r2' ? 'r3' : 'r2'}/home`),
    async (name: string) => {
      await cluster.http('POST', `/v1/replicas/${name}/drain`);
      await cluster.http('POST', `/v1/replicas/${name}/resume`);
    },
    (name: string) => cluster.killReplica(name),
    async () => {},
  ]) {
    const commits = load.commits;
    await until(() => load.commits >= commits + COMMITS / 4, WAIT_MS);
    homes.push(await home());
    await disturb(await home());
  }
  expect(await traffic.anomalies(await cluster.connect())).toEqual([]);
  expect(load.otherErrors()).toEqual([]);
  expect(homes.filter((name, at) => name === homes[at + 1])).toEqual([]);
  await cluster.untilServing();
  await cluster.expectConverged();
});

test('each transaction gets the replies that it would get alone', { timeout: 2 * WAIT_MS }, async () => {
  const cluster = await start({});
  expect(await replaySerially(cluster, Number(process.env.TEST_PINNED ?? 0))).toEqual([]);
  await cluster.expectConverged();
});

test('with reads dated too late on purpose, some transaction does not', async () => {
  const env = plant({
    file: 'replica-agent/session/executor.js',
    find: 'const validating = validator.finish();',
    replace: `for (const earlier of footprint.executed) Object.assign(earlier, { since: replica.sequencer.applied, filled: undefined });
      const validating = validator.finish();`,
  });
  expect(await replaySerially(await start({ env }), 0)).toMatchObject([{ kind: 'not serial' }]);
});
