import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Random, SEED } from '../history/random.js';
import { Traffic } from '../history/traffic.js';
import type { Load } from '../history/workload.js';
import type { Postgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import { Deployment, RECOVERY_TIMEOUT_MS } from './deployment.js';
import { addReplicaDuringDdl, type Fault, KILL_A_BALANCER, LINK_FAULTS, PROCESS_FAULTS } from './faults.js';

/** By default every fault of a process once, and a few of links. `npm run soak` asks for more. */
const FAULTS = Number(process.env.TEST_FAULTS ?? PROCESS_FAULTS.length + 4);
const FAULTS_PER_NEW_REPLICA = 50;
/** How long a fault lasts: some pass unnoticed, and some outlast the limits on silence and on a lease. */
const DURATIONS_MS = [100, 500, 1500, 3500];
const TIMEOUT_MS = 120_000 + FAULTS * 20_000;

/** Deals from one shuffled deck after another, so that no kind of fault is left out by chance. */
function* schedule(random: Random): Generator<Fault[]> {
  for (let dealt = 0; dealt < FAULTS; ) {
    const links = random.shuffled(LINK_FAULTS).slice(0, dealt === 0 ? 4 : undefined);
    const deck = random.shuffled([...PROCESS_FAULTS, ...links]);
    for (let first = deck.pop(); first && dealt < FAULTS; first = deck.pop()) {
      const paired = random.below(4) > 0 && !needLeader(first, deck.at(-1));
      const faults = paired && deck.at(-1)?.part !== first.part ? [first, ...deck.splice(-1)] : [first];
      dealt += faults.length;
      yield faults;
    }
  }
}

/** Striking the leader takes a leader, which the other fault of a pair may have done away with. */
function needLeader(first: Fault, second: Fault | undefined): boolean {
  return [first, second].every((fault) => /leader|log|a certifier/.test(fault?.name ?? ''));
}

async function strike(
  cluster: Deployment,
  load: Load,
  faults: readonly Fault[],
  random: Random,
): Promise<void> {
  const disconnects = load.errors.disconnected;
  const heals = [];
  try {
    for (const fault of faults) heals.push(await fault.inject(cluster, random));
    await sleep(random.pick(DURATIONS_MS));
  } finally {
    await Promise.all(heals.map((heal) => heal()));
  }
  await until(load.everyClientCommits(), RECOVERY_TIMEOUT_MS);
  await cluster.untilServing();
  if (!faults.includes(KILL_A_BALANCER))
    expect(load.errors.disconnected, 'connections lost').toBe(disconnects);
  expect(cluster.certifiers.filter(({ service }) => !service.process.isRunning)).toEqual([]);
}

/** The first time it adds a fourth replica. Later it removes that one, and copies over what it left. */
async function renewFourthReplica(cluster: Deployment, name: string, server: Postgres): Promise<void> {
  const previous = cluster.replicas.find((replica) => replica.server === server);
  if (previous) {
    await cluster.admin('POST', `/v1/replicas/${previous.name}/drain`);
    await cluster.admin('DELETE', `/v1/replicas/${previous.name}`);
    await previous.service.process.stop();
    cluster.forget(previous.name);
  }
  await addReplicaDuringDdl(cluster, name, server);
}

test(`${FAULTS} faults lose nothing and keep strict serializability`, { timeout: TIMEOUT_MS }, async () => {
  const cluster = new Deployment();
  onTestFinished(() => cluster.stop());
  await cluster.start({ certifiers: 2, replicas: 3, balancers: 2 });
  const spare = await cluster.newServer();
  const traffic = await Traffic.start((settings, client) => cluster.connect(settings, client));
  const { load } = traffic;
  onTestFinished(() => void load.stop());
  const random = new Random('faults');
  const struck: string[] = [];
  let added = 0;
  try {
    for (const faults of schedule(random)) {
      struck.push(...faults.map(({ name }) => name));
      if (process.env.TEST_FAULTS)
        console.log(`${struck.length}: ${struck.slice(-faults.length).join('; ')}`);
      await strike(cluster, load, faults, random);
      if (struck.length >= added * FAULTS_PER_NEW_REPLICA + FAULTS_PER_NEW_REPLICA / 5) {
        added += 1;
        await renewFourthReplica(cluster, `r${3 + added}`, spare);
      }
    }
  } catch (cause) {
    const errors = JSON.stringify(load.messages);
    throw new Error(`seed ${SEED}, after: ${struck.slice(-3).join('; ')}\n${errors}\n${cluster.logs()}`, {
      cause,
    });
  }

  await load.stop();
  console.log({ seed: SEED, faults: struck.length, added, commits: load.commits, errors: load.errors });
  expect(await traffic.anomalies(await cluster.connect())).toEqual([]);
  await cluster.expectConverged();
  expect(load.otherErrors('57P03', '08007', 'disconnected')).toEqual([]);
});
