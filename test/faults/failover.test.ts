import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { Traffic } from '../history/traffic.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';
import { Deployment, type Replica } from './deployment.js';

const cluster = new Deployment();

beforeAll(async () => {
  await cluster.start({ certifiers: 2, replicas: 2, balancers: 1 });
  await (await cluster.connect()).run('CREATE TABLE notes (text text)');
});
afterEach(() => cluster.untilServing());
afterAll(() => cluster.stop());

const count = (db: Connection, text: string) =>
  db.value('SELECT count(*)::int FROM notes WHERE text = $1', [text]);

async function replicaOf(db: Connection): Promise<Replica> {
  await db.run('SELECT 1');
  return cluster.replica(await db.value('SHOW onecopy.replica'));
}

test('a takeover is a pause, and not errors', async () => {
  const traffic = await Traffic.start((settings) => cluster.connect(settings));
  const { load } = traffic;
  await until(load.everyClientCommits());
  const killed = await cluster.leader();
  await killed.service.kill();
  await cluster.leader();
  await until(load.everyClientCommits());
  killed.service.start();
  await killed.service.process.printed(/^dashboard/m);

  const frozen = await cluster.leader();
  frozen.service.pause();
  await cluster.leader([killed]);
  await until(load.everyClientCommits());
  frozen.service.resume();
  await until(load.everyClientCommits());

  expect(await traffic.anomalies(await cluster.connect())).toEqual([]);
  expect(load.otherErrors()).toEqual([]);
});

describe('when an agent dies', () => {
  async function restart(replica: Replica, meanwhile: () => Promise<void>): Promise<void> {
    await replica.service.kill();
    for (const proxy of replica.toCertifiers) proxy.cut();
    await meanwhile().finally(() => {
      for (const proxy of replica.toCertifiers) proxy.heal();
      replica.service.start();
    });
  }

  test('an idle connection moves, and an open transaction gets 40001', async () => {
    const [idle, open] = [await cluster.connect(), await cluster.connect({ retry: 'off' })];
    await idle.run(`INSERT INTO notes VALUES ('idle')`, `SET application_name = 'kept'`);
    await open.run('BEGIN', `INSERT INTO notes VALUES ('open')`);
    const replica = await replicaOf(idle);
    expect(await replicaOf(open)).toBe(replica);
    await restart(replica, async () => {
      expect(await idle.value('SHOW application_name')).toBe('kept');
      await expect(open.run('COMMIT')).rejects.toMatchObject({ code: '40001' });
      expect(await count(open, 'open')).toBe(0);
    });
  });

  test.each([
    ['reached the certifier succeeds', 'down', 'COMMIT', 1],
    ['did not reach it gets 40001', 'up', '40001', 0],
  ] as const)('a COMMIT that %s', async (text, held, outcome, rows) => {
    const db = await cluster.connect({ retry: 'off' });
    await db.run('BEGIN', `INSERT INTO notes VALUES ('${text}')`);
    const replica = await replicaOf(db);
    const directions = replica.toCertifiers.map((proxy) => proxy[held]);
    for (const direction of directions) direction.hold();
    const commit = db.query('COMMIT').then(
      ({ command }) => command,
      ({ code }) => code,
    );
    // Both the request and the refresh that answers it hold the row.
    await until(() => directions.some(({ waiting }) => waiting.includes(text)));
    await restart(replica, async () => {
      expect(await commit).toBe(outcome);
      expect(await count(db, text)).toBe(rows);
    });
  });
});

test('without a certifier, eventual reads go on, and the rest is told why not', async () => {
  const [eventual, strong, writer, doubter] = await Promise.all([
    cluster.connect({ consistency: 'eventual' }),
    cluster.connect(),
    cluster.connect({ consistency: 'eventual' }),
    cluster.connect({ replica: 'r1' }),
  ]);
  await doubter.run('BEGIN', `INSERT INTO notes VALUES ('in doubt')`);
  const answers = cluster.replica('r1').toCertifiers.map(({ down }) => down);
  for (const direction of answers) direction.hold();
  const doubt = doubter.run('COMMIT').catch((error) => error);
  await until(() => answers.some(({ waiting }) => waiting.includes('in doubt')));
  const links = [...cluster.replicas, ...cluster.balancers].flatMap(({ toCertifiers }) => toCertifiers);
  const losses = () =>
    cluster.replicas.map(({ service }) => service.process.stderr.split('lost the certifier').length);
  const before = losses();
  for (const link of links) link.cut();
  try {
    // Until then a request may have been sent, and its outcome would be unknown.
    await until(() => losses().every((now, at) => now !== before[at]));
    const refused = Promise.allSettled([
      count(strong, ''),
      writer.run(`INSERT INTO notes VALUES ('refused')`),
    ]);
    expect(await count(eventual, 'refused')).toBe(0);
    expect(await refused).toMatchObject([{ reason: { code: '57P03' } }, { reason: { code: '57P03' } }]);
    expect(await count(eventual, 'refused')).toBe(0);
    expect(await doubt).toMatchObject({ code: '08007' });
  } finally {
    for (const link of links) link.heal();
  }
  const path = /\/v1\/transactions\/\S+/.exec((await doubt).hint)?.[0] ?? '';
  expect(await cluster.admin('GET', path)).toMatchObject({ outcome: 'committed' });
  expect([await count(strong, 'refused'), await count(strong, 'in doubt')]).toEqual([0, 1]);
});

test('far from the certifier, a read costs no round trip and ten statements cost one', async () => {
  const db = await cluster.connect({ consistency: 'session', replica: 'r2' });
  const links = [cluster.replica('r2'), ...cluster.balancers].flatMap(({ toCertifiers }) => toCertifiers);
  await db.run(`INSERT INTO notes VALUES ('near')`);
  for (const link of links) link.delay(100);
  try {
    // With nothing getting through, whatever still completes has needed no round trip.
    for (const link of links) link.stall();
    expect(await count(db, 'near')).toBe(1);
    await db.run('BEGIN', ...Array(10).fill(`INSERT INTO notes VALUES ('far')`));
    const commit = db.run('COMMIT');
    await until(() => links.some(({ up }) => up.waiting.includes('far')));
    // One flight out, and no second.
    for (const { up, down } of links) {
      up.release();
      up.hold();
      down.release();
    }
    await commit;
    expect(await count(db, 'far')).toBe(10);
  } finally {
    for (const link of links) link.heal();
  }
});
