import Database from 'better-sqlite3';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { checkedKey } from '../../certifier/certdb/tuple.js';
import { formatImage, IMAGE_SETTINGS, parseImage } from '../../shared/image.js';
import { equalityKey, sortKey, type ValueKind } from '../../shared/values.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';

const SAMPLE = { seed: 20_110_411, numRuns: 400 };

let server: Postgres;
let connection: Connection;
const sqlite = new Database(':memory:');

beforeAll(async () => {
  server = await startPostgres();
  connection = await server.connect();
  for (const setting of Object.entries(IMAGE_SETTINGS)) {
    await connection.query('SELECT set_config($1, $2, false)', setting);
  }
});
afterAll(() => server.stop());

const awkwardText = fc.string({
  unit: fc.constantFrom(...'ab ,()"\\\t\n\r\v\f{}\'é\u00a0\uffee😀'),
  maxLength: 5,
});
const digits = fc.string({ unit: fc.constantFrom(...'0019'), minLength: 1, maxLength: 22 });
const numeric = fc
  .tuple(fc.constantFrom('', '-'), digits, digits, fc.constantFrom(0, 0, -3, 5, -900, 900))
  .map(([sign, whole, fraction, exponent]) => `${sign}${whole}.${fraction}e${exponent}`);
const moment = fc
  .tuple(
    fc.constantFrom('0001', '0002', '0999', '2024', '4000'),
    fc.constantFrom('01-01', '02-28', '12-31'),
    fc.constantFrom('00:00:00', '00:00:00.1', '00:00:00.01', '00:00:00.100001', '23:59:59.999999'),
    fc.constantFrom('+00', '-08', '+05:30'),
    fc.constantFrom('', ' BC'),
  )
  .map(([year, day, time, zone, era]) => `${year}-${day} ${time}${zone}${era}`);

const FLOAT_EDGES = ['0', '-0', 'NaN', 'Infinity', '-Infinity'];
const TIME_EDGES = ['infinity', '-infinity', '9999-12-31', '10000-01-01', '294276-01-01', '4713-01-01 BC'];

const TYPES: [
  type: string,
  kind: Exclude<ValueKind, 'opaque'>,
  values: fc.Arbitrary<unknown>,
  edges: string[],
][] = [
  [
    'int8',
    'int',
    fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    ['999999999999999', '9007199254740993', '9007199254740992'],
  ],
  [
    'numeric',
    'numeric',
    numeric,
    [...FLOAT_EDGES, '1', '1.0', '1.00', '-0.1', '-0.10', '-0.11', '1e131071', '1e-16383'],
  ],
  ['float8', 'float', fc.double(), [...FLOAT_EDGES, '1e15', '9007199254740993']],
  ['float4', 'float', fc.float(), FLOAT_EDGES],
  ['text COLLATE "C"', 'text', awkwardText, []],
  ['char(6) COLLATE "C"', 'bpchar', awkwardText, ['a', 'a ', 'a\t']],
  ['uuid', 'text', fc.uuid(), []],
  ['date', 'time', moment, [...TIME_EDGES, '5874897-12-31']],
  ['timestamp', 'time', moment, TIME_EDGES],
  ['timestamptz', 'time', moment, TIME_EDGES],
];

/** Each key's place among the distinct ones, as SQLite orders them. */
function ranksInSqlite(keys: readonly unknown[]): unknown[] {
  const rows = keys.map((_, place) => `(${place}, ?)`).join();
  const sql = `SELECT dense_rank() OVER (ORDER BY column2) FROM (VALUES ${rows}) ORDER BY column1`;
  return sqlite.prepare(sql).pluck().all(keys);
}

describe('keys', () => {
  it.each(TYPES)('of %s are ordered and equal as PostgreSQL has them', async (type, kind, values, edges) => {
    const inputs = [...fc.sample(values, SAMPLE).map(String), ...edges];
    const { rows } = await connection.query<{ image: string; rank: number }>(
      `SELECT ROW(v)::text AS image, dense_rank() OVER (ORDER BY v)::int AS rank
       FROM (SELECT input::${type} AS v FROM unnest($1::text[]) input) typed`,
      [inputs],
    );
    const texts = rows.map(({ image }) => parseImage(image)[0] as string);
    const ranks = rows.map(({ rank }) => rank);
    expect(ranksInSqlite(texts.map((text) => sortKey(kind, text)))).toEqual(ranks);
    expect(ranksInSqlite(texts.map((text) => checkedKey(kind, text)))).toEqual(ranks);
    const keys = texts.map((text) => equalityKey(kind, text));
    expect(keys.map((key) => keys.indexOf(key))).toEqual(ranks.map((rank) => ranks.indexOf(rank)));
  });
});

describe('images', () => {
  it('are split and printed as PostgreSQL does', async () => {
    const field = fc.option(awkwardText, { freq: 5 });
    const samples = fc.sample(fc.tuple(field, field, field), SAMPLE);
    const { rows } = await connection.query<{ image: string }>(
      'SELECT ROW(a, b, c)::text AS image FROM unnest($1::text[], $2::text[], $3::text[]) t (a, b, c)',
      [0, 1, 2].map((place) => samples.map((fields) => fields[place])),
    );
    const images = rows.map(({ image }) => image);
    expect(images.map((image) => parseImage(image))).toEqual(samples);
    expect(images.map((image) => parseImage(image, 2))).toEqual(samples.map((fields) => fields.slice(0, 2)));
    expect(samples.map(formatImage)).toEqual(images);
  });

  it('keep nested values whole', async () => {
    const nested = String.raw`ROW('a"b', ARRAY['c\d', NULL], ROW(1, 'e f'))`;
    const { rows } = await connection.query(
      `SELECT ROW(${nested}, '\\x00'::bytea, NULL)::text AS image, ${nested}::text AS field`,
    );
    expect(parseImage(rows[0].image)).toEqual([rows[0].field, '\\x00', null]);
  });
});
