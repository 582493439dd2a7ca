// Libraries that were written for one server, used with no retry loop. They share a cluster to save its start.
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { until } from '../support/until.js';
import { django, hasDjango, runDjangoTests } from './django.js';
import { drizzlePush } from './drizzle-kit.js';
import { ENUM_SCHEMA, hasEnumReaders, PERMS, startEnumReaders } from './enum-readers.js';
import { graphileWorker } from './graphile-worker.js';
import { CONNECTIONS, inEveryClient, type Orm, ROUNDS, range } from './orm.js';
import { pgBoss } from './pg-boss.js';
import { type QueueName, type Queues, watchedPool } from './queue.js';
import { sequelize } from './sequelize.js';
import { typeorm } from './typeorm.js';

const TOTAL = CONNECTIONS * ROUNDS;
const SLOW_JOB_MS = 2000;

let cluster: Cluster;
beforeAll(async () => {
  // A rebuild would repair a replica that differs before the last test could see it.
  cluster = await startCluster({ flags: ['--isolation=requested', '--rebuild=off'] });
});
afterAll(() => cluster?.stop());

// First, since it would drop the tables of the others.
test('a second drizzle-kit push finds nothing to do', async () => {
  expect(await drizzlePush(cluster.url)).toContain('Changes applied');
  // Sequences that replicas share have other increments than were declared.
  const draw = "INSERT INTO books DEFAULT VALUES; SELECT nextval('tickets')";
  const [first, second] = [await cluster.connect('r1'), await cluster.connect('r2')];
  for (const db of [first, second, first, second]) await db.run(draw);
  expect(await drizzlePush(cluster.url)).toContain('No changes detected');
});

describe('Sequelize', () => testOrm('sequelize', sequelize));
describe('TypeORM', () => testOrm('typeorm', typeorm));
describe.runIf(hasDjango())('Django', () => testOrm('django', django));
describe('graphile-worker', () => testQueues('graphile', graphileWorker));
describe('pg-boss', () => testQueues('boss', pgBoss));

test.runIf(hasDjango())("Django's test runner makes, copies and drops its databases", async () => {
  expect(await runDjangoTests(cluster.url)).toMatch(/Ran 3 tests in .*\s+OK\s/);
  expect(Object.keys((await cluster.status()).homes)).toEqual(['postgres']);
});

test.runIf(hasEnumReaders())('pools of four drivers read enum arrays while a replica is killed', async () => {
  // The servers' counters of object ids must differ.
  await (await cluster.connect('r1')).run('CREATE TEMP TABLE pad (n serial)', ENUM_SCHEMA, 'DROP TABLE pad');
  const tellOthers = async (order: string) => {
    for (const name of ['r2', 'r3'])
      expect((await cluster.http('POST', `/v1/replicas/${name}/${order}`)).status).toBeLessThan(300);
  };
  // Every driver learns its ids on the replica that will die.
  await tellOthers('drain');
  const readers = Object.entries(startEnumReaders(cluster.url));
  const eachReadsMore = async (count: number) => {
    const goals = readers.map(([, reader]) => ({ reader, goal: reader.reads().length + count }));
    while (goals.some(({ reader, goal }) => reader.reads().length < goal)) await sleep(50);
  };
  try {
    // Enough for JDBC to have prepared the statement on each connection.
    await eachReadsMore(30);
    await tellOthers('resume');
    await cluster.untilServing();
    await cluster.killReplica('r1');
    await eachReadsMore(30);
    for (const [driver, reader] of readers) {
      const reads = reader.reads();
      expect(
        reads.map(({ perms }) => perms),
        driver,
      ).toEqual(reads.map(() => PERMS));
      expect(new Set(reads.map(({ server }) => server)).size, driver).toBeGreaterThan(1);
    }
  } finally {
    await Promise.all(readers.map(([, reader]) => reader.stop()));
  }
  await cluster.untilServing();
});

test('all three replicas end with the same data', async () => {
  await cluster.expectConverged();
  const { body } = await cluster.http<{ replicas: string[] }>('POST', '/v1/verify');
  expect(body).toMatchObject({ ok: true, differences: [] });
  expect(body.replicas.toSorted()).toEqual(['r1', 'r2', 'r3']);
});

function testOrm(prefix: string, open: (url: string) => Orm): void {
  let orm: Orm;
  beforeAll(async () => {
    orm = open(cluster.url);
    await orm.migrate();
  });
  afterAll(() => orm?.close());

  test('counters lose no update, and a locked one gives each value once', async () => {
    const values = await orm.count();
    expect(values.toSorted((a, b) => a - b)).toEqual(range(TOTAL).map((at) => at + 1));
    expect(await cluster.run(`SELECT name, value FROM ${prefix}_counter ORDER BY name`)).toEqual([
      { name: 'added', value: TOTAL },
      { name: 'locked', value: TOTAL },
    ]);
  });

  test('get-or-create has one creator, and gives everyone its row', async () => {
    const lookups = await orm.getOrCreate();
    const tags = await cluster.run(`SELECT name, id::int FROM ${prefix}_tag ORDER BY name`);
    expect(tags.map(({ name }) => name)).toEqual(range(ROUNDS).map((round) => `tag ${round}`));
    for (const tag of tags) {
      const ofTag = lookups.filter(({ name }) => name === tag.name);
      expect(ofTag.toSorted((a, b) => Number(b.created) - Number(a.created))).toEqual(
        range(CONNECTIONS).map((at) => ({ ...tag, created: at === 0 })),
      );
    }
  });

  test('children come and go with their parents, and a shared parent counts its own', async () => {
    await orm.addFamilies();
    const evenRounds = range(ROUNDS).filter((round) => round % 2 === 0);
    const kept = range(CONNECTIONS).flatMap((client) => evenRounds.map((round) => `${client}.${round}`));
    // The full join would show an orphan, as a family with no name.
    const families = await cluster.run(`
      SELECT name, size, count(c.id)::int AS children
      FROM ${prefix}_parent p FULL JOIN ${prefix}_child c ON c.parent_id = p.id
      GROUP BY name, size ORDER BY name COLLATE "C"`);
    expect(families).toEqual([
      ...kept.map((name) => ({ name, size: 2, children: 2 })),
      { name: 'shared', size: TOTAL, children: TOTAL },
    ]);
  });
}

function testQueues(prefix: string, open: (pool: pg.Pool, errors: unknown[]) => Queues): void {
  const errors: unknown[] = [];
  const jobs = (count: number) => range(count).map((at) => `job ${at}`);
  let pool: pg.Pool;
  let queues: Queues;
  beforeAll(async () => {
    pool = watchedPool(cluster.url, errors);
    queues = open(pool, errors);
    await queues.migrate();
    // graphile-worker learns that it has no schema yet by reading a table of it.
    const expected = prefix === 'graphile' ? [{ code: '42P01' }] : [];
    expect(errors.splice(0)).toMatchObject(expected);
  });
  afterEach(() => expect(errors.splice(0)).toEqual([]));
  afterAll(async () => {
    await queues?.close();
    await pool?.end();
  });

  async function fill(queue: QueueName, jobs: readonly string[]): Promise<void> {
    await queues.create(queue);
    await Promise.all(jobs.map((job) => queues.add(queue, job)));
  }

  /** Works until the queue is empty, and returns a job for each time that one was started. */
  async function drain(queue: QueueName, handle?: (job: string) => Promise<unknown>): Promise<string[]> {
    const started: string[] = [];
    const stop = await queues.work(queue, async (job) => {
      started.push(job);
      await handle?.(job);
    });
    await until(async () => errors.length > 0 || (await queues.unfinished(queue)) === 0).finally(stop);
    expect(errors).toEqual([]);
    return started.toSorted();
  }

  test('jobs that raise one counter each run once', async () => {
    const all = jobs(3 * CONNECTIONS);
    await pool.query(`CREATE TABLE ${prefix}_counter (id int PRIMARY KEY, value int)`);
    await pool.query(`INSERT INTO ${prefix}_counter VALUES (1, 0)`);
    await fill('counters', all);
    const raise = () => pool.query(`UPDATE ${prefix}_counter SET value = value + 1 WHERE id = 1`);
    expect(await drain('counters', raise)).toEqual(all.toSorted());
    expect(await cluster.run(`SELECT value FROM ${prefix}_counter`)).toEqual([{ value: all.length }]);
  });

  test('a job that every client adds under one key is created once', async () => {
    await queues.create('keys');
    await inEveryClient((_, round) => queues.add('keys', `job ${round}`));
    expect(await queues.unfinished('keys')).toBe(ROUNDS);
    expect(await drain('keys')).toEqual(jobs(ROUNDS));
  });

  test('the children that running jobs add each run once', async () => {
    const parents = jobs(CONNECTIONS);
    const childrenOf = (job: string) => (parents.includes(job) ? [`${job}.a`, `${job}.b`] : []);
    await fill('families', parents);
    const addChildren = (job: string) =>
      Promise.all(childrenOf(job).map((child) => queues.add('families', child)));
    expect(await drain('families', addChildren)).toEqual(
      [...parents, ...parents.flatMap(childrenOf)].toSorted(),
    );
  });

  test('jobs that take 2 seconds each run once, while idle workers look for more', async () => {
    const all = jobs(CONNECTIONS - 2);
    await fill('slow', all);
    expect(await drain('slow', () => sleep(SLOW_JOB_MS))).toEqual(all.toSorted());
  });
}
