import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let writer: Connection;
let reader: Connection;
let holder: Connection;

beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
  [writer, reader, holder] = await Promise.all([
    cluster.connect('r1'),
    cluster.connect('r2'),
    cluster.direct('r2'),
  ]);
  await writer.run(
    "CREATE TABLE t (id int PRIMARY KEY, name text, n int); INSERT INTO t VALUES (1, 'a', 0), (2, 'b', 0); CREATE SEQUENCE s; CREATE TABLE one AS SELECT",
  );
});
afterAll(() => cluster?.stop());

const byId = (id: unknown) =>
  reader.query({ name: 'by id', text: 'SELECT n FROM t WHERE id = $1', values: [id] });

/** r2 cannot apply the change until `work` is done. */
async function whilePending(change: string, work: () => Promise<unknown>): Promise<void> {
  await writer.run('SET onecopy.commit = applied', 'UPDATE t SET n = 0', 'RESET onecopy.commit');
  await byId(1);
  await holder.run('BEGIN', 'LOCK t IN SHARE MODE');
  await writer.run(change);
  await work();
  expect(await holder.value('SELECT count(*)::int FROM t WHERE n < 0')).toBe(0);
}

test('a read passes a pending change to other rows', async () => {
  await whilePending('UPDATE t SET n = -1 WHERE id = 1', async () => {
    expect((await byId(2)).rows).toEqual([{ n: 0 }]);
    expect(await reader.value("SELECT count(*)::int FROM t WHERE name = 'b' OR id > 5")).toBe(1);
  });
  await holder.run('ROLLBACK');
});

test.each([
  ['UPDATE t SET n = -2 WHERE id = 1', 'SELECT n FROM t WHERE id = 1', -2],
  ["UPDATE t SET name = 'c', n = -3 WHERE id = 2", "SELECT min(n) FROM t WHERE name = 'c'", -3],
  ["INSERT INTO t VALUES (9, 'd', -4)", 'SELECT min(n) FROM t WHERE id BETWEEN 5 AND 10', -4],
  ['UPDATE t SET id = 3, n = -5 WHERE id = 9', 'SELECT count(*)::int FROM t WHERE id = 9', 0],
  ["UPDATE t SET n = -6 WHERE id = 1; SELECT setval('s', 40)", 'SELECT last_value >= 40 FROM s, one', true],
])('after %s, %s waits', async (change, sql, value) => {
  let reading: Promise<unknown> | undefined;
  await whilePending(change, async () => {
    reading = reader.value(sql);
    await until(() => holder.value('SELECT bool_or(NOT granted) FROM pg_lock_status()'));
  });
  await holder.run('ROLLBACK');
  expect(await reading).toBe(value);
});

test("a value that is none gets PostgreSQL's own error, though it is read beforehand", async () => {
  for (const [value, code] of [
    ['x', '22P02'],
    [Buffer.from([1]), '08P01'],
  ]) {
    let reading: Promise<unknown> | undefined;
    await whilePending('UPDATE t SET n = n - 1', async () => {
      reading = byId(value).catch((error) => error);
    });
    await holder.run('ROLLBACK');
    expect(await reading).toMatchObject({ code, severity: 'ERROR' });
  }
});
