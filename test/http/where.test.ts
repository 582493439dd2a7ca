import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { certifySchema, toCertificationRequest } from '../../certifier/http/certify/request.js';
import { toImageForm } from '../../certifier/http/certify/values.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { type CertifierServer, serveCertifier } from './certifier-server.js';

// Each row has a table of its own, so a conflict with that table says that the condition matched that row.
const ROWS = 8;
const SEED = 20_240_611;

const VALUES = {
  i: ['-1', '0', '2', '007', '9007199254740992', '9007199254740993'],
  n: ['-1.5', '-.50', '0', '1.', '1.50', '10', 'NaN', '1e-30'],
  f: ['-Infinity', '-0', '0', '0.1', '2.5', 'NaN'],
  s: ['', 'a', 'a ', 'B', "it's", 'a\\', '"(,)"', '￿', '😀'],
  t: [
    '2024-02-29',
    '2024-02-29T00:00:00.000001Z',
    '2024-02-29 05:30+05:30',
    '2024-02-28T23:59:59.5',
    'infinity',
  ],
};
type Name = keyof typeof VALUES;
const NAMES = Object.keys(VALUES) as Name[];

let server: CertifierServer;
let postgres: Postgres;
let db: Connection;

beforeAll(async () => {
  [server, postgres] = await Promise.all([serveCertifier(), startPostgres({ timezone: 'UTC' })]);
  db = await postgres.connect();
  await db.run(
    'CREATE TABLE sample (id int, i int8, n numeric, f float8, s text COLLATE "C", t timestamptz)',
  );
  for (let id = 0; id < ROWS; id += 1) {
    const values = NAMES.map((name, place) => VALUES[name][(id + place) % (VALUES[name].length + 1)] ?? null);
    await db.query('INSERT INTO sample VALUES ($1, $2, $3, $4, $5, $6)', [id, ...values]);
    await server.declare(`row${id}`, {
      id: 'integer',
      i: 'integer',
      n: 'numeric',
      f: 'float',
      s: 'text',
      t: 'timestamp',
    });
    const row = Object.fromEntries(NAMES.map((name, place) => [name, values[place]]));
    await server.certify({ writeset: [{ table: `row${id}`, new: { id, ...row } }] });
  }
});
afterAll(() => Promise.all([server.stop(), postgres.stop()]));

/** Null when the text is refused. It takes the route's steps without the thousands of round trips. */
async function ourMatches(where: string): Promise<number[] | null> {
  const matches: number[] = [];
  for (let id = 0; id < ROWS; id += 1) {
    const body = certifySchema.parse({
      snapshot: 0,
      readset: [{ table: `row${id}`, where }],
      writeset: [{ table: 'row0', new: { id: -1, i: null, n: null, f: null, s: null, t: null } }],
    });
    try {
      const verdict = await server.admin.certify(
        await toCertificationRequest(server.admin, body, 'trial'),
        true,
      );
      if (verdict.kind === 'conflict') matches.push(id);
    } catch (error) {
      expect(error).toMatchObject({ status: 400 });
      return null;
    }
  }
  return matches;
}

async function theirMatches(where: string): Promise<number[]> {
  return (await db.run<{ id: number }>(`SELECT id FROM sample WHERE ${where} ORDER BY id`)).map(
    ({ id }) => id,
  );
}

const words = (...parts: (string | fc.Arbitrary<string>)[]) =>
  fc
    .tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part)))
    .map((all) => all.join(' '));

function testsOf(name: Name): fc.Arbitrary<string> {
  const quoted = VALUES[name].map((value) => `'${value.replaceAll("'", "''")}'`);
  const bare = VALUES[name].filter((value) => name !== 's' && /^-?[\d.]{1,9}$/.test(value));
  const value = fc.constantFrom(...quoted, ...bare, 'NULL');
  const column = fc.constantFrom(name, name.toUpperCase(), `"${name}"`, `(${name})`);
  const op = fc.constantFrom('=', '<>', '!=', '<', '<=', '>', '>=');
  const not = fc.constantFrom('', 'NOT');
  const list = fc.array(value, { minLength: 1, maxLength: 3 }).map((values) => `(${values})`);
  return fc.oneof(
    words(column, op, value),
    words(value, op, column),
    words(column, not, 'IN', list),
    words(column, not, 'BETWEEN', value, 'AND', value),
    words(column, 'IS', not, 'NULL'),
  );
}

// Parentheses are left out as often as not, so that precedence is compared too.
const { condition } = fc.letrec<{ condition: string }>((tie) => ({
  condition: fc.oneof(
    { maxDepth: 4, depthSize: 'medium' },
    fc.oneof(...NAMES.map(testsOf), fc.constantFrom('true', 'false')),
    words('NOT', tie('condition')),
    words('(', tie('condition'), ')'),
    words(tie('condition'), fc.constantFrom('AND', 'or'), tie('condition')),
    words(tie('condition'), fc.constantFrom('and', 'OR'), tie('condition')),
  ),
}));

test('every condition of the grammar matches the rows that PostgreSQL selects', async () => {
  const agrees = fc.asyncProperty(condition, async (where) => {
    expect(await ourMatches(where)).toEqual(await theirMatches(where));
  });
  await fc.assert(agrees, { seed: SEED, numRuns: 300 });
});

test('a text near the grammar is refused, or means what it means to PostgreSQL', async () => {
  const stray = fc.constantFrom(
    'IS NULL',
    'IS NOT NULL',
    'ISNULL',
    'IS TRUE',
    'NOT',
    '= true',
    'IN (true)',
    'AND',
    ',',
    '(',
    ')',
    '-1',
  );
  let accepted = 0;
  const agrees = fc.asyncProperty(condition, stray, fc.nat(), async (valid, word, place) => {
    const parts = valid.match(/'(?:[^']|'')*'|[^ ']+/g) ?? [];
    const where = parts.toSpliced(place % (parts.length + 1), 0, word).join(' ');
    const ours = await ourMatches(where);
    if (ours === null) return;
    accepted += 1;
    expect(ours).toEqual(await theirMatches(where));
  });
  await fc.assert(agrees, { seed: SEED, numRuns: 1000 });
  expect(accepted).toBeGreaterThan(10);
});

test('numerics and times take the form that PostgreSQL prints', async () => {
  const digits = fc.stringMatching(/^[0-9]{0,25}$/);
  const numeric = fc
    .tuple(
      fc.constantFrom('', '-', '+'),
      digits,
      digits,
      fc.constantFrom('', 'e0', 'e3', 'E-4', 'e+30', 'e-30'),
    )
    .map(
      ([sign, whole, fraction, exponent]) =>
        `${sign}${whole || (fraction ? '' : '0')}.${fraction}${exponent}`,
    );
  const time = fc
    .tuple(
      fc.date({ min: new Date('0002-01-01'), max: new Date('9998-01-01'), noInvalidDate: true }),
      fc.constantFrom('', '.0', '.50', '.123456'),
      fc.constantFrom('', 'Z', '+02', '-0930', '+15:59'),
    )
    .map(([date, fraction, offset]) => date.toISOString().slice(0, 19) + fraction + offset);
  const agrees = fc.asyncProperty(numeric, time, async (number, moment) => {
    const printed = await db.value('SELECT ARRAY[$1::numeric::text, $2::timestamptz::text]', [
      number,
      moment,
    ]);
    expect([toImageForm('numeric', number), toImageForm('time', moment)]).toEqual(printed);
  });
  await fc.assert(agrees, { seed: SEED, numRuns: 500 });
});
