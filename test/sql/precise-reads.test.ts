// Lookups by an expression, and triggers that work by key. Replay is off, so that it can hide no loss.
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';

let cluster: Cluster;
let pool: Connection[];
const pairs: Record<string, Connection[]> = {};
const LOST = { code: '40001' };

const trigger = (name: string, body: string) =>
  `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body} RETURN NEW; END $$;`;

const SCHEMA = `CREATE TABLE users (email text, data jsonb); CREATE INDEX ON users (lower(email));
  CREATE TABLE forum (id int PRIMARY KEY, replies int);
  CREATE TABLE topic (id int PRIMARY KEY, replies int, touched timestamptz);
  CREATE TABLE post (id serial PRIMARY KEY, topic int REFERENCES topic DEFERRABLE INITIALLY DEFERRED);
  CREATE TABLE shift (doctor text PRIMARY KEY, ward int, present bool);
  INSERT INTO topic SELECT generate_series(1, 2), 0;
  ${trigger('count_reply', 'UPDATE topic SET replies = replies + 1 WHERE id = NEW.topic;')}
  CREATE TRIGGER count_reply AFTER INSERT ON post FOR EACH ROW EXECUTE FUNCTION count_reply();
  ${trigger('touch', 'NEW.touched := now();')}
  CREATE TRIGGER touch BEFORE UPDATE ON topic FOR EACH ROW EXECUTE FUNCTION touch();
  ${trigger('roll_up', 'INSERT INTO forum VALUES (NEW.id, 1) ON CONFLICT (id) DO UPDATE SET replies = forum.replies + 1;')}
  CREATE TRIGGER roll_up AFTER UPDATE ON topic FOR EACH ROW EXECUTE FUNCTION roll_up();
  ${trigger('keep_one', "IF NOT EXISTS (SELECT FROM shift WHERE ward = NEW.ward AND present) THEN RAISE 'empty'; END IF;")}
  CREATE TRIGGER keep_one AFTER UPDATE ON shift FOR EACH ROW EXECUTE FUNCTION keep_one()`;

beforeAll(async () => {
  cluster = await startCluster({ flags: ['--rebuild=off'] });
  const open = (replica?: string) => cluster.connect({ replica, settings: { 'onecopy.retry': 'off' } });
  pool = await Promise.all(Array.from({ length: 8 }, () => open()));
  pairs['at home'] = pool.slice(0, 2);
  pairs['on two replicas'] = [await open('r1'), await open('r2')];
  await cluster.run(SCHEMA);
});
afterAll(async () => {
  await cluster?.expectConverged().finally(() => cluster.stop());
});

describe.each(['at home', 'on two replicas'])('%s', (where) => {
  /** Runs two blocks side by side, and commits the first and then the second. */
  async function race(first: readonly string[], second: readonly string[]): Promise<void> {
    const [a, b] = pairs[where] as [Connection, Connection];
    await a.run('BEGIN', ...first);
    await b.run('BEGIN', ...second);
    await a.run('COMMIT');
    await b.run('COMMIT');
  }
  const signUp = (email: string) => [
    `SELECT FROM users WHERE lower(email) = lower('${email}')`,
    `INSERT INTO users VALUES ('${email}')`,
  ];
  const staff = () =>
    cluster.run(
      `DELETE FROM shift; INSERT INTO shift VALUES ('a', 1, true), ('b', 1, true), ('c', 2, true), ('d', 2, true)`,
    );
  const leave = (doctor: string) => `UPDATE shift SET present = false WHERE doctor = '${doctor}'`;

  afterEach(async () => {
    for (const db of pairs[where] ?? []) await db.run('ROLLBACK');
    await cluster.run('DELETE FROM users');
  });

  test('sign-ups conflict only over one address', async () => {
    await race(signUp('ann@x.org'), signUp('bob@x.org'));
    await race(signUp('Юля@x.org'), signUp('Оля@x.org'));
    await expect(race(signUp('Cy@x.org'), signUp('cY@X.ORG'))).rejects.toMatchObject(LOST);
    await expect(race(signUp('Éva@x.org'), signUp('éva@x.org'))).rejects.toMatchObject(LOST);
  });

  test('so do those by a field of JSON, unless the document is too long to examine', async () => {
    const claim = (key: string, padding = 0) => [
      `SELECT FROM users WHERE data ->> 'key' = '${key}'`,
      `INSERT INTO users (data) VALUES ('{"key": ${key}, "rest": "${'x'.repeat(padding)}"}')`,
    ];
    await race(claim('1'), claim('2'));
    await expect(race(claim('3.0'), claim('3.0'))).rejects.toMatchObject(LOST);
    await expect(race(claim('4', 9000), claim('4'))).rejects.toMatchObject(LOST);
  });

  test('a document that lacks the field meets the fallback', async () => {
    const first = [
      `SELECT FROM users WHERE coalesce(data ->> 'state', 'new') = 'new'`,
      `INSERT INTO users (data) VALUES ('{}')`,
    ];
    await expect(race(first, first)).rejects.toMatchObject(LOST);
  });

  test('replies to different topics both commit', async () => {
    await race(['INSERT INTO post (topic) VALUES (1)'], ['INSERT INTO post (topic) VALUES (2)']);
  });

  test('a write skew through a trigger is refused, and only within one ward', async () => {
    await staff();
    await race([leave('a')], [leave('c')]);
    await staff();
    await expect(race([leave('a')], [leave('b')])).rejects.toMatchObject(LOST);
  });

  test('what a trigger saw still counts after its statement is undone, or has failed', async () => {
    const write = 'INSERT INTO users DEFAULT VALUES';
    await staff();
    await expect(
      race([leave('a')], ['SAVEPOINT s', leave('b'), 'ROLLBACK TO s', write]),
    ).rejects.toMatchObject(LOST);

    const [a, b] = pairs[where] as [Connection, Connection];
    await b.run('BEGIN', write, 'SAVEPOINT s');
    await expect(b.run(leave('b'))).rejects.toMatchObject({ code: 'P0001' });
    await b.run('ROLLBACK TO s');
    await a.run("INSERT INTO shift VALUES ('e', 1, true)");
    await expect(b.run('COMMIT')).rejects.toMatchObject(LOST);
  });

  test('so does what it saw for the last of too many rows to follow', async () => {
    await staff();
    await cluster.run(
      "INSERT INTO shift SELECT n, 2, true FROM generate_series(1, 1001) n; DELETE FROM shift WHERE doctor = 'b'",
      "INSERT INTO shift VALUES ('b', 1, true)",
    );
    const many = "UPDATE shift SET present = false WHERE doctor NOT IN ('a', 'c')";
    await expect(race([leave('a')], [many])).rejects.toMatchObject(LOST);
  });
});

test('writers of one counter wait for each other, and none fails', async () => {
  const counts =
    'SELECT ARRAY[(SELECT replies FROM topic WHERE id = 1), (SELECT replies FROM forum WHERE id = 1), count(*)::int] FROM post WHERE topic = 1';
  await Promise.all(
    pool.map(async (db) => {
      for (let round = 0; round < 10; round += 1)
        await db.run('BEGIN', 'INSERT INTO post (topic) VALUES (1) RETURNING id', 'COMMIT');
    }),
  );
  const [topic, forum, posts = 0] = (await pool[0]?.value<number[]>(counts)) ?? [];
  expect(posts).toBeGreaterThanOrEqual(80);
  expect([topic, forum]).toEqual([posts, posts]);
});

test('a function that has been replaced is read anew', async () => {
  const [a, b] = pairs['on two replicas'] as [Connection, Connection];
  const post = { name: 'post', text: 'INSERT INTO post (topic) VALUES (1)' };
  await a.query(post);
  await b.run(trigger('count_reply', 'PERFORM replies FROM topic WHERE id = NEW.topic + 1;'));
  await a.run('BEGIN');
  await a.query(post);
  await b.run('UPDATE topic SET replies = 0 WHERE id = 2');
  await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
});
