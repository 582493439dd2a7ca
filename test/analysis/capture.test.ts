import pg from 'pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Random, SEED } from '../history/random.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { SAMPLE_SCHEMA, SAMPLE_TYPES } from './sample-types.js';

const ROUNDS = 6;
const STATEMENTS_PER_ROUND = 30;

const TYPES = [
  ...SAMPLE_TYPES,
  { sql: 'json', values: ['{"a":1,  "a":2}', 'null', '"\\u00e9"'] },
  { sql: 'int[]', values: ['[0:1]={1,NULL}', '{}', '{{1},{2}}'] },
  { sql: 'money', values: ['1.5', '-0.01'] },
  { sql: 'point', values: ['(0.30000000000000004,-0)', '(1,2)'] },
  { sql: 'tstzrange', values: ['[2030-01-02 03:04,)', 'empty'] },
];

const SESSIONS = [
  'RESET ALL',
  "SET TimeZone = 'Asia/Tokyo'; SET extra_float_digits = 3",
  "SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET extra_float_digits = -2; SET bytea_output = escape",
];

interface Change {
  readonly kind: string;
  readonly table?: string;
}

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
  await cluster.run(SAMPLE_SCHEMA, 'CREATE SCHEMA rewritten; CREATE SCHEMA triggered');
});
afterAll(() => cluster.stop());

/** Each writeset's row changes, for the versions after `after` and up to `last`. */
async function writesets(after: number, last: number): Promise<Change[][]> {
  const response = await fetch(new URL(`/v1/writesets?after=${after}`, cluster.httpUrl), {
    headers: { authorization: `Bearer ${cluster.token}` },
  });
  let text = '';
  for await (const piece of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
    text += piece;
    if (text.includes(`id: ${last}\n`) && text.endsWith('\n\n')) break;
  }
  return [...text.matchAll(/^data: (.*)$/gm)].map(([, json = '']) => JSON.parse(json).writeset);
}

function changesTo(schema: string, all: readonly Change[][]): string[][] {
  return all
    .map((changes) => changes.filter(({ table }) => table?.startsWith(`${schema}.`)))
    .filter((changes) => changes.length > 0)
    .map((changes) => changes.map((change) => JSON.stringify(change).replace(`${schema}.`, '')).sort());
}

function randomStatement(random: Random, types: readonly (typeof TYPES)[number][]): string {
  const [table, other] = random.shuffled(['keyed', 'bag']);
  const value = (at: number) =>
    random.below(6) === 0 ? 'NULL' : pg.escapeLiteral(random.pick(types[at]?.values ?? []));
  const id = () => random.below(10);
  const row = () => `(${id()}, ${types.map((_, at) => value(at))})`;
  const at = random.below(types.length);
  const where = `WHERE t.id ${random.pick(['=', '<', '>', '% 2 <>'])} ${id()}`;
  return random.pick([
    () => `INSERT INTO ${table} VALUES ${row()}`,
    () => `INSERT INTO ${table} VALUES ${row()}, ${row()}, ${row()} ON CONFLICT DO NOTHING`,
    () =>
      `INSERT INTO ${table} SELECT * FROM ${other} t ${where} ORDER BY t::text LIMIT 3 ON CONFLICT DO NOTHING`,
    () => `UPDATE ${table} t SET c${at} = ${value(at)} ${where}`,
    () => `UPDATE ${table} t SET c${at} = DEFAULT, id = id + ${random.pick([0, 1, 20])} WHERE id = ${id()}`,
    () => `UPDATE bag t SET c${at} = k.c${at} FROM keyed k ${where} AND k.id = t.id`,
    () => `DELETE FROM ${table} t WHERE id = ${id()} -- comment\n`,
    () => `DELETE FROM ${table} t USING ${other} o ${where} AND o.id = t.id + 1`,
  ])();
}

const outcome = (connection: Connection, sql: string) =>
  connection.run(sql).then(
    () => 'done',
    (error: pg.DatabaseError) => error.code,
  );

test(`rewriting and the trigger give the same writesets, and the replicas converge (seed ${SEED})`, async () => {
  const random = new Random('capture');
  const [rewritten, triggered] = [await cluster.connect('r1'), await cluster.connect('r2')];
  const shuffled = random.shuffled(TYPES);
  const first = (await cluster.status()).version;
  for (let round = 0; round < ROUNDS; round += 1) {
    const types = shuffled.filter((_, at) => at % ROUNDS === round);
    const columns = types.map((type, at) => `c${at} ${type.sql}`);
    for (const [schema, connection] of Object.entries({ rewritten, triggered })) {
      await connection.run(
        'RESET ALL',
        SESSIONS[round % SESSIONS.length] ?? '',
        `SET search_path = ${schema}, public`,
        'DROP TABLE IF EXISTS keyed, bag',
        `CREATE TABLE keyed (id int PRIMARY KEY, ${columns}); CREATE TABLE bag (id int, ${columns})`,
      );
    }
    for (let count = 0; count < STATEMENTS_PER_ROUND; count += 1) {
      const sql = randomStatement(random, types);
      const plain = await outcome(rewritten, sql + random.pick(['', '', ' RETURNING *']));
      expect(await outcome(triggered, `DO $do$ BEGIN ${sql}; END $do$`), sql).toBe(plain);
      // Only a value or a key that the table refuses may stop a statement.
      expect(plain, sql).toMatch(/^(done|2[23]\w{3})$/);
    }
    await cluster.expectConverged();
  }
  const all = await writesets(first, (await cluster.status()).version);
  expect(changesTo('rewritten', all).length).toBeGreaterThan((ROUNDS * STATEMENTS_PER_ROUND) / 4);
  expect(changesTo('triggered', all)).toEqual(changesTo('rewritten', all));
});
