import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { from as copyFrom } from 'pg-copy-streams';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';

const ROWS = 120_000;
let cluster: Cluster;
let db: Connection;

beforeAll(async () => {
  cluster = await startCluster({ flags: ['--max-writeset', '16MB'] });
  db = await cluster.connect('r1');
});
afterAll(() => cluster?.stop());

function* lines(count: number, text: string) {
  for (let start = 1; start <= count; start += 1000) {
    yield Array.from({ length: 1000 }, (_, at) => `${start + at}\t0\t${text}\n`).join('');
  }
}

/** Keeps short transactions going on the other replicas, and resolves with how many committed. */
async function beside(sql: (turn: number) => string, work: () => Promise<unknown>): Promise<number> {
  let turns = 0;
  let done = false;
  const clients = ['r2', 'r3'].map(async (replica) => {
    const other = await cluster.connect(replica);
    while (!done) await other.run(sql(++turns));
  });
  await work().finally(() => {
    done = true;
  });
  await Promise.all(clients);
  return turns;
}

describe('beside small transactions on the same table', () => {
  test('a large COPY commits', async () => {
    await db.run('CREATE TABLE big (id int PRIMARY KEY, n int, v text)');
    const small = await beside(
      (turn) => `INSERT INTO big VALUES (${-turn}, 0)`,
      () => pipeline(Readable.from(lines(ROWS, 'x')), db.query(copyFrom('COPY big FROM STDIN'))),
    );
    expect(await db.value('SELECT count(*)::int FROM big')).toBe(ROWS + small);
  });

  test('a large UPDATE commits, though each of them would beat it', async () => {
    const small = await beside(
      (turn) => `UPDATE big SET n = n + 1 WHERE id = ${(turn % ROWS) + 1}`,
      () => db.run('UPDATE big SET n = n + 1 WHERE id > 0'),
    );
    expect(await db.value('SELECT sum(n)::int FROM big')).toBe(ROWS + small);
  });

  test.each([
    [
      'as statements',
      [
        'BEGIN',
        'SELECT 1',
        'ALTER TABLE hot ADD twice int',
        'UPDATE hot SET twice = id * 2',
        'ALTER TABLE hot ALTER twice SET NOT NULL',
        'COMMIT',
      ],
    ],
    [
      'in a DO block',
      [
        'DO $$ BEGIN ALTER TABLE hot ADD twice int; UPDATE hot SET twice = id * 2; CREATE UNIQUE INDEX ON hot (twice); END $$',
      ],
    ],
  ])('a migration commits, %s', async (_, statements) => {
    await db.run(
      'DROP TABLE IF EXISTS hot; CREATE TABLE hot AS SELECT g AS id, 0 AS n FROM generate_series(1, 5000) g; ALTER TABLE hot ADD PRIMARY KEY (id)',
    );
    const small = await beside(
      (turn) => `UPDATE hot SET n = n + 1 WHERE id = ${(turn % 5000) + 1}`,
      () => db.run(...statements),
    );
    expect(await db.run('SELECT sum(n)::int AS n, count(twice)::int AS filled FROM hot')).toEqual([
      { n: small, filled: 5000 },
    ]);
    await cluster.expectConverged();
  });
});

describe('past the writeset limit', () => {
  const wide = "SELECT g, 0, repeat('x', 1000) FROM generate_series(1, 20000) g";
  test.each([
    ['rewriting', () => db.run(`INSERT INTO refused ${wide}`)],
    ['the trigger', () => db.run(`WITH w AS (INSERT INTO refused ${wide}) SELECT`)],
    ['CREATE TABLE AS', () => db.run(`CREATE TABLE made (a, b, c) AS ${wide}`)],
    [
      'a COPY without end',
      () =>
        pipeline(
          Readable.from(lines(Number.MAX_SAFE_INTEGER, 'x'.repeat(1000))),
          db.query(copyFrom('COPY refused FROM STDIN')),
        ),
    ],
  ])('%s fails with 54000 and leaves nothing', async (_, write) => {
    await db.run('CREATE TABLE IF NOT EXISTS refused (id int, n int, v text)');
    await expect(write()).rejects.toMatchObject({
      code: '54000',
      detail: expect.stringContaining('hold 16MB of'),
    });
    expect(await db.run("SELECT count(*)::int, to_regclass('made') AS made FROM refused")).toEqual([
      { count: 0, made: null },
    ]);
  });
});

test('huge lists, deep nesting and long transactions widen the readset and still conflict', async () => {
  await db.run('CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE marks (id int)');
  const [reader, writer] = await Promise.all(
    ['r1', 'r2'].map((replica) => cluster.connect({ replica, settings: { 'onecopy.retry': 'off' } })),
  );
  const readings = [
    `SELECT FROM t WHERE id IN (${Array.from({ length: 50_000 }, (_, at) => at).join()})`,
    `SELECT FROM t WHERE ${'(id = -1 OR (id > -5 AND '.repeat(300)}id = 7${'))'.repeat(300)}`,
    Array.from({ length: 6000 }, (_, at) => `SELECT FROM t WHERE id = ${6000 - at}`).join(';'),
  ];
  for (const reading of readings) {
    await reader.run('BEGIN', reading, 'INSERT INTO marks VALUES (1)', 'COMMIT');
    await reader.run('BEGIN', reading, 'INSERT INTO marks VALUES (1)');
    await writer.run('INSERT INTO t VALUES (7)', 'DELETE FROM t');
    await expect(reader.run('COMMIT')).rejects.toMatchObject({ code: '40001' });
  }
});
