import { execFile } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { serverWithPgDump } from '../replica-copy/pg-dump.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';

const bin = serverWithPgDump() ?? '';

function run(program: string, args: string[], input = '', env = process.env): Promise<string> {
  return new Promise((resolve, reject) => {
    const child = execFile(join(bin, program), args, { env }, (error, stdout) =>
      error ? reject(error) : resolve(stdout),
    );
    child.stdin?.end(input);
  });
}

const dump = async (url: string) => (await run('pg_dump', [url])).replace(/^\\(un)?restrict .*$/gm, '');
// It does not hand the password in a URL on to pg_dump.
const dumpAll = (url: string) =>
  run('pg_dumpall', ['--dbname', url], '', { ...process.env, PGPASSWORD: new URL(url).password });
const restore = (url: string, sql: string) => run('psql', ['-qX', '-v', 'ON_ERROR_STOP=1', url], sql);

const DATABASE = `
  CREATE EXTENSION citext; CREATE SCHEMA shop;
  CREATE TYPE shop.state AS ENUM ('open', 'paid'); CREATE DOMAIN shop.cents AS int CHECK (VALUE >= 0);
  CREATE TABLE shop.customers (id serial PRIMARY KEY, email citext UNIQUE, seen timestamptz);
  CREATE TABLE shop.orders (id bigint GENERATED ALWAYS AS IDENTITY (INCREMENT 5), customer int REFERENCES shop.customers,
    state shop.state, total shop.cents, day date, PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
  CREATE TABLE shop.orders_old PARTITION OF shop.orders DEFAULT;
  CREATE INDEX ON shop.orders (customer) WHERE state = 'open';
  CREATE FUNCTION shop.touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.seen := now(); RETURN NEW; END $$;
  CREATE TRIGGER touch BEFORE UPDATE ON shop.customers FOR EACH ROW EXECUTE FUNCTION shop.touch();
  INSERT INTO shop.customers (email) SELECT 'C' || g || E'\\t@example.org' FROM generate_series(1, 30) g;
  INSERT INTO shop.orders (customer, state, total, day) SELECT id, 'open', id, '2020-01-01' FROM shop.customers;
  CREATE VIEW shop.open AS SELECT * FROM shop.orders WHERE state = 'open';
  CREATE MATERIALIZED VIEW shop.totals AS SELECT customer, sum(total) FROM shop.orders GROUP BY 1;
  ALTER TABLE shop.orders ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON shop.orders USING (true);
  COMMENT ON TABLE shop.orders IS 'it''s; here'; GRANT SELECT ON ALL TABLES IN SCHEMA shop TO PUBLIC`;

describe.runIf(bin)('pg_dump', () => {
  let cluster: Cluster;
  let plain: Awaited<ReturnType<typeof startPostgres>>;
  beforeAll(async () => {
    // pg_dump refuses a server newer than itself.
    vi.stubEnv('ONECOPY_PG_BIN', bin);
    [cluster, plain] = await Promise.all([startCluster(), startPostgres({ TimeZone: 'UTC' })]);
  });
  afterAll(() => Promise.all([cluster?.stop(), plain?.stop()]));

  test('a dump restores through the balancer, and comes out again with nothing of ours in it', async () => {
    await restore(plain.url, DATABASE);
    const original = await dump(plain.url);
    await restore(cluster.url, original);
    await cluster.expectConverged();

    const withoutPositions = (sql: string) => sql.replace(/(setval\('[^']+'), .*/g, '$1');
    expect(withoutPositions(await dump(cluster.url))).toBe(withoutPositions(original));

    for (const replica of ['r1', 'r2', 'r3']) {
      await cluster.run(
        `SET onecopy.replica = ${replica}`,
        `INSERT INTO shop.customers (email) VALUES ('${replica}')`,
      );
    }
    await restore(plain.url, 'DROP SCHEMA shop CASCADE; DROP EXTENSION citext');
    await restore(plain.url, await dump(cluster.url));
    const db = await plain.connect();
    await db.run("INSERT INTO shop.customers (email) VALUES ('next'), ('and next')");
    expect(await db.value('SELECT count(*)::int FROM shop.customers')).toBe(35);
  });

  test('pg_dumpall of two databases and a large object goes in through the balancer, and out again', async () => {
    const [source, target] = await Promise.all([startPostgres(), startPostgres()]);
    onTestFinished(async () => void (await Promise.all([source.stop(), target.stop()])));
    await restore(
      source.url,
      `CREATE ROLE clerk LOGIN PASSWORD 'secret'; CREATE DATABASE store OWNER clerk; CREATE DATABASE files;
      ALTER DATABASE store SET work_mem = '5MB'; COMMENT ON DATABASE files IS 'scans'; REVOKE CONNECT ON DATABASE files FROM PUBLIC;
      \\connect store
      ${DATABASE};
      \\connect files
      CREATE TABLE scans AS SELECT lo_from_bytea(0, repeat('page', 10000)::bytea) AS body;
      SELECT format('ALTER LARGE OBJECT %s OWNER TO clerk', body) FROM scans \\gexec`,
    );
    // Every server has these two already.
    const withoutOwnRoles = (sql: string) =>
      sql.replace(/^(CREATE|ALTER) ROLE (postgres|onecopy)\b.*$/gm, '');
    const dumps = (url: string) =>
      Promise.all(
        ['store', 'files'].map(async (name) => {
          const sql = await run('pg_dump', ['--create', url.replace(/\/postgres\b(?!:)/, `/${name}`)]);
          return sql.replace(/^\\(un)?restrict .*$/gm, '').replace(/(setval\('[^']+'), .*/g, '$1');
        }),
      );

    await restore(cluster.url, withoutOwnRoles(await dumpAll(source.url)));
    await cluster.expectConverged();
    const out = withoutOwnRoles(await dumpAll(cluster.url));
    expect(out.replace(/^--.*$/gm, '')).not.toContain('onecopy');
    await restore(target.url, out);
    const original = await dumps(source.url);
    expect(original[1]).toContain('lowrite');
    expect(await dumps(target.url)).toEqual(original);
  });

  test('with --jobs, a dump made under writes has one state, and restores with --jobs', async () => {
    const tables = ['a', 'b', 'c', 'd', 'e', 'f'].map((name) => `jobs.${name}`);
    const made = tables.map((table) => `CREATE TABLE ${table} (id serial PRIMARY KEY, n int)`);
    await cluster.run(['CREATE SCHEMA jobs', ...made].join('; '));
    let [writing, written] = [true, 0];
    const writer = cluster.connect().then(async (db) => {
      for (; writing; written += 1)
        await db.run(tables.map((table) => `INSERT INTO ${table} (n) VALUES (${written})`).join('; '));
    });
    await until(() => written > 0);
    const folder = await mkdtemp(join(tmpdir(), 'onecopy-dump-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const before = written;
    await run('pg_dump', [
      '--jobs=4',
      '--format=d',
      '--schema=jobs',
      `--file=${folder}`,
      cluster.url,
    ]).finally(() => {
      writing = false;
    });
    await writer;
    expect(written).toBeGreaterThan(before + 1);

    await cluster.run('DROP SCHEMA jobs CASCADE');
    await run('pg_restore', ['--jobs=4', '--exit-on-error', `--dbname=${cluster.url}`, folder]);
    const counts = await cluster.run(
      tables.map((table) => `SELECT count(*)::int FROM ${table}`).join(' UNION '),
    );
    expect(counts).toHaveLength(1);
    expect(counts[0]?.count).toBeGreaterThanOrEqual(before);
    await cluster.expectConverged();
  });

  test('a snapshot is imported wherever it was exported, and what has changed since is certified', async () => {
    await cluster.run('CREATE TABLE seen (id int PRIMARY KEY, n int); INSERT INTO seen VALUES (1, 0)');
    const [importer, pinned] = await Promise.all([cluster.connect(), cluster.connect('r1')]);
    const BEGIN = 'BEGIN ISOLATION LEVEL REPEATABLE READ';
    for (const [n, replica] of ['r1', 'r2', 'r3'].entries()) {
      const exporter = await cluster.connect(replica);
      await exporter.run(BEGIN);
      const imports = `SET TRANSACTION SNAPSHOT '${await exporter.value('SELECT pg_export_snapshot()')}'`;
      await cluster.run('UPDATE seen SET n = n + 1');
      await expect(importer.run('BEGIN', imports)).rejects.toMatchObject({ code: '0A000' });
      await expect(importer.run('ROLLBACK', BEGIN, 'SELECT', imports)).rejects.toMatchObject({
        code: '25001',
      });
      if (replica === 'r2') await expect(pinned.run(BEGIN, imports)).rejects.toMatchObject({ code: '55000' });

      await importer.run('ROLLBACK', BEGIN, imports);
      await exporter.run('COMMIT');
      expect(await importer.value('SELECT n FROM seen')).toBe(n);
      await expect(importer.run('UPDATE seen SET n = 9', 'COMMIT')).rejects.toMatchObject({ code: '40001' });
      await importer.run('ROLLBACK');
    }
    await expect(importer.run(BEGIN, "SET TRANSACTION SNAPSHOT '1@r9'")).rejects.toMatchObject({
      code: '22023',
    });
  });
});
