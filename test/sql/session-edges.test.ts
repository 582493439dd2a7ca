import pg from 'pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
});
afterAll(() => cluster?.stop());

test('a statement_timeout of a millisecond lets a client in, and then holds', async () => {
  for (let round = 0; round < 5; round += 1) {
    const db = await cluster.connect({ statement_timeout: 1 });
    await expect(db.run('SELECT pg_sleep(10)')).rejects.toMatchObject({ code: '57014' });
    await db.end();
  }
});

test('a refused PREPARE TRANSACTION ends the block, as a failed one does', async () => {
  const db = await cluster.connect();
  await db.run('CREATE TABLE prepared (n int)', 'BEGIN', 'INSERT INTO prepared VALUES (1)');
  await expect(db.run("PREPARE TRANSACTION 'one'")).rejects.toMatchObject({ code: '0A000' });
  expect(await db.run('TABLE prepared')).toEqual([]);
});

test('an advisory lock that a temporary function takes excludes on other replicas', async () => {
  const [a, b] = [await cluster.connect('r1'), await cluster.connect('r2')];
  await a.run("CREATE FUNCTION pg_temp.hold() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_lock(1, 2)'");
  await a.run('SELECT pg_temp.hold()');
  expect(await b.value('SELECT pg_try_advisory_lock(1, 2)')).toBe(false);
});

test('a client that leaves while it logs in is told nothing', async () => {
  const client = new pg.Client(cluster.address);
  const reports: unknown[] = [];
  client.connection.on('errorMessage', (report) => reports.push(report));
  client.on('error', () => {});
  const connecting = client.connect().catch(() => {});
  await client.end();
  await Promise.race([connecting, cluster.run('SELECT')]);
  expect(reports).toEqual([]);
});

test("a deferred trigger's held cursor fails the commit, as on one server", async () => {
  const [a, b] = [await cluster.connect('r1'), await cluster.connect('r2')];
  await a.run(`CREATE TABLE divisors (n int); CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN EXECUTE 'DECLARE h SCROLL CURSOR WITH HOLD FOR SELECT 1 / n FROM divisors'; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON divisors INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold()`);
  await expect(a.run('INSERT INTO divisors VALUES (0)')).rejects.toMatchObject({ code: '22012' });
  expect(await b.run('TABLE divisors')).toEqual([]);
});

test('temporary tables that would fail the COMMIT fail the transaction before it', async () => {
  const db = await cluster.connect('r1');
  await db.run('CREATE TABLE kept (n int)');
  const block = (onCommit: string) => `BEGIN; INSERT INTO kept VALUES (1);
    CREATE TEMP TABLE parent (id int PRIMARY KEY) ON COMMIT DELETE ROWS;
    CREATE TEMP TABLE child (id int REFERENCES parent) ON COMMIT ${onCommit} ROWS; COMMIT`;
  await expect(db.run(block('PRESERVE'))).rejects.toMatchObject({ code: '0A000' });
  await db.run('ROLLBACK', block('DELETE'));
  expect(await db.run('TABLE kept')).toEqual([{ n: 1 }]);
});
