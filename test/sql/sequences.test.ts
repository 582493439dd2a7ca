import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';

let cluster: Cluster;
let all: Connection[];
let a: Connection;
let b: Connection;

beforeAll(async () => {
  cluster = await startCluster();
  all = await Promise.all(['r1', 'r2', 'r3'].map((replica) => cluster.connect(replica)));
  [a, b] = all;
});
afterAll(() => cluster?.stop());

const next = (db: Connection, sequence: string) => db.value<number>(`SELECT nextval('${sequence}')::int`);

test('replicas draw different values at once, and waste few', async () => {
  await a.run('CREATE TABLE busy (id serial PRIMARY KEY)');
  await Promise.all(
    all.map(async (db) => {
      for (let round = 0; round < 20; round += 1)
        await db.run('INSERT INTO busy SELECT FROM generate_series(1, 10)');
    }),
  );
  expect(await a.value('SELECT count(*)::int FROM busy')).toBe(600);
  expect(await a.value('SELECT max(id) FROM busy')).toBeLessThanOrEqual(1800);
});

test('values rise from one commit to the next, whichever replica draws them', async () => {
  await a.run('CREATE TABLE rising (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY)');
  const ids = [];
  for (const db of [...all, ...all])
    ids.push(await db.value('INSERT INTO rising DEFAULT VALUES RETURNING id'));
  expect(ids).toEqual([1, 2, 3, 4, 5, 6]);
  expect(await all[2].run("SELECT currval('rising_id_seq')::int AS a, lastval()::int AS b")).toEqual([
    { a: 6, b: 6 },
  ]);
});

test('setval and RESTART reach every replica, backwards too', async () => {
  await a.run('CREATE TABLE t (id serial); INSERT INTO t SELECT FROM generate_series(1, 100)');
  const moves = [
    ["SELECT setval('t_id_seq', 9000)", 9001],
    ["SELECT setval('t_id_seq', 10, false)", 10],
    ['ALTER SEQUENCE t_id_seq RESTART WITH 700', 700],
    ["DO $$ BEGIN PERFORM setval('t_id_seq', 301); END $$", 302],
    ['TRUNCATE t RESTART IDENTITY', 1],
  ] as const;
  for (const [move, first] of moves) {
    for (const db of all) {
      await b.run(move);
      const value = await next(db, 't_id_seq');
      expect(value, move).toBeGreaterThanOrEqual(first);
      expect(value, move).toBeLessThan(first + 3);
    }
  }
});

test('a draw by code that might call setval is not taken for one', async () => {
  await a.run(`CREATE TABLE drawn (id serial);
    CREATE FUNCTION draw() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'INSERT INTO drawn DEFAULT VALUES'; END $$`);
  // It holds values that no other replica knows of, and a reset would hand them out again.
  await b.run('BEGIN', 'INSERT INTO drawn SELECT FROM generate_series(1, 200)');
  for (let round = 0; round < 70; round += 1) await a.run('SELECT draw()');
  const later = await cluster.connect('r2');
  await later.run('INSERT INTO drawn DEFAULT VALUES');
  await b.run('COMMIT');
  expect(await a.value('SELECT count(DISTINCT id)::int FROM drawn')).toBe(271);
});

test('a sequence keeps its direction, its step, its bounds and its declared increment', async () => {
  await a.run('CREATE SEQUENCE down INCREMENT -10 MINVALUE -45 MAXVALUE 0');
  const values = [];
  for (let turn = 0; turn < 5; turn += 1) values.push(await next(all[(turn + 2) % 3], 'down'));
  expect(values).toEqual([0, -10, -20, -30, -40]);
  for (const db of all) await expect(next(db, 'down')).rejects.toMatchObject({ code: '2200H' });
  expect(await b.value("SELECT increment_by FROM pg_sequences WHERE sequencename = 'down'")).toBe('-10');
  await a.run('ALTER SEQUENCE down INCREMENT -30');
  expect(
    await b.value("SELECT increment FROM information_schema.sequences WHERE sequence_name = 'down'"),
  ).toBe('-30');
});

test('narrowing a sequence succeeds on replicas that have drawn further', async () => {
  await a.run('CREATE SEQUENCE narrow', 'BEGIN', "SELECT nextval('narrow')");
  await b.run('BEGIN', "SELECT nextval('narrow') FROM generate_series(1, 100)", 'ROLLBACK');
  await a.run('COMMIT');
  await a.run('ALTER SEQUENCE narrow MAXVALUE 50');
  await cluster.expectConverged();
});

test('after a crash a replica does not hand out a value that a logged row has', async () => {
  await a.run('CREATE TABLE kept (id int PRIMARY KEY); CREATE SEQUENCE ids');
  for (let round = 0; round < 40; round += 1)
    await b.query('INSERT INTO kept VALUES ($1)', [await next(b, 'ids')]);
  await cluster.killReplica('r2');
  await cluster.untilServing();
  expect(await next(b, 'ids')).toBeGreaterThan(await a.value<number>('SELECT max(id) FROM kept'));
});
