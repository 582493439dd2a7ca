// What an application gets with nothing set or pinned. Replay is off, so that it can hide no loss.
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let home: string;
let a: Connection;
let b: Connection;
let c: Connection;
const LOST = { code: '40001' };

const where = (db: Connection) => db.value<string>('SHOW onecopy.replica');
const open = () => cluster.connect({ settings: { 'onecopy.retry': 'off', deadlock_timeout: '50ms' } });

/** A new connection that has logged in on another replica than the home. */
async function away(): Promise<Connection> {
  for (;;) {
    const db = await open();
    if ((await where(db)) !== home) return db;
  }
}

/** Starts statements that must wait for `a`, and commits `a` once they do. */
async function behindA(...statements: string[]) {
  const waited = b.run(...statements);
  waited.catch(() => {});
  await until(() => c.value('SELECT bool_or(NOT granted) FROM pg_locks'));
  await a.run('COMMIT');
  return waited;
}

beforeAll(async () => {
  cluster = await startCluster({ flags: ['--rebuild=off'] });
  [a, b, c] = await Promise.all([open(), open(), open()]);
  home = await a.value('SHOW onecopy.home');
  await a.run(`CREATE TABLE stock (id int PRIMARY KEY, n int); CREATE TABLE tags (id serial PRIMARY KEY, name text UNIQUE);
    CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE moods (m mood)`);
  await reset();
});
const reset = () =>
  a.run('DELETE FROM stock; DELETE FROM tags; INSERT INTO stock SELECT generate_series(1, 3), 10');
afterEach(async () => {
  await Promise.all([a, b, c].map((db) => db.run('ROLLBACK')));
  await reset();
});
afterAll(async () => {
  await cluster?.expectConverged().finally(() => cluster.stop());
});

describe('a waiter goes on with what the holder wrote', () => {
  test.each([
    ['by key', 'UPDATE stock SET n = n + 1 WHERE id = 1 RETURNING n', [{ n: 6 }]],
    [
      'by a condition that we cannot evaluate',
      'UPDATE stock SET n = 0 WHERE id = 1 AND n % 5 = 0 RETURNING id',
      [{ id: 1 }],
    ],
    ['when the row no longer qualifies', 'DELETE FROM stock WHERE id = 1 AND n >= 10 RETURNING n', []],
    ['in a range', 'SELECT n FROM stock WHERE id < 3 ORDER BY id FOR UPDATE', [{ n: 5 }, { n: 10 }]],
    ['as the first in an order', 'SELECT id, n FROM stock ORDER BY id LIMIT 1 FOR UPDATE', [{ id: 1, n: 5 }]],
    [
      'in an upsert',
      'INSERT INTO stock VALUES (4, 0) ON CONFLICT (id) DO UPDATE SET n = stock.n + 1 RETURNING n',
      [{ n: 8 }],
    ],
    ['when it does nothing', 'INSERT INTO stock VALUES (4, 0) ON CONFLICT DO NOTHING RETURNING n', []],
  ])('%s', async (_, sql, rows) => {
    await a.run('BEGIN', 'UPDATE stock SET n = 5 WHERE id = 1', 'INSERT INTO stock VALUES (4, 7)');
    await b.run('BEGIN', 'TABLE tags', `INSERT INTO tags (name) VALUES ('mine') RETURNING id, now()`);
    expect(await behindA(sql)).toEqual(rows);
    expect((await b.query('COMMIT')).command).toBe('COMMIT');
  });

  test.each([
    [
      'a row has come to qualify',
      'UPDATE stock SET n = 11 - id WHERE id < 3',
      'UPDATE stock SET n = 0 WHERE id = 1 OR n = 9',
    ],
    [
      'its order has changed',
      'UPDATE stock SET n = 99 WHERE id = 1',
      'SELECT id FROM stock ORDER BY n, id LIMIT 1 FOR UPDATE',
    ],
    ...['LIMIT 1', 'LIMIT 2', 'LIMIT 1 OFFSET 1'].map((limit) => [
      `a row has moved past the others, under ${limit}`,
      'UPDATE stock SET n = 99 WHERE id = 1',
      `SELECT id, n FROM stock ORDER BY n, id ${limit} FOR UPDATE`,
    ]),
    [
      'the row was deleted and inserted again',
      'DELETE FROM stock WHERE id = 1; INSERT INTO stock VALUES (1, 10)',
      'UPDATE stock SET n = 0 WHERE id = 1',
    ],
    [
      'such a row was wanted by more than its key',
      'DELETE FROM stock WHERE id = 1; INSERT INTO stock VALUES (1, 10)',
      'SELECT FROM stock WHERE id = 7 OR n = 10 FOR UPDATE',
    ],
  ])('but not when %s', async (_, theirs, ours) => {
    await a.run('BEGIN', 'SELECT FROM stock WHERE id = 1 FOR UPDATE', theirs);
    await expect(behindA('BEGIN', ours)).rejects.toMatchObject(LOST);
  });

  test.each([
    ['DELETE FROM stock WHERE id IN (1, 3) AND n > 0 RETURNING id', [{ id: 1 }, { id: 3 }]],
    ['INSERT INTO stock VALUES (4, 0) ON CONFLICT (id) DO UPDATE SET n = 1 RETURNING n', [{ n: 1 }]],
  ])('and another row may be deleted and inserted again during %s', async (sql, rows) => {
    await a.run('BEGIN', 'SELECT FROM stock WHERE id = 1 FOR UPDATE', 'INSERT INTO stock VALUES (4, 7)');
    await a.run('DELETE FROM stock WHERE id = 2', 'INSERT INTO stock VALUES (2, 10)');
    expect(await behindA('BEGIN', sql)).toEqual(rows);
    expect((await b.query('COMMIT')).command).toBe('COMMIT');
  });

  test('and reads what the holder wrote, however soon after its commit', async () => {
    const pool = await Promise.all(Array.from({ length: 6 }, open));
    const append = [
      'BEGIN',
      'SELECT FROM stock WHERE id = 1 FOR UPDATE',
      'INSERT INTO tags (name) SELECT count(*) FROM tags',
      'COMMIT',
    ];
    await Promise.all(
      pool.map(async (db) => {
        for (let round = 0; round < 25; round += 1) await db.run(...append);
        await db.end();
      }),
    );
    expect(await a.value('SELECT count(*)::int FROM tags')).toBe(150);
  });

  test('and so does DDL, however long it waits', async () => {
    await a.run('CREATE TABLE grown (id int PRIMARY KEY)', 'BEGIN', 'INSERT INTO grown VALUES (1)');
    const altered = b.run('ALTER TABLE grown ADD n int DEFAULT 3');
    await a.run('SELECT pg_sleep(2.3)');
    expect((await a.query('COMMIT')).command).toBe('COMMIT');
    await altered;
    expect(await b.run('TABLE grown')).toEqual([{ id: 1, n: 3 }]);
  });
});

describe('locks exclude', () => {
  test('NOWAIT and lock_timeout fail, and a savepoint recovers', async () => {
    await a.run('BEGIN', 'UPDATE stock SET n = 5 WHERE id = 1', 'LOCK tags');
    await b.run('BEGIN', 'SAVEPOINT s');
    for (const sql of [
      'TABLE stock FOR UPDATE NOWAIT',
      'LOCK tags NOWAIT',
      'SET LOCAL lock_timeout = 20; DELETE FROM stock',
    ]) {
      await expect(b.run(sql)).rejects.toMatchObject({ code: '55P03' });
      await b.run('ROLLBACK TO s');
    }
    await a.run('COMMIT');
    await b.run('UPDATE stock SET n = n + 1 WHERE id = 1', 'COMMIT');
    expect(await a.value('SELECT n FROM stock WHERE id = 1')).toBe(6);
  });

  test.each(['FOR UPDATE', 'FOR SHARE SKIP LOCKED'])(
    'but not those that a cursor %s took in a savepoint that is undone',
    async (clause) => {
      await a.run('BEGIN', `DECLARE held CURSOR FOR SELECT n FROM stock WHERE id = 1 ${clause}`);
      expect(await a.run('SAVEPOINT s', 'FETCH held')).toEqual([{ n: 10 }]);
      await a.run('ROLLBACK TO s');
      await b.run('UPDATE stock SET n = n + 1 WHERE id = 1');
      await expect(a.run('UPDATE stock SET n = 11 WHERE id = 1', 'COMMIT')).rejects.toMatchObject(LOST);
    },
  );

  test('workers hold different jobs, while more are added', async () => {
    const claim = `UPDATE stock SET n = 0 WHERE id = (SELECT id FROM stock WHERE n > 0 LIMIT 1 FOR UPDATE SKIP LOCKED) RETURNING id`;
    const [first, second] = [await a.run('BEGIN', claim), await b.run('BEGIN', claim)];
    expect(first).not.toEqual(second);
    await c.run('INSERT INTO stock VALUES (0, 1)');
    for (const db of [a, b]) expect((await db.query('COMMIT')).command).toBe('COMMIT');
  });

  test('the loser of a key recovers, unless it had seen that the key was free', async () => {
    const insert = (name: string) => `INSERT INTO tags (name) VALUES ('${name}') RETURNING id`;
    const [made] = await a.run('BEGIN', insert('red'));
    await expect(behindA('BEGIN', 'SAVEPOINT s', insert('red'))).rejects.toMatchObject({ code: '23505' });
    expect(await b.run('ROLLBACK TO s', 'SELECT id FROM tags')).toEqual([made]);
    await b.run('UPDATE stock SET n = 0', 'COMMIT');
    await a.run('BEGIN', insert('blue'));
    await expect(
      behindA('BEGIN', `SELECT FROM tags WHERE name = 'blue'`, insert('blue')),
    ).rejects.toMatchObject(LOST);
  });

  test.each([
    ['row locks', 'UPDATE stock SET n = 0 WHERE id = 2'],
    ['a row lock and an advisory lock', 'SELECT pg_advisory_xact_lock(9)'],
    ['a row lock and a table lock', 'LOCK tags'],
  ])('a deadlock of %s has one victim', async (_, second) => {
    const first = 'UPDATE stock SET n = 0 WHERE id = 1';
    await a.run('SET onecopy.retry = on', 'BEGIN', first);
    await b.run('SET onecopy.retry = on', 'BEGIN', second);
    const codes = await Promise.all(
      [a.run(second), b.run(first)].map((run) =>
        run.then(
          () => 'ok',
          ({ code }) => code,
        ),
      ),
    );
    expect(codes.sort()).toEqual(['40P01', 'ok']);
    for (const db of [a, b]) await db.run('ROLLBACK', 'RESET onecopy.retry');
  });

  test('even one whose last attempt lost, and so holds a fence', async () => {
    const bump = 'UPDATE stock SET n = n + 1 WHERE id = 1 RETURNING n';
    const db = await open();
    await db.run('BEGIN', bump, 'SELECT n FROM stock WHERE id = 2', 'SELECT pg_sleep(0.3)');
    await a.run('UPDATE stock SET n = 0 WHERE id = 2');
    await expect(db.run('COMMIT')).rejects.toMatchObject(LOST);
    await a.run('BEGIN', bump);
    const again = db.run('BEGIN', bump);
    await until(() => c.value('SELECT bool_or(NOT granted) FROM pg_locks'));
    expect((await cluster.status()).lanes).toContainEqual(
      expect.objectContaining({ name: 'fence on public.stock' }),
    );
    await a.run('COMMIT');
    expect(await again).toEqual([{ n: 12 }]);
    await db.run('COMMIT');
  });

  test('even a SERIALIZABLE writer, while lockers are about', async () => {
    const strong = await away();
    await a.run('BEGIN', 'SELECT FROM stock WHERE id = 1 FOR UPDATE');
    const take = 'BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM stock WHERE id = 1 FOR UPDATE NOWAIT';
    await until(() =>
      strong.run('ROLLBACK', take).then(
        () => false,
        ({ code }) => code === '55P03',
      ),
    );
    await a.run('COMMIT');
    await strong.run('ROLLBACK');
    const write = 'BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE stock SET n = n + 1 WHERE id = 3; COMMIT';
    await until(async () => (await strong.run(write)) && (await where(strong)) !== home);
    await strong.run(write);
    expect(await where(strong)).not.toBe(home);
  });
});

describe('a block changes over at its first write', () => {
  const WAITING_UPDATE = 'UPDATE stock SET n = n + 1 WHERE id = 1 RETURNING n';

  test('with its settings and savepoints', async () => {
    await a.run('BEGIN', WAITING_UPDATE);
    await b.run(
      'BEGIN',
      `SET LOCAL work_mem = '9MB'`,
      'SAVEPOINT s',
      `SET application_name = 'inner'`,
      'TABLE tags',
    );
    await b.query(`SELECT set_config('app.user', $1, true)`, ['ann']);
    expect(await behindA(WAITING_UPDATE)).toEqual([{ n: 12 }]);
    const settings = `SELECT concat_ws(',', current_setting('work_mem'), current_setting('application_name'), current_setting('app.user'))`;
    expect(await b.value(settings)).toBe('9MB,inner,ann');
    await b.run('ROLLBACK TO s');
    expect(await b.value(settings)).toBe('9MB,,');
  });

  test('unless it would lose its time or a cursor', async () => {
    const [began] = await b.run('BEGIN', 'SELECT now()::text');
    expect(await b.run(WAITING_UPDATE, 'SELECT now()::text')).toEqual([began]);
    await b.run(
      'COMMIT',
      'BEGIN',
      'DECLARE ids CURSOR FOR SELECT id FROM stock ORDER BY id',
      'FETCH ids',
      WAITING_UPDATE,
    );
    expect(await b.run('FETCH ids')).toEqual([{ id: 2 }]);
  });

  test.each([
    `(at timestamptz DEFAULT now()) RETURNS text LANGUAGE sql AS 'SELECT at::text'`,
    '() RETURNS text STABLE RETURN CURRENT_TIMESTAMP::text',
  ])('or a time that it had from clock%s', async (definition) => {
    await b.run(`CREATE FUNCTION clock${definition}`);
    const began = await b.run('BEGIN', 'SELECT clock() AS now');
    expect(await b.run(WAITING_UPDATE, 'SELECT now()::text')).toEqual(began);
    await b.run('COMMIT', 'DROP FUNCTION clock');
  });

  test.each([
    ['a row', 'SELECT n FROM stock WHERE id = 2'],
    ['a large result', `SELECT n, repeat('x', 1000) FROM stock, generate_series(1, 3000) WHERE id = 2`],
  ])('and is never shown %s that does not fit its earlier reads', async (_, sql) => {
    await b.run('BEGIN', 'SELECT n FROM stock WHERE id = 1', `INSERT INTO tags (name) VALUES ('x')`);
    await a.run('UPDATE stock SET n = n + 1 WHERE id = 2');
    expect((await b.run(sql))[0]).toMatchObject({ n: 11 });
    await b.run(
      'ROLLBACK',
      'BEGIN',
      'SELECT n FROM stock WHERE id = 1',
      `INSERT INTO tags (name) VALUES ('x')`,
    );
    await a.run('UPDATE stock SET n = n + 1 WHERE id < 3');
    let rows = 0;
    const count = () => (rows += 1);
    b.connection.on('dataRow', count);
    await expect(b.run(sql)).rejects.toMatchObject(LOST);
    b.connection.off('dataRow', count);
    expect(rows).toBe(0);
  });
});

test('a join through its own rows is not shown beside a newer state, under extended certification', async () => {
  await cluster.http('PUT', '/v1/certdb/extended', { tables: ['stock', 'tags'] });
  await until(async () => {
    const { extended } = (await cluster.http<{ extended: { state: string }[] }>('GET', '/v1/certdb')).body;
    return extended.length === 2 && extended.every(({ state }) => state === 'ready');
  });
  await b.run('BEGIN', `INSERT INTO tags VALUES (1, 'x')`, 'SELECT n FROM stock JOIN tags USING (id)');
  await a.run('UPDATE stock SET n = 0');
  await expect(b.run('SELECT n FROM stock WHERE id = 2')).rejects.toMatchObject(LOST);
  await cluster.http('PUT', '/v1/certdb/extended', { tables: [] });
});

test('a loss in the middle of ROLLBACK TO is reported, and COMMIT does not hide it', async () => {
  const pinned = (replica: string) => cluster.connect({ replica, settings: { 'onecopy.retry': 'off' } });
  const [loser, winner, server] = await Promise.all([pinned('r2'), pinned('r3'), cluster.direct('r2')]);
  await loser.run('BEGIN', 'UPDATE stock SET n = 1 WHERE id = 1', 'SAVEPOINT s');
  await expect(loser.run('SELECT 1 / 0')).rejects.toMatchObject({ code: '22012' });
  const pid = await server.value<number>(`SELECT pid FROM pg_stat_activity WHERE state LIKE '%(aborted)'`);
  process.kill(pid, 'SIGSTOP');
  const outcome = loser.run('ROLLBACK TO s', 'COMMIT').catch((error: unknown) => error);
  try {
    await winner.run('UPDATE stock SET n = 2 WHERE id = 1');
    await until(() => server.value('SELECT bool_or(NOT granted) FROM pg_locks'));
  } finally {
    process.kill(pid, 'SIGCONT');
  }
  expect(await outcome).toMatchObject(LOST);
  await Promise.all([loser, winner, server].map((db) => db.end()));
});

test('unrelated DDL leaves alone a writer that has run unseen code', async () => {
  await a.run(
    `CREATE FUNCTION restock() RETURNS void LANGUAGE sql AS 'UPDATE stock SET n = n + 1 WHERE id = 1'`,
  );
  await a.run('BEGIN', 'SELECT restock()', 'SELECT count(*) FROM pg_class');
  await b.run(
    'CREATE TABLE other (id serial PRIMARY KEY); CREATE INDEX ON other (id); ALTER TABLE other ADD n int',
    `CREATE OR REPLACE FUNCTION fresh() RETURNS int RETURN 1; CREATE OR REPLACE VIEW others AS TABLE other`,
    `CREATE TYPE size AS ENUM ('small'); CREATE SCHEMA more; CREATE ROLE clerk; GRANT SELECT ON other TO clerk`,
    'DROP TABLE other CASCADE',
  );
  await a.run('SELECT restock()');
  expect((await a.query('COMMIT')).command).toBe('COMMIT');
});

describe('two migrations at once', () => {
  test.each([
    [
      'on other tables both commit',
      'CREATE TABLE one (id serial PRIMARY KEY)',
      'CREATE TABLE two (id serial PRIMARY KEY)',
      'COMMIT',
    ],
    [
      'lose if one could change what the other means',
      'CREATE TABLE three (); GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC',
      'CREATE TABLE four ()',
      '40001',
    ],
    [
      'lose if one makes what the other looked for',
      'CREATE TABLE five (); DROP TABLE IF EXISTS six',
      'CREATE TABLE six ()',
      '40001',
    ],
  ])('%s', async (_, ours, theirs, outcome) => {
    await a.run('BEGIN', ours);
    await b.run(theirs);
    expect(
      await a.query('COMMIT').then(
        ({ command }) => command,
        ({ code }) => code,
      ),
    ).toBe(outcome);
  });
});

describe('reads spread', () => {
  test('a connection goes home to write, returns to read, and keeps its currval', async () => {
    const db = await away();
    const origin = await where(db);
    await db.run('TABLE stock', 'BEGIN READ ONLY', 'TABLE stock', 'COMMIT');
    expect(await where(db)).toBe(origin);
    const id = await db.value(`INSERT INTO tags (name) VALUES ('x') RETURNING id`);
    expect(await where(db)).toBe(home);
    for (let read = 0; read < 9; read += 1) expect(await db.value('SELECT id FROM tags')).toBe(id);
    expect(await where(db)).toBe(origin);
    expect(await db.value('SELECT lastval()::int')).toBe(id);
  });

  test.each([
    'SELECT xmin FROM stock',
    'SELECT txid_current_snapshot()',
    'TABLE moods',
    `SELECT oid FROM pg_type WHERE typname = 'mood'`,
    'CREATE TEMP TABLE scratch ()',
    'LISTEN news',
    'BEGIN; SELECT id FROM stock WHERE n < 0',
  ])('%s runs at home', async (sql) => {
    const db = await away();
    await db.run(sql);
    expect(await where(db)).toBe(home);
    await db.end();
  });

  test('a kind of block that has only read runs anywhere, and moves home if it writes after all', async () => {
    const read = 'SELECT n FROM stock WHERE id = 3 AND n > 0';
    const db = await away();
    await until(async () => (await db.run('BEGIN', read, 'COMMIT')) && (await where(db)) !== home);
    await until(async () => (await db.run('ROLLBACK', 'BEGIN', read)) && (await where(db)) !== home);
    await a.run('BEGIN', 'UPDATE stock SET n = 0 WHERE id = 1');
    const waited = db.run('UPDATE stock SET n = n + 1 WHERE id = 1 RETURNING n');
    await until(() => c.value('SELECT bool_or(NOT granted) FROM pg_locks'));
    await a.run('COMMIT');
    expect(await waited).toEqual([{ n: 1 }]);
    await db.run('COMMIT');
    expect((await cluster.status()).totals.replays).toBe(0);
  });
});
