import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import type { ClusterEvent, ClusterStatus } from '../../certifier/admin.js';
import type { Overview } from '../../certifier/dashboard/overview.js';
import { Random, SEED } from '../history/random.js';
import { Traffic } from '../history/traffic.js';
import { codeOf } from '../history/workload.js';
import { serverWithPgDump } from '../replica-copy/pg-dump.js';
import { needs } from '../support/needs.js';
import { until } from '../support/until.js';
import { RECOVERY_TIMEOUT_MS } from './deployment.js';
import { type Machine, Machines } from './machines.js';

const bin = serverWithPgDump() ?? '';
/** `npm run soak` asks for some, on top of those that always run. */
const FAULTS = Number(process.env.TEST_FAULTS ?? 0);
const DURATIONS_MS = [100, 500, 1500, 3500];

const cluster = new Machines();
let traffic: Traffic;

type Fault = (machine: Machine) => Promise<() => unknown>;

const FAULT_KINDS: Readonly<Record<string, Fault>> = {
  'is killed': (machine) => machine.kill().then(() => () => machine.restart()),
  'is cut off': async (machine) => cluster.cutOff(machine),
  'loses its node': ({ node }) => node.kill().then(() => () => node.start()),
  'loses its etcd': (machine) => machine.killEtcd().then(() => () => machine.etcd.start()),
  'loses its server': ({ server }) => server.kill().then(() => () => server.start()),
  'has its node stopped': ({ node }) => node.process.stop().then(() => () => node.start()),
  async 'has its node frozen'({ node }) {
    node.pause();
    return () => node.resume();
  },
  async 'has its etcd frozen'(machine) {
    machine.signalEtcd('SIGSTOP');
    return () => machine.signalEtcd('SIGCONT');
  },
  async 'is far away'({ exits }) {
    for (const link of exits.values()) link.delay(100);
    return () => [...exits.values()].map((link) => link.heal());
  },
};

async function recovered(): Promise<void> {
  await until(traffic.load.everyClientCommits(), RECOVERY_TIMEOUT_MS);
  await cluster.untilServing();
}

describe.runIf(bin && needs('etcd', '/proc/self'))('three nodes on etcd', { timeout: 400_000 }, () => {
  beforeAll(async () => {
    // A node copies another with pg_dump.
    vi.stubEnv('ONECOPY_PG_BIN', bin);
    await cluster.start();
    traffic = await Traffic.start((settings, client) => cluster.connect(settings, client));
  }, 200_000);
  afterAll(async () => {
    await Promise.all([traffic?.load.stop(), cluster.stop()]);
  });

  test('each prints where it serves, and answers for the leader', async () => {
    for (const machine of cluster.all) {
      const { sql, http } = machine.ports;
      expect(await machine.node.process.printed(/^sql +(\S+)\n/m)).toBe(
        `postgres://127.0.0.1:${sql}/postgres`,
      );
      expect(await machine.node.process.printed(/^dashboard +(\S+)\n/m)).toBe(`http://127.0.0.1:${http}/`);
      expect(await until(() => machine.http('GET', '/v1/status'))).toMatchObject({ log: { store: 'etcd' } });
    }
  });

  test('each in turn loses its processes and its folders, and rejoins empty', async () => {
    for (const machine of cluster.all) {
      await machine.kill();
      const killedAtMs = performance.now();
      await until(traffic.load.everyClientCommits(), RECOVERY_TIMEOUT_MS);
      if (FAULTS)
        console.log(
          `${machine.name}: all clients wrote again after ${Math.round(performance.now() - killedAtMs)} ms`,
        );
      await until(async () => {
        const { events } = await cluster.ask<{ events: ClusterEvent[] }>('/v1/events');
        const { logPeers, status } = await cluster.ask<Overview>('/dashboard/overview');
        const [latest] = events.filter(({ replicas }) => replicas.includes(machine.name));
        const answering = [logPeers, status.balancers].map(
          (all) => all.filter(({ answers }) => answers).length,
        );
        return latest?.kind === 'replica-left' && answering.join() === '2,2';
      });
      await machine.wipe();
      await machine.restart();
      await recovered();
    }
    const { events } = await cluster.ask<{ events: ClusterEvent[] }>('/v1/events');
    expect(events.map(({ kind }) => kind)).toEqual(expect.arrayContaining(['takeover', 'rebuild-begun']));
  });

  test('a leader that is cut off acknowledges nothing and serves no stale read', async () => {
    const machine = await cluster.leader();
    const pinned = () => cluster.connectTo(machine, { replica: machine.name });
    const [reader, writer] = [await pinned(), await pinned()];
    await writer.run('CREATE TABLE marks (mark text)');
    const mend = cluster.cutOff(machine);
    const written = writer.run("INSERT INTO marks VALUES ('cut off')").then(() => 'acknowledged', codeOf);
    const other = await until(() =>
      cluster.connectTo(cluster.all.find((each) => each !== machine) as Machine),
    );
    await until(() => other.run("INSERT INTO marks VALUES ('others')"));
    const read = reader.run('SELECT mark FROM marks').then((rows) => rows, codeOf);
    const answers = await Promise.all([written, read]);
    mend();
    expect(answers).toEqual([expect.stringMatching(/08007|57P03|40001/), '57P03']);
    await recovered();
  });

  test('the lead goes to the busiest home', async () => {
    const leader = await cluster.leader();
    const heir = cluster.all.find((each) => each !== leader) as Machine;
    await leader.http('POST', `/v1/replicas/${heir.name}/home`);
    await until(async () => {
      const status = await cluster.ask<ClusterStatus>('/v1/status');
      return status.leader !== leader.name && status.leader === status.homes.postgres;
    });
  });

  test.runIf(FAULTS)(`${FAULTS} faults`, { timeout: FAULTS * 30_000 }, async () => {
    const random = new Random('machines');
    for (let count = 1; count <= FAULTS; count += 1) {
      const [machine, [kind, fault]] = [random.pick(cluster.all), random.pick(Object.entries(FAULT_KINDS))];
      console.log(`${count}: ${machine.name} ${kind}`);
      const mend = await fault(machine);
      await sleep(random.pick(DURATIONS_MS));
      await mend();
      await recovered();
    }
  });

  test('nothing that was acknowledged is lost, and the history is strictly serializable', async () => {
    const { load } = traffic;
    await load.stop();
    console.log({ seed: SEED, commits: load.commits, errors: load.errors });
    expect(await traffic.anomalies(await cluster.connect())).toEqual([]);
    await cluster.expectConverged();
    expect(load.otherErrors('57P03', '57P01', '08007', 'disconnected')).toEqual([]);
  });
});
