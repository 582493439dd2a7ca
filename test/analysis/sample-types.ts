/** A column type, and values that lie close to each other or to an edge. */
export interface SampleType {
  readonly sql: string;
  /** What its values are cast to; the first is its own name. */
  readonly casts: readonly string[];
  readonly values: readonly string[];
  /** Whether its values may be written without quotes. */
  readonly bare?: boolean;
}

export const SAMPLE_SCHEMA = `CREATE EXTENSION citext;
  CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy', 'NULL');
  CREATE TYPE pair AS (x int, y int);
  CREATE DOMAIN tenths AS numeric(5, 1);
  CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`;

const NUMBERS = ['int4', 'int8', 'numeric', 'float8', 'float4', 'numeric(3,0)'];
const STRINGS = ['text', 'varchar', 'bpchar', 'char(1)', 'varchar(2)', 'name'];
const TIMES = ['date', 'timestamp', 'timestamptz', 'timestamp(0)'];
const DECIMALS = ['0', '1', '1.0', '1.00', '1.25', '1.3', '-1.5', '2', '1e1', '0.1', '-0', 'NaN'];
const WORDS = [
  'a',
  'A',
  'a ',
  'ab',
  'a%',
  'b',
  'B',
  '',
  'é',
  'e',
  "o'x",
  'a\\b',
  '\u{1F600}',
  '\uFFFD',
  'NULL',
  ' A',
  'É',
  'ß',
  'SS',
];
const DOCUMENTS = ['a', 'A', 1, '1', true, null, { a: 'a' }, { a: 1 }, ['a']].map((a) =>
  JSON.stringify({ a }),
);
const MOMENTS = [
  '2030-01-01',
  '2030-01-01 00:00:00+09',
  '2030-01-01 09:00',
  '2030-01-01T00:00:00.500Z',
  '2029-12-31 19:00:00.4-05:00',
  '2029-12-31 24:00',
  '2030-01-02 05:30+05:30',
  '2030-03-02',
  '02/03/2030',
  '0044-03-15 BC',
  'infinity',
];

export const SAMPLE_TYPES: readonly SampleType[] = [
  { sql: 'int4', casts: NUMBERS, values: ['0', '1', '2', '3', '-1', '-2', '007', '1.5', '2.0'], bare: true },
  {
    sql: 'int8',
    casts: ['int8', ...NUMBERS],
    values: ['9007199254740992', '9007199254740993', '-9223372036854775808', '9223372036854775808', '1', '0'],
    bare: true,
  },
  { sql: 'numeric', casts: ['numeric', ...NUMBERS], values: [...DECIMALS, 'Infinity'], bare: true },
  { sql: 'tenths', casts: ['tenths', ...NUMBERS], values: DECIMALS, bare: true },
  {
    sql: 'float8',
    casts: ['float8', ...NUMBERS],
    values: [...DECIMALS, '0.30000000000000004', '0.3'],
    bare: true,
  },
  { sql: 'float4', casts: ['float4', ...NUMBERS], values: DECIMALS, bare: true },
  { sql: 'text COLLATE "C"', casts: STRINGS, values: WORDS },
  { sql: 'text COLLATE "und-x-icu"', casts: STRINGS, values: WORDS },
  { sql: 'text COLLATE loose', casts: STRINGS, values: WORDS },
  { sql: 'varchar(2) COLLATE "C"', casts: ['varchar', ...STRINGS], values: [...WORDS, 'ab  '] },
  { sql: 'char(3) COLLATE "C"', casts: ['bpchar', ...STRINGS], values: [...WORDS, 'a\t'] },
  { sql: 'citext', casts: ['citext', ...STRINGS], values: WORDS },
  { sql: 'date', casts: TIMES, values: MOMENTS },
  { sql: 'timestamp', casts: ['timestamp', ...TIMES], values: MOMENTS },
  { sql: 'timestamptz', casts: ['timestamptz', ...TIMES], values: MOMENTS },
  { sql: 'timestamptz(0)', casts: ['timestamptz', ...TIMES], values: MOMENTS },
  { sql: 'bool', casts: ['bool'], values: ['true', 'false', 't', 'no', 'tr'], bare: true },
  { sql: 'mood', casts: ['mood'], values: ['sad', 'ok', 'happy', 'NULL'] },
  { sql: 'bytea', casts: ['bytea'], values: ['\\x', '\\x00', '\\x0A', '\\x0aff', 'a', '\\x61', '\\\\x'] },
  {
    sql: 'uuid',
    casts: ['uuid'],
    values: [
      'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
      'A0EEBC999C0B4EF8BB6D6BB9BD380A11',
      `{${'0'.repeat(32)}}`,
      'f'.repeat(32),
    ],
  },
  { sql: 'interval', casts: ['interval'], values: ['1 day', '24 hours', '1 mon', '0'] },
  { sql: 'jsonb', casts: ['jsonb'], values: [...DOCUMENTS, '{"a": 1.0, "b": "a"}', '{}', '["a"]', '"a"'] },
  { sql: 'pair', casts: ['pair'], values: ['(1,2)', '(1,)', '(,)', '(2,1)'] },
];
