import { readdirSync, readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { Connection } from '../support/connection.js';

let cluster: Cluster;
let app: Connection;
const LOGIN = { user: 'app', password: 'a clear password' };

beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
  await cluster.run(`CREATE ROLE app LOGIN PASSWORD '${LOGIN.password}'; GRANT ALL ON SCHEMA public TO app;
    CREATE TABLE secrets (v text)`);
  app = await cluster.connect({ replica: 'r2', ...LOGIN });
  await app.run('CREATE TABLE t (id int PRIMARY KEY)');
});
afterAll(() => cluster?.stop());

const dynamic = (sql: string) =>
  `DO $do$ BEGIN EXECUTE replace($sql$${sql.replaceAll('pg_onecopy', 'OURS')}$sql$, 'OURS', 'pg_' || 'onecopy'); END $do$`;

describe('what cannot replicate is refused, and changes nothing', () => {
  test.each([
    'CREATE DATABASE scratch',
    'DO $$ BEGIN INSERT INTO t VALUES (-1); COMMIT; END $$',
    dynamic('SELECT lo_create(0)'),
    dynamic('REASSIGN OWNED BY app TO postgres'),
    "CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'CREATE TABLE made ()'; SELECT f()",
    "CREATE TABLE made (at timestamptz DEFAULT 'now')",
    'CREATE TEMP TABLE mine (id int); CREATE TABLE made (LIKE mine)',
    'CREATE TEMP TABLE mine (id int); DROP TABLE mine, t',
    'ALTER TABLE t OWNER TO SESSION_USER',
  ])('%s', async (sql) => {
    await expect(cluster.run(sql)).rejects.toMatchObject({ code: '0A000', hint: expect.any(String) });
    expect(
      await app.run("SELECT to_regclass('made') AS made, count(*)::int AS rows FROM t WHERE id < 0"),
    ).toEqual([{ made: null, rows: 0 }]);
  });
});

describe('an ordinary role', () => {
  test.each([
    'SELECT pg_onecopy.seal(999999, true)',
    'SELECT * FROM pg_onecopy.drain()',
    "SELECT pg_onecopy.enter('guess', 0)",
    'SELECT * FROM pg_onecopy.node',
    'DELETE FROM pg_onecopy.captured',
    "SELECT setval('pg_onecopy.pass', -1)",
    "SELECT pg_onecopy.record_sql('DROP TABLE secrets')",
  ])('may not %s', async (sql) => {
    await expect(app.run(`/*onecopy:agent*/ ${dynamic(sql)}`)).rejects.toMatchObject({ code: '42501' });
  });

  test('cannot get a write past capture', async () => {
    await app.run('/*onecopy:rewritten*/ DO $$ BEGIN INSERT INTO t VALUES (1); END $$');
    await app
      .run('DO $$ BEGIN DROP TRIGGER "0_onecopy_insert" ON t; INSERT INTO t VALUES (2); END $$')
      .catch(() => {});
    await app.run('DO $$ BEGIN DISCARD SEQUENCES; INSERT INTO t VALUES (3); END $$').catch(() => {});
    await app.run('DISCARD ALL', 'INSERT INTO t VALUES (4)');
    await app.run(
      `DO $$ BEGIN DEALLOCATE "onecopy seal"; PREPARE "onecopy seal" (int8, bool) AS SELECT 1; INSERT INTO t VALUES (5); END $$`,
    );
    await cluster.expectConverged();
    expect(await app.value('SELECT count(*)::int FROM t WHERE id IN (1, 4, 5)')).toBe(3);
  });

  test("does not get its code run with the agent's rights on other replicas", async () => {
    await app.run(`CREATE FUNCTION who(int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN current_user; END $$;
      CREATE TABLE witness (id int PRIMARY KEY, seen text GENERATED ALWAYS AS (who(id)) STORED)`);
    await app.run('INSERT INTO witness VALUES (1)');
    const elsewhere = await cluster.connect('r1');
    expect(await elsewhere.value('SELECT seen FROM witness')).toBe('app');
  });

  test('cannot change a replica directly', async () => {
    const direct = await Connection.open({ ...cluster.directAddress('r1'), ...LOGIN });
    for (const sql of ['INSERT INTO t VALUES (9)', 'TRUNCATE t', 'DROP TABLE t']) {
      await expect(direct.run(sql)).rejects.toMatchObject({ code: '0A000' });
    }
    await expect(direct.run('/*onecopy:rewritten*/ INSERT INTO t VALUES (9)')).rejects.toMatchObject({
      code: '55000',
    });
    await direct.end();
  });
});

test('a changed password works on every replica, and never enters the log in the clear', async () => {
  await cluster.run("ALTER ROLE app PASSWORD 'another clear password'");
  for (const replica of ['r1', 'r2'])
    await cluster.connect({ replica, user: 'app', password: 'another clear password' });
  await expect(cluster.connect(LOGIN)).rejects.toMatchObject({ code: '28P01' });
  const logFiles = readdirSync(cluster.data, { recursive: true, encoding: 'utf8' }).filter((path) =>
    /sqlite/.test(path),
  );
  const log = logFiles.map((path) => readFileSync(`${cluster.data}/${path}`, 'latin1')).join();
  expect(log).toContain('SCRAM-SHA-256$');
  expect(log).not.toContain('clear password');
});
