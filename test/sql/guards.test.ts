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
    'CREATE DATABASE scratch OID 20000',
    'CREATE EVENT TRIGGER hello ON login EXECUTE FUNCTION f()',
    dynamic('SELECT onecopy_lo_create(0)'),
    dynamic('REASSIGN OWNED BY app TO postgres'),
    "CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'CREATE TABLE made ()'; SELECT f()",
    "CREATE TABLE made (at timestamptz DEFAULT 'now')",
    'CREATE TEMP TABLE mine (id serial); CREATE TABLE made (LIKE mine INCLUDING DEFAULTS)',
    'CREATE TEMP TABLE mine (id int); DROP TABLE mine, t',
    'CREATE TEMP TABLE mine (id int); GRANT SELECT ON t, mine TO app',
    'ALTER TABLE t OWNER TO SESSION_USER',
    "CREATE FUNCTION pg_temp.f(int) RETURNS int LANGUAGE sql AS 'SELECT $1'; ALTER TABLE t ALTER id TYPE bigint USING pg_temp.f(id)",
    'CREATE TEMP TABLE mine (id int); CREATE TABLE made (row mine)',
    "CREATE TYPE e AS ENUM ('a'); CREATE TABLE made (k e) PARTITION BY HASH (k)",
    "CREATE FUNCTION f() RETURNS oid LANGUAGE sql AS 'SELECT onecopy_lo_create(0)'; CREATE TABLE made AS SELECT f()",
  ])('%s', async (sql) => {
    await expect(cluster.run(sql)).rejects.toMatchObject({ code: '0A000', hint: expect.any(String) });
    expect(
      await app.run("SELECT to_regclass('made') AS made, count(*)::int AS rows FROM t WHERE id < 0"),
    ).toEqual([{ made: null, rows: 0 }]);
  });
});

describe('an ordinary role', () => {
  test.each([
    'SELECT pg_onecopy.seal(999999)',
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
    await app.run('DO $$ BEGIN DROP TRIGGER "0_onecopy_insert" ON t; INSERT INTO t VALUES (2); END $$');
    await expect(
      app.run('DO $$ BEGIN DISCARD SEQUENCES; INSERT INTO t VALUES (3); END $$'),
    ).rejects.toMatchObject({ code: '0A000' });
    await app.run(
      'INSERT INTO t VALUES (3)',
      'BEGIN READ ONLY',
      'DISCARD SEQUENCES',
      'COMMIT',
      'DELETE FROM t WHERE id = 3',
    );
    await app.run('DISCARD ALL', 'INSERT INTO t VALUES (4)');
    await app.run(
      `DO $$ BEGIN DEALLOCATE "onecopy seal"; PREPARE "onecopy seal" (int8) AS SELECT 1; INSERT INTO t VALUES (5); END $$`,
    );
    await cluster.expectConverged();
    expect(await app.value('SELECT count(*)::int FROM t WHERE id IN (1, 2, 4, 5)')).toBe(4);
  });

  test("does not get its code run with the agent's rights on other replicas", async () => {
    await app.run(`CREATE FUNCTION who(int) RETURNS text LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN RETURN current_user; END $$;
      CREATE TABLE witness (id int PRIMARY KEY); CREATE INDEX ON witness (who(id))`);
    await app.run('INSERT INTO witness VALUES (1)');
    const elsewhere = await cluster.connect({ replica: 'r1', settings: { enable_seqscan: 'off' } });
    expect(await elsewhere.run("SELECT id FROM witness WHERE who(id) = 'app'")).toEqual([{ id: 1 }]);
  });

  test("cannot use the agent's name for a statement", async () => {
    await expect(app.query({ name: 'onecopy seal', text: 'SELECT 1' })).rejects.toMatchObject({
      code: '42P05',
    });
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

test("a temporary object that stands in the way of another replica's DDL costs only its connection", async () => {
  await cluster.run('CREATE TABLE staged (id serial)');
  const holder = await cluster.connect('r2');
  await holder.run('CREATE TEMP TABLE staging (LIKE staged INCLUDING DEFAULTS)');
  await cluster.run("SET onecopy.replica = 'r1'", 'DROP TABLE staged');
  await cluster.expectConverged();
  await expect(holder.run('SELECT 1')).rejects.toThrow();
});

test('the cluster starts again with a publication of all tables and an event trigger that writes', async () => {
  await cluster.run(`CREATE PUBLICATION everything FOR ALL TABLES; CREATE TABLE ddl_log (tag text);
    CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO public.ddl_log VALUES (TG_TAG); END $$;
    CREATE EVENT TRIGGER log_ddl ON ddl_command_end EXECUTE FUNCTION log_ddl(); ALTER EVENT TRIGGER log_ddl ENABLE ALWAYS`);
  await cluster.restart();
  expect(await cluster.run('CREATE TABLE after ()', 'SELECT tag FROM ddl_log')).toEqual([
    { tag: 'CREATE TABLE' },
  ]);
  await cluster.expectConverged();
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
