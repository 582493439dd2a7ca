import { afterAll, beforeAll, expect, test } from 'vitest';
import { readCatalog } from '../../cli/backup/catalog.js';
import { restored, succeeds } from '../backup/commands.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { tempFolder } from '../support/folders.js';
import { until } from '../support/until.js';

/** Rows of 20 kB, so that a thousand pass the size from which a transaction's rows go to the log in slices. */
const ROWS = 1100;
const WIDE = "repeat('x', 20000)";
let cluster: Cluster;
let db: Connection;

beforeAll(async () => {
  cluster = await startCluster({ replicas: 2, flags: ['--rebuild=off'] });
  db = await cluster.connect({ replica: 'r1', settings: { 'onecopy.retry': 'off' } });
  await db.run('CREATE TABLE wide (id int PRIMARY KEY, n int, pad text)');
});
afterAll(() => cluster?.stop());

const version = async () => (await cluster.status()).version;
const fill = (from: number) =>
  `INSERT INTO wide SELECT g, 0, ${WIDE} FROM generate_series(${from}, ${from + ROWS - 1}) g`;
const SUMMARY = 'SELECT count(*)::int, sum(id)::int AS ids, sum(n)::int AS n FROM wide';

test('a key in a slice conflicts with the same key elsewhere, and with no other', async () => {
  const other = await cluster.connect('r2');
  await db.run('BEGIN', fill(1));
  await other.run(`INSERT INTO wide VALUES (${ROWS + 1}, 0)`);
  const before = await version();
  await db.run('COMMIT');
  expect(before).toBeGreaterThan(15);
  expect(await other.run(SUMMARY)).toEqual([{ count: ROWS + 1, ids: ((ROWS + 1) * (ROWS + 2)) / 2, n: 0 }]);

  await db.run('BEGIN', fill(5000));
  await other.run('INSERT INTO wide VALUES (6000, 0)');
  await expect(db.run('COMMIT')).rejects.toMatchObject({ code: '40001' });
  await other.run(`DELETE FROM wide WHERE id > ${ROWS}`);
});

test('slices keep the order of changes to a row, and return to a savepoint', async () => {
  await db.run(
    'BEGIN',
    'UPDATE wide SET n = 5 WHERE id = 9',
    'UPDATE wide SET id = -id, n = n + 1',
    'SAVEPOINT s',
    'DELETE FROM wide WHERE id < -10',
    'ROLLBACK TO s',
    'DELETE FROM wide WHERE id = -9',
    'INSERT INTO wide VALUES (-9, 7), (1, 1)',
    'COMMIT',
  );
  expect(await db.value('SELECT sum(n)::int FROM wide')).toBe(ROWS + 7);
  await cluster.expectConverged();
});

test('rows that a function changes too are taken back, and netted in memory', async () => {
  await db.run(
    'BEGIN',
    'DO $$ BEGIN DELETE FROM wide WHERE id = 1; UPDATE wide SET n = 100 WHERE id = -1; END $$',
    'UPDATE wide SET id = -id',
    'COMMIT',
  );
  expect(await db.run('SELECT n FROM wide WHERE id = 1')).toEqual([{ n: 100 }]);
  await cluster.expectConverged();
});

test('a witness reads slices, a cut leaves them, and a backup and the stream have them', async () => {
  const folder = tempFolder();
  const backup = () => succeeds(['backup', `--data=${cluster.data}`, `--to=${folder}`]);
  await db.run('TRUNCATE wide', 'ALTER TABLE wide ADD CHECK (n >= 0) NOT VALID');
  await cluster.http('PATCH', '/v1/certdb/retention', { logVersions: 0 });
  const before = await version();
  await db.run('BEGIN', fill(1));
  await cluster.http('POST', '/v1/log/truncate', {});
  await backup();
  await db.run('COMMIT');
  const last = await version();
  const { body } = await cluster.http<string>('GET', `/v1/writesets?after=${last - 1}&until=${last}`);
  expect(body.match(/"kind":"insert"/g)).toHaveLength(ROWS);
  expect((await cluster.status()).log.firstVersion).toBeLessThanOrEqual(before + 1);
  await cluster.expectConverged();

  await backup();
  const copy = await restored(folder, [`--base=${(await readCatalog(folder))?.bases[0]?.file}`]);
  expect(await copy.run(SUMMARY)).toEqual(await db.run(SUMMARY));
});

test('a table without a key is scanned once for many slices', async () => {
  await db.run(
    'CREATE TABLE bag (n int, pad text)',
    `INSERT INTO bag SELECT g % 2, ${WIDE} FROM generate_series(1, ${ROWS / 2}) g`,
  );
  const direct = await cluster.direct('r2');
  const scans = () =>
    direct.value<number>(
      "SELECT max(seq_scan)::int FROM pg_stat_user_tables WHERE relname = 'bag' AND n_tup_del > 0",
    );
  await db.run('UPDATE bag SET n = n + 1');
  expect(await until(() => db.run('INSERT INTO bag VALUES (0)').then(scans))).toBeLessThan(5);
  await cluster.expectConverged();
});

test.each(['', "|| CASE WHEN g = 2000 THEN chr(1) ELSE '' END"])(
  'many captured rows keep every character %s',
  async (more) => {
    const texts = String.raw`ARRAY[NULL, '', ' ', '\.', E'a\n\\.\nb', E'\r\n', '"', '\\"', ',', '(é)', '\N']`;
    await db.run('DROP TABLE IF EXISTS odd', 'CREATE TABLE odd (t text)');
    await db.run(
      `DO $$ BEGIN INSERT INTO odd SELECT (${texts})[g % 11 + 1] ${more} FROM generate_series(1, 3000) g; END $$`,
    );
    const digest = 'SELECT count(*)::int, md5(string_agg(quote_nullable(t), $$|$$ ORDER BY t)) FROM odd';
    const [here] = await db.run(digest);
    expect(here?.count).toBe(3000);
    expect(await (await cluster.connect('r2')).run(digest)).toEqual([here]);
  },
);
