import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { needs } from '../support/needs.js';
import { until } from '../support/until.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster();
});
afterAll(() => cluster?.stop());

/** Runs clients that are spread over the replicas, and closes them. */
async function clients(
  count: number,
  settings: Record<string, string>,
  work: (db: Connection) => Promise<void>,
) {
  await Promise.all(
    Array.from({ length: count }, async (_, at) => {
      const db = await cluster.connect({ replica: `r${(at % 3) + 1}`, settings });
      await work(db).finally(() => db.end());
    }),
  );
}

async function increment(db: Connection, table: string): Promise<void> {
  await db.run('BEGIN');
  const n = await db.value<number>(`SELECT n FROM ${table} WHERE id = $1`, [1]);
  await db.query(`UPDATE ${table} SET n = $1 WHERE id = 1`, [n + 1]);
  await db.run('COMMIT');
}

const counter = (table: string) =>
  cluster.run(
    `CREATE TABLE ${table} (id int PRIMARY KEY, n int); INSERT INTO ${table} VALUES (1, 0), (2, 0)`,
  );

test('32 clients in a declared lane increment one row 3,200 times without an error', async () => {
  await counter('declared');
  await clients(32, { 'onecopy.lane': 'counter', 'onecopy.retry': 'off' }, async (db) => {
    for (let round = 0; round < 100; round += 1) await increment(db, 'declared');
  });
  await clients(3, {}, async (db) =>
    expect(await db.value('SELECT n FROM declared WHERE id = 1')).toBe(3200),
  );
});

test('a lane is learned from conflicts, and then few transactions lose', async () => {
  await counter('learned');
  let losses = 0;
  await clients(9, {}, async (db) => {
    for (let done = 0; done < 60; ) {
      await increment(db, 'learned').then(
        () => done++,
        async (error) => {
          expect(error.code).toBe('40001');
          losses += 1;
          await db.run('ROLLBACK');
        },
      );
    }
  });
  expect(await cluster.run('SELECT n FROM learned WHERE id = 1')).toEqual([{ n: 540 }]);
  // Without a lane, eight lose for each that wins.
  expect(losses).toBeLessThan(135);
});

test('transactions that open by locking a row take turns on it, as on one server', async () => {
  await counter('locked');
  const turn = async (db: Connection) => {
    await db.run('BEGIN');
    const n = await db.value<number>('SELECT n FROM locked WHERE id = 1 FOR UPDATE');
    await db.run(`UPDATE locked SET n = ${n + 1} WHERE id = 1`, 'COMMIT');
  };
  await clients(6, {}, async (db) => {
    for (let round = 0; round < 10; round += 1) await turn(db);
  });
  expect(await cluster.run('SELECT n FROM locked WHERE id = 1')).toEqual([{ n: 60 }]);
});

test('a lane passes on when its holder idles or disconnects', async () => {
  const [idler, leaver, next] = await Promise.all(
    ['r1', 'r2', 'r3'].map((replica) => cluster.connect({ replica, settings: { 'onecopy.lane': 'solo' } })),
  );
  await idler.run('BEGIN', 'SELECT FROM declared');
  await leaver.run('BEGIN', 'SELECT FROM declared');
  await leaver.end();
  await increment(next, 'declared');
  expect((await idler.query('COMMIT')).command).toBe('COMMIT');
});

test('workers on different replicas drain a SKIP LOCKED queue, each job once and without errors', async () => {
  await cluster.run(
    'CREATE TABLE jobs (id int PRIMARY KEY, done bool); INSERT INTO jobs SELECT g, false FROM generate_series(1, 120) g',
  );
  const taken: number[] = [];
  await clients(6, {}, async (db) => {
    for (;;) {
      await db.run('BEGIN');
      const id = await db.value<number | undefined>(
        'SELECT id FROM jobs WHERE NOT done ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED',
      );
      if (id === undefined) return;
      await db.query('UPDATE jobs SET done = true WHERE id = $1', [id]);
      await db.run('COMMIT');
      taken.push(id);
    }
  });
  expect(taken.sort((a, b) => a - b)).toEqual(Array.from({ length: 120 }, (_, at) => at + 1));
});

test('a long transaction that keeps losing to short ones gets through', async () => {
  await counter('busy');
  let done = false;
  const short = clients(3, {}, async (db) => {
    while (!done) await db.run('UPDATE busy SET n = n + 1 WHERE id = 1');
  });
  const long = await cluster.connect({ settings: { 'onecopy.retry': 'off' } });
  await until(() => long.value('SELECT n > 0 FROM busy WHERE id = 1'));
  let attempts = 0;
  for (; !done && attempts < 10; attempts += 1) {
    done = await long
      .run('BEGIN', 'SELECT sum(n), pg_sleep(0.3) FROM busy', 'UPDATE busy SET n = -1 WHERE id = 2', 'COMMIT')
      .then(
        () => true,
        () => long.run('ROLLBACK').then(() => false),
      );
  }
  done = true;
  await short;
  expect(attempts).toBeLessThan(10);
});

test('onecopy.commit = applied answers once every replica has the commit', async () => {
  const writer = await cluster.connect({ replica: 'r1', settings: { 'onecopy.commit': 'applied' } });
  const others = await Promise.all(['r2', 'r3'].map((replica) => cluster.direct(replica)));
  for (let n = 1; n <= 20; n += 1) {
    await writer.query('UPDATE declared SET n = $1 WHERE id = 2', [n]);
    for (const other of others)
      expect(await other.value('SELECT n FROM public.declared WHERE id = 2')).toBe(n);
  }
});

describe.runIf(needs('pgbench'))('stock pgbench at scale 1, with no retries of its own', () => {
  const pgbench = (...args: string[]) => promisify(execFile)('pgbench', [...args, cluster.url]);
  beforeAll(() => pgbench('-i'));

  test.each([
    ['simple', 8, false],
    ['extended', 32, false],
    ['prepared', 8, true],
  ])('-M %s with %i clients (a replica is killed: %s)', async (mode, count, kill) => {
    const history = async () => (await cluster.run('SELECT count(*)::int FROM pgbench_history'))[0].count;
    const before = await history();
    const running = pgbench('-n', '-M', mode, '-c', String(count), '-t', String(640 / count));
    if (kill) await until(async () => (await history()) > before + 50).then(() => cluster.killReplica('r2'));
    expect((await running).stdout).toContain('number of failed transactions: 0 ');
    expect(await history()).toBe(before + 640);
    const [books] = await cluster.run(`SELECT (SELECT sum(abalance) FROM pgbench_accounts) AS accounts,
      (SELECT sum(tbalance) FROM pgbench_tellers) AS tellers, (SELECT sum(bbalance) FROM pgbench_branches) AS branches,
      (SELECT sum(delta) FROM pgbench_history) AS history`);
    expect(new Set(Object.values(books)).size).toBe(1);
    await cluster.untilServing();
    await cluster.expectConverged();
  });
});
