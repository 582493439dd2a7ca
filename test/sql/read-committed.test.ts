import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { Command, PROJECT_ROOT } from '../support/command.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let pool: Connection[];
let a: Connection;
let b: Connection;
const LOST = { code: '40001' };

beforeAll(async () => {
  cluster = await startCluster({ flags: ['--isolation=requested', '--rebuild=off'] });
  pool = await Promise.all(Array.from({ length: 6 }, () => cluster.connect()));
  [a, b] = pool;
  // So that no replay hides a loss.
  for (const db of pool) await db.run('SET onecopy.retry = off');
});
afterAll(async () => {
  await cluster?.expectConverged().finally(() => cluster.stop());
});

const home = () => a.value<string>('SHOW onecopy.home');
const away = async () => cluster.connect((await home()) === 'r3' ? 'r2' : 'r3');
const untilBlocked = (db: Connection) => until(() => db.value('SELECT bool_or(NOT granted) FROM pg_locks'));

test('a transaction gets the level that it asks for, on the home', async () => {
  for (const db of pool) {
    expect(await db.run('BEGIN; SELECT 1; SHOW onecopy.replica')).toEqual([
      { 'onecopy.replica': await home() },
    ]);
    await db.run('COMMIT');
  }
  expect((await cluster.status()).homes).toEqual({ postgres: await home() });
  await a.run('CREATE TABLE seen (n int); INSERT INTO seen VALUES (0)');
  const writer = await away();
  for (const [begin, level, sees] of [
    ['BEGIN', 'read committed', 1],
    [
      'BEGIN; SET LOCAL work_mem = 999; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ',
      'repeatable read',
      0,
    ],
    ['BEGIN ISOLATION LEVEL SERIALIZABLE', 'serializable', 0],
  ] as const) {
    await a.run(begin);
    const before = await a.value<number>('TABLE seen');
    await writer.run('UPDATE seen SET n = n + 1');
    expect([await a.value('SHOW transaction_isolation'), await a.value('TABLE seen')]).toEqual([
      level,
      before + sees,
    ]);
    await a.run('COMMIT');
  }
});

test("a role's setting outranks the flag", async () => {
  await a.run(
    "CREATE ROLE strict LOGIN PASSWORD 'secret'; ALTER ROLE strict SET onecopy.isolation = serializable",
  );
  const db = await cluster.connect({ user: 'strict', password: 'secret' });
  expect(await db.value('SHOW transaction_isolation')).toBe('serializable');
  await expect(db.run("SET onecopy.home = 'r2'")).rejects.toMatchObject({ code: '55P02' });
});

test('a waiter goes on with what the holder wrote, and the loser of a key recovers', async () => {
  await a.run('CREATE TABLE stock (id int PRIMARY KEY, n int); INSERT INTO stock VALUES (1, 0)');
  await a.run('BEGIN', 'UPDATE stock SET n = n + 1', 'INSERT INTO stock VALUES (2, 0)');
  await expect(b.run('SELECT FROM stock FOR UPDATE NOWAIT')).rejects.toMatchObject({ code: '55P03' });
  const waited = b.run('BEGIN', 'UPDATE stock SET n = n + 10 WHERE id = 1', 'SAVEPOINT s');
  await untilBlocked(a);
  await a.run('COMMIT');
  await waited;
  await expect(b.run('INSERT INTO stock VALUES (2, 0)')).rejects.toMatchObject({ code: '23505' });
  await b.run('ROLLBACK TO s', 'COMMIT');
  expect(await (await away()).value('SELECT n FROM stock WHERE id = 1')).toBe(11);
});

test('workers take each job once, and count them in one row', async () => {
  await a.run(`CREATE TABLE done (n int); INSERT INTO done VALUES (0);
    CREATE TABLE jobs (id int PRIMARY KEY, runs int); INSERT INTO jobs SELECT generate_series(1, 60), 0`);
  const work = async (db: Connection) => {
    for (let id: unknown = 0; id !== undefined; await db.run('COMMIT')) {
      await db.run('BEGIN');
      id = await db.value('SELECT id FROM jobs WHERE runs = 0 LIMIT 1 FOR UPDATE SKIP LOCKED');
      if (id !== undefined) await db.run(`UPDATE jobs SET runs = runs + 1 WHERE id = ${id}`);
      if (Number(id) % 2 === 0) await db.run('UPDATE done SET n = n + 2');
    }
  };
  await Promise.all(pool.map(work));
  expect(await a.run('SELECT min(runs), max(runs), (TABLE done) FROM jobs')).toEqual([
    { min: 1, max: 1, n: 60 },
  ]);
});

test("a look at the catalog does not lose to another's DDL", async () => {
  await a.run('BEGIN', 'SELECT FROM pg_attribute', 'INSERT INTO seen VALUES (0)');
  await b.run('CREATE TABLE unrelated ()');
  expect((await a.query('COMMIT')).command).toBe('COMMIT');
});

test('a concurrent refresh leaves readers alone, and no other kind does', async () => {
  await a.run(
    'CREATE MATERIALIZED VIEW counted AS SELECT count(*)::int AS n FROM seen; CREATE UNIQUE INDEX ON counted (n)',
  );
  const rows = await a.value('TABLE counted');
  const readers = [b, await away()];
  for (const db of readers) await db.run('BEGIN ISOLATION LEVEL REPEATABLE READ', 'TABLE counted');
  await a.run(
    "SET onecopy.commit = 'applied'",
    'INSERT INTO seen VALUES (0)',
    'REFRESH MATERIALIZED VIEW CONCURRENTLY counted',
  );
  for (const db of readers) expect(await db.value('TABLE counted')).toBe(rows);
  for (const db of readers) await db.run('COMMIT');
  await b.run('BEGIN ISOLATION LEVEL REPEATABLE READ', 'SELECT 1');
  await a.run('REFRESH MATERIALIZED VIEW counted', 'RESET onecopy.commit');
  await expect(b.run('TABLE counted')).rejects.toMatchObject(LOST);
  await b.run('ROLLBACK');
});

test('a writer outlives DDL on what it merely reads, and a refresh of a view that it has read', async () => {
  await b.run(`CREATE TABLE rates (n int); CREATE MATERIALIZED VIEW summed AS SELECT count(*)::int AS n FROM rates;
    CREATE UNIQUE INDEX ON summed (n)`);
  await a.run('BEGIN', 'INSERT INTO seen TABLE summed');
  await b.run(
    'TRUNCATE rates; ALTER TABLE rates ADD m int; INSERT INTO rates VALUES (1, 2)',
    'REFRESH MATERIALIZED VIEW CONCURRENTLY summed',
  );
  expect(await a.run('SELECT m, summed.n FROM rates, summed')).toEqual([{ m: 2, n: 1 }]);
  expect((await a.query('COMMIT')).command).toBe('COMMIT');
});

test('the first row lock away from home gets a warning', async () => {
  const [warnings, pinned] = [[] as unknown[], await away()];
  for (const db of [a, pinned]) {
    db.on('notice', ({ message }) => warnings.push(message));
    await db.run('TABLE stock FOR SHARE', 'TABLE stock FOR UPDATE');
  }
  expect(warnings).toEqual([expect.stringContaining('excludes nobody')]);
});

test('a reader that has waited for DDL goes on, and a bulk load does not lose to what it read', async () => {
  await a.run('CREATE TABLE staging (id int, n int)', 'BEGIN', 'SELECT 1');
  await b.run('BEGIN', 'TRUNCATE staging', 'INSERT INTO staging SELECT * FROM stock WHERE id = 2');
  const read = a.run('SELECT id FROM staging');
  await untilBlocked(pool[2]);
  await pool[2].run('UPDATE stock SET n = n + 1');
  await b.run('COMMIT');
  expect(await read).toEqual([{ id: 2 }]);
  await a.run('COMMIT');
});

test.each([
  ['copies a table', 'CREATE TABLE copied AS TABLE seen'],
  ['fills a table from another', 'CREATE TABLE filled (n int); INSERT INTO filled TABLE seen'],
])('a migration that %s does not lose to writers of the source', async (_, sql) => {
  await a.run('BEGIN', sql);
  await b.run('INSERT INTO seen VALUES (0)');
  expect((await a.query('COMMIT')).command).toBe('COMMIT');
});

test('within one request, the level is raised only where its default may have changed', async () => {
  const levelAfter = (sql: string) => a.run(`BEGIN; ${sql}; COMMIT; SHOW transaction_isolation`);
  expect(await levelAfter('SET LOCAL work_mem = 999')).toEqual([{ transaction_isolation: 'read committed' }]);
  expect(await levelAfter('SET default_transaction_isolation = serializable')).toEqual([
    { transaction_isolation: 'serializable' },
  ]);
  await a.run('RESET default_transaction_isolation');
});

test('a wait for an advisory lock is not idle time', async () => {
  await a.run('SELECT pg_advisory_lock(1)');
  const waited = b.run(
    "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '1s'",
    'SELECT pg_advisory_xact_lock(1)',
  );
  await a.run('SELECT pg_sleep(1.5)', 'SELECT pg_advisory_unlock(1)');
  await waited;
  expect((await b.query('COMMIT')).command).toBe('COMMIT');
});

describe('a writer on another replica is still certified against', () => {
  beforeAll(() =>
    a.run(`CREATE TABLE parent (id int PRIMARY KEY, code int UNIQUE DEFERRABLE); CREATE TABLE child (parent int REFERENCES parent);
      INSERT INTO parent VALUES (1, 1), (2, 2), (3, 3)`),
  );

  test.each([
    ['a foreign key', 'DELETE FROM parent WHERE id = 1', 'INSERT INTO child VALUES (1)'],
    ['a deferrable key', 'INSERT INTO parent VALUES (8, 7)', 'INSERT INTO parent VALUES (9, 7)'],
    [
      'a locked row',
      'SELECT FROM parent WHERE id = 2 FOR UPDATE; INSERT INTO seen VALUES (0)',
      'UPDATE parent SET code = 20 WHERE id = 2',
    ],
  ])('by %s', async (_, ours, theirs) => {
    await a.run('BEGIN', ours);
    await (await away()).run(theirs);
    await b.run('UPDATE parent SET code = code + 100 WHERE id = 3');
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
  });
});

test('an update does not pass over a row that a refresh has replaced', async () => {
  await a.run(
    'CREATE TABLE keyless (id int, n int); INSERT INTO keyless VALUES (1, 0)',
    'SELECT pg_advisory_lock(2)',
  );
  const outcome = b
    .query(
      'UPDATE keyless SET n = n + 1 WHERE (SELECT pg_advisory_xact_lock(2 + count(*)) IS NOT NULL FROM keyless WHERE false)',
    )
    .then(
      ({ rowCount }) => rowCount,
      ({ code }) => code,
    );
  await untilBlocked(pool[2]);
  await (await away()).run("SET onecopy.commit = 'applied'", 'UPDATE keyless SET n = n + 10');
  await a.run('SELECT pg_advisory_unlock(2)');
  expect(await outcome).toBe('40001');
});

describe('the home moves', () => {
  /** Increments on every connection while `disturb` runs. Returns the codes of the errors. */
  async function countThrough(disturb: (home: string) => Promise<unknown>): Promise<string[]> {
    await a.run('UPDATE stock SET n = 0');
    const old = await home();
    const errors: string[] = [];
    let [commits, over] = [0, false];
    const workers = pool.map(async (db) => {
      while (!over) {
        await db.run('BEGIN', 'UPDATE stock SET n = n + 1 WHERE id = 1 RETURNING n', 'COMMIT').then(
          () => (commits += 1),
          (error) => db.run('ROLLBACK').then(() => errors.push(error.code)),
        );
      }
    });
    await until(() => commits > 10);
    await disturb(old);
    const then = commits;
    await until(() => commits > then + 20);
    over = true;
    await Promise.all(workers);
    expect(await a.value('SELECT n FROM stock WHERE id = 1')).toBe(commits);
    expect(await a.value('SHOW onecopy.replica')).not.toBe(old);
    return errors;
  }

  test('on a drain, with no error', async () => {
    const old = await home();
    expect(await countThrough((name) => cluster.http('POST', `/v1/replicas/${name}/drain`))).toEqual([]);
    await cluster.http('POST', `/v1/replicas/${old}/resume`);
  });

  test('on a command', async () => {
    const onecopy = (...words: string[]) =>
      new Command(process.execPath, [
        `${PROJECT_ROOT}/dist/cli/main.js`,
        'home',
        ...words,
        '--data',
        cluster.data,
      ]).exited;
    const errors = await countThrough((old) => onecopy(old === 'r1' ? 'r2' : 'r1'));
    expect(errors.filter((code) => code !== '40001')).toEqual([]);
    expect((await onecopy()).stdout).toBe(`DATABASE  HOME\npostgres  ${await home()}\n`);
    expect((await onecopy('r3', '--database', 'other')).stderr).toContain('no database named "other"');
  });

  test('when it dies, and loses no commit', async () => {
    const errors = await countThrough((name) => cluster.killReplica(name));
    expect(errors.filter((code) => code !== '40001')).toEqual([]);
    await cluster.untilServing();
  });
});
