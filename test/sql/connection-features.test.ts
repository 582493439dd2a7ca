import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster();
});
afterAll(() => cluster?.stop());

const onEach = () => Promise.all(['r1', 'r2', 'r3'].map((replica) => cluster.connect(replica)));

function payloadsOf(db: Connection): string[] {
  const payloads: string[] = [];
  db.on('notification', ({ payload }) => payloads.push(payload ?? ''));
  return payloads;
}

describe('LISTEN and NOTIFY', () => {
  test('every replica hears each commit once, in order, and never an abort', async () => {
    const listeners = await onEach();
    const heard = listeners.map(payloadsOf);
    for (const db of listeners) await db.run('LISTEN "Né ws"');
    const sender = await cluster.connect('r2');
    await sender.run(`CREATE TABLE posts (body text);
      CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_notify('Né ws', NEW.body); RETURN NULL; END $$;
      CREATE TRIGGER tell AFTER INSERT ON posts FOR EACH ROW EXECUTE FUNCTION tell()`);
    await sender.run('BEGIN', `NOTIFY "Né ws", 'aborted'`, 'ROLLBACK');
    await sender.run(
      `NOTIFY "Né ws", 'it''s'`,
      `NOTIFY "Né ws", 'it''s'`,
      "INSERT INTO posts VALUES ('last')",
    );
    await until(() => heard.every((payloads) => payloads.includes('last')));
    for (const payloads of heard) expect(payloads).toEqual(["it's", "it's", 'last']);
  });

  test('the commit is visible to whoever is told of it', async () => {
    const listener = await cluster.connect({
      replica: 'r1',
      settings: { 'onecopy.consistency': 'eventual' },
    });
    const heard = payloadsOf(listener);
    await listener.run('LISTEN jobs');
    await cluster.run(
      "SET onecopy.replica = 'r3'",
      'CREATE TABLE jobs (id int)',
      'INSERT INTO jobs VALUES (1); NOTIFY jobs',
    );
    await until(() => heard.length > 0);
    expect(await listener.value('SELECT count(*)::int FROM jobs')).toBe(1);
  });
});

describe('advisory locks', () => {
  test('exclude across replicas, count as in PostgreSQL, and are freed on disconnect', async () => {
    const [a, b, c] = await onEach();
    await a.run('SELECT pg_advisory_lock(-7)', 'SELECT pg_advisory_lock(-7)');
    expect(await b.value('SELECT pg_try_advisory_lock($1)', [-7])).toBe(false);
    expect(await b.value('SELECT pg_try_advisory_lock(-1, -7)')).toBe(true);
    await a.run('SELECT pg_advisory_unlock(-7)');
    await expect(c.run("SET lock_timeout = '50ms'", 'SELECT pg_advisory_lock(-7)')).rejects.toMatchObject({
      code: '55P03',
    });
    const waiting = b.run('SELECT pg_advisory_lock(-7)');
    await a.end();
    await waiting;
    await b.run('DISCARD ALL');
    expect(await c.value('SELECT pg_try_advisory_lock(-7)')).toBe(true);
  });

  test('a lock that was just freed can be had at once', async () => {
    const [a, b] = await onEach();
    await a.run('SELECT pg_advisory_lock(8)');
    expect(await b.value('SELECT pg_try_advisory_lock(8)')).toBe(false);
    await a.run('SELECT pg_advisory_unlock(8)');
    expect(await b.value('SELECT pg_try_advisory_lock(8)')).toBe(true);
  });

  test('shared locks exclude only exclusive ones', async () => {
    const [a, b, c] = await onEach();
    await a.run('SELECT pg_advisory_lock_shared(9)');
    expect(await b.value('SELECT pg_try_advisory_lock_shared(9)')).toBe(true);
    expect(await c.value('SELECT pg_try_advisory_xact_lock(9)')).toBe(false);
  });

  test('a transaction that waited for a lock sees what its last holder wrote', async () => {
    await cluster.run('CREATE TABLE tally (n int); INSERT INTO tally VALUES (0)');
    const settings = { 'onecopy.retry': 'off' };
    await Promise.all(
      ['r1', 'r2', 'r3'].map(async (replica) => {
        const db = await cluster.connect({ replica, settings });
        for (let round = 0; round < 15; round += 1) {
          await db.run('BEGIN');
          await db.query('SELECT pg_advisory_xact_lock(hashtext($1))', ['tally']);
          await db.run(
            `UPDATE tally SET n = ${(await db.value<number>('SELECT n FROM tally')) + 1}`,
            'COMMIT',
          );
        }
      }),
    );
    expect(await cluster.run('SELECT n FROM tally')).toEqual([{ n: 45 }]);
  });

  test('a lock taken inside a function, or for each row, excludes too', async () => {
    const [a, b, c] = await onEach();
    await a.run(
      'CREATE FUNCTION grab() RETURNS bool LANGUAGE plpgsql AS $$ BEGIN RETURN pg_try_advisory_lock(21); END $$',
    );
    expect(await a.value('SELECT grab()')).toBe(true);
    expect(await b.value('SELECT grab()')).toBe(false);
    expect(await c.run('SELECT g FROM generate_series(20, 22) g WHERE pg_try_advisory_lock(g)')).toEqual([
      { g: 20 },
      { g: 22 },
    ]);
    await c.run('SELECT pg_advisory_unlock(20)');
    expect(await b.value('SELECT pg_try_advisory_lock(20)')).toBe(true);
  });
});

describe('settings', () => {
  test.each([
    ["SET onecopy.consistency = 'soon'", '22023'],
    ["SET onecopy.replica = 'r9'", '22023'],
    ['SET onecopy.version = 99999999', '22023'],
    ['SET onecopy.retries = 3', '42704'],
  ])('%s is refused', async (sql, code) => {
    await expect(cluster.run(sql)).rejects.toMatchObject({ code });
  });

  test('are transactional, and RESET ALL returns to the options of the connection', async () => {
    const db = await cluster.connect({ settings: { 'onecopy.consistency': 'session' } });
    await db.run('BEGIN', 'SET onecopy.consistency = eventual', 'ROLLBACK');
    expect(await db.value('SHOW onecopy.consistency')).toBe('session');
    await db.run("SELECT set_config('onecopy.retry', 'off', false)", 'SET onecopy.consistency = strong');
    expect(await db.value('SHOW onecopy.retry')).toBe('off');
    await db.run('RESET ALL');
    expect([await db.value('SHOW onecopy.consistency'), await db.value('SHOW onecopy.retry')]).toEqual([
      'session',
      'on',
    ]);
  });

  test('those made with set_config move with the connection, and local ones do not', async () => {
    const db = await cluster.connect('r1');
    await db.run('BEGIN');
    await db.query("SELECT set_config($1, 'kept', false), set_config('app.brief', 'gone', true)", [
      'app.tenant',
    ]);
    await db.run('SET LOCAL ROLE pg_monitor', 'COMMIT', "SET onecopy.replica = 'r2'");
    expect(
      await db.run(
        "SELECT current_setting('app.tenant') AS tenant, current_setting('app.brief', true) AS brief, current_user",
      ),
    ).toEqual([{ tenant: 'kept', brief: null, current_user: 'postgres' }]);
  });

  test('a connection with a temporary table cannot be pinned elsewhere', async () => {
    const db = await cluster.connect('r1');
    await db.run('CREATE TEMP TABLE mine (id int)');
    await expect(db.run("SET onecopy.replica = 'r2'")).rejects.toMatchObject({ code: '0A000' });
    await db.run('DROP TABLE mine', "SET onecopy.replica = 'r2'");
    expect(await db.value('SHOW onecopy.replica')).toBe('r2');
  });
});
