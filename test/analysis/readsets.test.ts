import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { fold } from '../../certifier/certdb/derivations.js';
import { Bench, type Parameter } from './harness.js';

let bench: Bench;
beforeAll(async () => {
  bench = await Bench.start(`CREATE SCHEMA extra; CREATE EXTENSION citext SCHEMA extra;
    CREATE TYPE mood AS ENUM ('sad', 'ok');
    CREATE TYPE pair AS (x int, y int);
    CREATE TABLE acct (id int PRIMARY KEY, owner text COLLATE "und-x-icu", bal int, code varchar(4) COLLATE "C" UNIQUE);
    INSERT INTO acct VALUES (1, 'ann', 50, 'a'), (2, 'ann', 50, 'b'), (3, 'bob', 70, 'c'), (4, 'cy', NULL, 'd');
    CREATE TABLE item (id int PRIMARY KEY, kind text);
    CREATE TABLE sale (id int PRIMARY KEY, item bigint, qty int);
    CREATE TABLE typed (n numeric(5, 1) UNIQUE, f float8, r float4, c char(3), d date, ts timestamp, tz timestamptz,
      b bool, u uuid, y bytea, m mood, ci extra.citext, p pair, j jsonb);
    CREATE VIEW rich AS SELECT id AS key, bal, owner FROM acct WHERE bal > 60 AND code IN ('c', 'd');
    CREATE VIEW totals AS SELECT owner, sum(bal) FROM acct GROUP BY owner;
    CREATE TABLE whole (id int, v int) PARTITION BY LIST (id);
    CREATE TABLE part1 PARTITION OF whole FOR VALUES IN (1);
    CREATE TABLE part2 (v int, id int); ALTER TABLE whole ATTACH PARTITION part2 DEFAULT;
    CREATE TABLE elder (id int); CREATE TABLE heir (own int) INHERITS (elder)`);
});
afterEach(() => bench.configure('RESET ALL'));
afterAll(() => bench.stop());

function transcript(cases: Record<string, string | string[]>): void {
  test.each(Object.entries(cases))('%s', async (sql, reads) => {
    expect(await bench.reads(sql)).toEqual([reads].flat());
  });
}

describe('one table', () => {
  transcript({
    'SELECT bal FROM acct WHERE id = 1': 'acct [bal] id = 1',
    'SELECT count(*) FROM acct WHERE bal BETWEEN -5 AND 80': 'acct [] bal >= -5 and bal <= 80',
    'SELECT 1 FROM acct WHERE NOT (id IN (1, 2) OR 5 < bal)': 'acct [] id not in (1, 2) and bal <= 5',
    'SELECT 1 FROM acct WHERE id NOT IN (1, NULL)': 'acct [] false',
    'SELECT 1 FROM acct WHERE id = 1 AND abs(bal) = 5': 'acct [bal] id = 1',
    'SELECT 1 FROM acct WHERE id = 1 OR abs(bal) = 5': 'acct [id bal] true',
    'SELECT 1 FROM acct WHERE bal = 1 IS NULL': 'acct [bal] true',
    'SELECT 1 FROM acct WHERE bal IS DISTINCT FROM 1': 'acct [] bal <> 1 or bal is null',
    'SELECT 1 FROM acct WHERE (bal, id) > (5, 2)': 'acct [] bal > 5 or (bal = 5 and id > 2)',
    'SELECT 1 FROM acct WHERE id BETWEEN -1::int AND 7 * 2 + 1': 'acct [] id >= -1 and id <= 15',
    'SELECT 1 FROM acct WHERE bal > 1.5': 'acct [bal] bal > 1',
    "SELECT 1 FROM acct WHERE owner LIKE 'an%'": 'acct [owner] owner >= an and owner < ao',
    "SELECT 1 FROM acct WHERE owner > 'a' AND code > 'a'": 'acct [owner] code > a',
    'SELECT acct FROM acct WHERE id = 1': 'acct [id owner bal code] id = 1',
    'SELECT xmin FROM acct WHERE id = 1': 'acct [*] id = 1',
    'SELECT a FROM acct t (a, id) WHERE id IS NULL': 'acct [id] owner is null',
    'SELECT 1 FROM acct TABLESAMPLE SYSTEM (50) WHERE id = 1': 'acct [*] true',
    'SELECT bal FROM acct WHERE id = 1 FOR UPDATE': ['acct [bal] id = 1', 'guard acct [*] id = 1'],
    'SELECT v FROM whole WHERE id = 1': ['part1 [v] id = 1', 'part2 [v] id = 1'],
    'SELECT 1 FROM elder WHERE id = 1': ['elder [] id = 1', 'heir [] id = 1'],
    'SELECT 1 FROM ONLY elder': 'elder [] true',
  });
});

describe('expressions', () => {
  transcript({
    "SELECT id FROM acct WHERE lower(owner) = lower('Ann')": 'acct [id owner] fold(owner) in (Ann)',
    "SELECT FROM acct WHERE UPPER(code::text) = UPPER('a') AND bal = 5":
      'acct [bal code] fold(code) in (a) and bal = 5',
    "SELECT FROM acct WHERE lower(trim(owner)) IN ('a', 'b')": 'acct [owner] fold(owner) in (a, b)',
    "SELECT FROM acct WHERE lower(owner) = ANY ('{a,NULL}')": 'acct [owner] fold(owner) in (a)',
    "SELECT FROM acct WHERE owner = lower('A')": 'acct [owner] fold(owner) in (A)',
    "SELECT FROM acct WHERE md5(owner) = md5('')":
      'acct [owner] md5(owner) in (d41d8cd98f00b204e9800998ecf8427e)',
    'SELECT FROM acct WHERE coalesce(bal, 0) = 5': 'acct [bal] bal in (5) or bal is null',
    "SELECT FROM acct WHERE id::text = '5'": 'acct [id] id in (5)',
    "SELECT FROM typed WHERE j -> 'a' ->> 'b' = 'c'": 'typed [j] field(j, a, b) in (c)',
    "SELECT FROM typed WHERE (tz AT TIME ZONE 'UTC')::date = '2030-01-01'":
      'typed [tz] tz >= 2030-01-01 00:00:00+00 and tz <= 2030-01-01 23:59:59.999999+00',
    "SELECT FROM acct WHERE NOT lower(owner) = 'a'": 'acct [owner] true',
    "SELECT FROM acct WHERE btrim(owner, 'x') = 'a'": 'acct [owner] true',
    'SELECT FROM acct WHERE lower(owner) = \'a\' COLLATE "C"': 'acct [owner] true',
    'SELECT FROM acct WHERE coalesce(bal, 0::float8) = 5': 'acct [bal] true',
    "SELECT FROM typed WHERE j ->> 0 = 'c'": 'typed [j] true',
    "SELECT FROM typed WHERE lower(coalesce(j ->> 'a', 'c')) = 'c'": 'typed [j] true',
  });

  test("the name of a zone may be the session's abbreviation for another", async () => {
    await bench.configure("SET TimeZone = 'UTC+3'");
    expect(await bench.reads("SELECT FROM typed WHERE (tz AT TIME ZONE 'UTC')::date = '2030-01-01'")).toEqual(
      ['typed [tz] true'],
    );
  });

  test("a user's function of the same name is not taken for PostgreSQL's", async () => {
    await bench.define(
      "CREATE FUNCTION extra.lower(varchar) RETURNS text RETURN 'a'",
      'SET search_path = public, extra',
    );
    expect(await bench.reads("SELECT FROM acct WHERE lower(code) = 'a'")).toEqual(['acct [code] true']);
    await bench.define('DROP FUNCTION extra.lower');
  });

  test.each(['und', 'tr', 'lt', 'el', 'hy'])(
    'no change of case in locale %s changes how a text folds',
    async (locale) => {
      const { rows } = await bench.session.query<{ text: string; changed: string }>(
        `SELECT text, changed FROM generate_series(1, 125300) code,
         LATERAL (SELECT CASE WHEN code NOT BETWEEN 55296 AND 57343 THEN chr(code) END COLLATE "${locale}-x-icu") AS c (letter),
         LATERAL (VALUES (letter), ('Ά' || letter || U&'\\0301Σ')) AS t (text),
         LATERAL (VALUES (lower(text)), (upper(text))) AS f (changed)
       WHERE (code < 1536 OR lower(letter) <> upper(letter)) AND changed <> text`,
      );
      expect(rows.length).toBeGreaterThan(5000);
      expect(rows.filter(({ text, changed }) => fold(text) !== fold(changed))).toEqual([]);
    },
  );
});

describe('values', () => {
  transcript({
    'SELECT FROM typed WHERE n = 1.50e1 AND f < 0.1': 'typed [] n = 15 and f < 0.1',
    "SELECT FROM typed WHERE c = 'a ' AND NOT b AND m = 'ok'": 'typed [] c = a  and b = f and m = ok',
    "SELECT FROM typed WHERE tz = '2030-01-01 09:00+09'": 'typed [] tz = 2030-01-01 00:00:00+00',
    "SELECT FROM typed WHERE ts >= date '2030-01-01'": 'typed [] ts >= 2030-01-01 00:00:00',
    "SELECT FROM typed WHERE y = '\\x0A'": 'typed [] y = \\x0a',
    'SELECT FROM typed WHERE r = 0.1': 'typed [r] true',
    "SELECT FROM typed WHERE ci = 'A'": 'typed [ci] true',
    "SELECT FROM typed WHERE m > 'sad'": 'typed [m] true',
    'SELECT FROM typed WHERE p IS NULL': 'typed [p] true',
    "SELECT FROM typed WHERE d = '01/02/2030'": 'typed [d] true',
    "SELECT FROM typed WHERE d < 'today'": 'typed [d] true',
    'SELECT FROM typed WHERE n = 1.25::numeric(5, 1)': 'typed [n] true',
    "SELECT FROM typed WHERE c <> ALL (ARRAY['a '])": 'typed [c] true',
    'SELECT FROM sale WHERE item > 9007199254740993': 'sale [] item > 9007199254740993',
    'SELECT FROM sale WHERE item = 9007199254740993::float8': 'sale [item] true',
  });

  test('a local time is placed within the reach of any time zone', async () => {
    await bench.configure("SET TimeZone = 'Asia/Tokyo'");
    expect(await bench.reads("SELECT FROM typed WHERE tz = '2030-01-02 00:00'")).toEqual([
      'typed [tz] tz >= 2030-01-01 08:00:00+00 and tz <= 2030-01-02 16:00:00+00',
    ]);
  });

  const binary = async (value: string): Promise<Parameter> =>
    (await bench.session.value<Buffer>(`SELECT record_send(ROW(${value}))`)).subarray(12);

  test.each([
    ['n', "'-12345.00670'::numeric", '-12345.0067'],
    ['n', "'0.00001'::numeric", '0.00001'],
    ['n', "'10000'::numeric", '10000'],
    ['f', "'1e-7'::float8", '1e-7'],
    ['d', "date '1999-12-31'", '1999-12-31'],
    ['tz', "timestamptz '1999-12-31 23:59:59.25+00'", '1999-12-31 23:59:59.25+00'],
    ['b', 'true', 't'],
    ['m', "'ok'::mood", 'ok'],
    ['u', `'${'A'.repeat(32)}'::uuid`, 'aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa'],
  ])('binary parameter for %s: %s', async (column, value, printed) => {
    const reads = await bench.reads(`SELECT FROM typed WHERE ${column} = $1`, await binary(value));
    expect(reads).toEqual([`typed [] ${column} = ${printed}`]);
  });

  test('arrays and nulls as parameters', async () => {
    const any = 'SELECT FROM acct WHERE id = ANY ($1)';
    expect(await bench.reads(any, '{4,"5",NULL}')).toEqual(['acct [] id in (4, 5)']);
    expect(await bench.reads(any, await binary('ARRAY[4, 5]'))).toEqual(['acct [] id in (4, 5)']);
    expect(await bench.reads(any, '{{4},{5}}')).toEqual(['acct [id] true']);
    const optional = 'SELECT FROM acct WHERE $1::int IS NULL OR id = $1';
    expect(await bench.reads(optional, '4')).toEqual(['acct [] id = 4']);
    expect(await bench.reads(optional, null)).toEqual(['acct [] true']);
  });

  test('a list past the limit widens to its span', async () => {
    const ids = Array.from({ length: 5000 }, (_, at) => at + 10);
    expect(await bench.reads(`SELECT FROM acct WHERE id IN (${ids})`)).toEqual([
      'acct [id] id >= 10 and id <= 5009',
    ]);
    const chain = ids.map((id) => `id = ${id}`).join(' OR ');
    expect(await bench.reads(`SELECT FROM acct WHERE bal = 1 AND (${chain})`)).toEqual([
      'acct [id bal] bal = 1',
    ]);
  });

  test('a value in another client encoding is not trusted', () => {
    const statement = bench.statement('SELECT FROM acct WHERE owner = $1', {
      settings: { client_encoding: 'LATIN1' },
    });
    const parameters = { types: [25], formats: [], values: [Buffer.from([0xc3, 0xa9])] };
    const reads =
      statement.plan.kind === 'query' && statement.plan.reads({ statement, parameters, result: null });
    expect(reads).toMatchObject({ reads: [{ where: { kind: 'true' }, columns: [1] }] });
  });

  test("a user's operator that could be chosen is not taken for the built-in one", async () => {
    await bench.define(`CREATE SCHEMA odd;
      CREATE FUNCTION odd.near(int, numeric) RETURNS bool LANGUAGE sql AS 'SELECT abs($1 - $2) < 2';
      CREATE OPERATOR odd.= (leftarg = int, rightarg = numeric, function = odd.near)`);
    const sql = "SELECT FROM acct WHERE id = 1.0 AND owner = 'ann'";
    expect(await bench.reads(sql)).toEqual(['acct [] id = 1 and owner = ann']);
    await bench.configure('SET search_path = public, odd');
    expect(await bench.reads(sql)).toEqual(['acct [id] owner = ann']);
    await bench.define('DROP SCHEMA odd CASCADE');
  });
});

describe('joins', () => {
  transcript({
    'SELECT qty FROM item i JOIN sale s ON s.item = i.id WHERE i.id = 1': [
      'join item [id] id = 1',
      'join sale [item qty] item = 1',
    ],
    'SELECT FROM item JOIN sale USING (id) JOIN acct USING (id) WHERE acct.id < 3': [
      'join item [id] id < 3',
      'join sale [id] id < 3',
      'join acct [id] id < 3',
    ],
    'SELECT FROM item i LEFT JOIN sale s ON s.item = i.id AND s.qty = 1 AND i.id = 2': [
      'item [id] true',
      'sale [item] qty = 1',
    ],
    'SELECT FROM item i LEFT JOIN sale s ON s.item = i.id WHERE s.id IS NULL AND i.id = 2': [
      'item [id] id = 2',
      'sale [id item] item = 2',
    ],
    'SELECT FROM item i FULL JOIN sale s ON s.item = i.id AND s.qty = 1': [
      'item [id] true',
      'sale [item qty] true',
    ],
    'SELECT FROM item i, sale s WHERE i.id = 1 OR s.id = 2': ['item [id] true', 'sale [id] true'],
    'SELECT FROM item i WHERE id = 1 AND NOT EXISTS (SELECT * FROM sale WHERE item = i.id)': [
      'item [id] id = 1',
      'sale [item] item = 1',
    ],
    'SELECT FROM item WHERE id IN (SELECT item FROM sale WHERE item > 5)': [
      'join item [id] id > 5',
      'join sale [item] item > 5',
    ],
    'SELECT FROM item WHERE id = 1 AND id NOT IN (SELECT item FROM sale)': [
      'item [id] id = 1',
      'sale [item] true',
    ],
  });
});

describe('subqueries, views and CTEs', () => {
  transcript({
    'SELECT owner FROM rich WHERE key = 3': 'acct [owner] bal > 60 and code in (c, d) and id = 3',
    "SELECT sum FROM totals WHERE owner = 'ann' AND sum > 5": 'acct [owner bal] owner = ann',
    'SELECT FROM (SELECT bal FROM acct GROUP BY ROLLUP (bal)) s WHERE bal IS NULL': 'acct [bal] true',
    'SELECT FROM (SELECT DISTINCT ON (bal) id FROM acct) s WHERE id = 2': 'acct [id bal] true',
    'SELECT FROM (SELECT id FROM acct LIMIT 2) s WHERE id = 1': 'acct [id] true',
    'SELECT FROM (SELECT id, rank() OVER (ORDER BY bal) FROM acct) s WHERE id = 1': 'acct [id bal] true',
    'WITH acct AS (SELECT * FROM item) SELECT kind FROM acct WHERE id = 1': 'item [kind] id = 1',
    'WITH acct AS (SELECT * FROM acct WHERE id = 1) SELECT bal FROM acct': 'acct [bal] id = 1',
    'WITH RECURSIVE r AS (SELECT 1 n UNION SELECT qty FROM sale, r WHERE id = n) SELECT FROM r WHERE n = 2':
      'sale [id qty] true',
    'SELECT id FROM item WHERE id = 1 EXCEPT SELECT item FROM sale': ['item [id] id = 1', 'sale [item] true'],
    'SELECT FROM item WHERE EXISTS (SELECT FROM sale, generate_series(1, 2) kind WHERE qty = 1 AND kind = 2)':
      ['item [kind] true', 'sale [] qty = 1'],
  });
});

describe('bounds', () => {
  transcript({
    'SELECT max(bal) FROM acct': 'acct [bal] bal > 70 or bal = 70',
    "SELECT min(bal) FROM acct WHERE owner = 'cy'": 'acct [bal] owner = cy and bal is not null',
    'SELECT max(bal), count(*) FROM acct': 'acct [bal] true',
    'SELECT max(owner) FROM acct': 'acct [owner] true',
    'SELECT id FROM acct ORDER BY id LIMIT 2 OFFSET 1': 'acct [id] id < 3 or id = 3',
    'SELECT id FROM acct ORDER BY id LIMIT 5': 'acct [id] true',
    'SELECT bal FROM acct ORDER BY 1 DESC LIMIT 2': 'acct [bal] bal > 70 or bal is null or bal = 70',
    'SELECT bal FROM acct ORDER BY bal DESC LIMIT 1': 'acct [bal] bal is null',
    'SELECT id, bal FROM acct ORDER BY bal, id LIMIT 1':
      'acct [id bal] bal < 50 or (bal = 50 and (id < 1 or id = 1))',
    'SELECT bal AS id FROM acct ORDER BY id LIMIT 1': 'acct [id bal] bal < 50 or bal = 50',
    'SELECT id, count(*) OVER () FROM acct ORDER BY id LIMIT 1': 'acct [id] true',
  });

  test('statements that differ in the place they sort by do not share a bound', async () => {
    const sorted = (place: number) => bench.reads(`SELECT id, bal FROM acct ORDER BY ${place} LIMIT 1`);
    expect(await sorted(1)).toEqual(['acct [id bal] id < 1 or id = 1']);
    expect(await sorted(2)).toEqual(['acct [id bal] bal < 50 or bal = 50']);
  });
});

describe('writes', () => {
  transcript({
    'INSERT INTO item VALUES (1, NULL)': [],
    'INSERT INTO item SELECT id, owner FROM acct WHERE bal = 70': 'acct [id owner] bal = 70',
    'UPDATE acct SET bal = 5 WHERE id = 1 RETURNING owner': 'acct [owner bal] id = 1',
    'UPDATE acct SET id = 9 WHERE id = 1 RETURNING (SELECT qty FROM sale WHERE item = acct.id)': [
      'acct [id] id = 1',
      'sale [item qty] true',
    ],
    'UPDATE acct SET bal = v.bal FROM (VALUES (1, 5), (2, 6)) v (id, bal) WHERE acct.id = v.id':
      'acct [id bal] id in (1, 2)',
    'DELETE FROM acct WHERE id = (SELECT id FROM acct WHERE bal = 50 ORDER BY id LIMIT 1)': [
      'acct [id] bal = 50',
      'acct [id] bal = 50',
    ],
    'WITH c AS (SELECT id FROM acct WHERE bal = 50 LIMIT 1) UPDATE acct a SET bal = 0 FROM c WHERE c.id = a.id':
      ['acct [id bal] bal = 50', 'acct [id] bal = 50'],
    'DELETE FROM acct WHERE bal IN (SELECT bal FROM acct WHERE id = 1 LIMIT 1)': [
      'acct [bal] true',
      'acct [bal] id = 1',
    ],
    'DELETE FROM acct WHERE id = 1': 'acct [] id = 1',
    "INSERT INTO acct VALUES (3, 'x', 0, 'z') ON CONFLICT DO NOTHING": 'acct [id code] code = z or id = 3',
    'INSERT INTO acct (bal, id) VALUES (0, 3), (0, 9) ON CONFLICT (id) DO UPDATE SET bal = acct.bal + 1':
      'acct [id bal] id = 3 or id = 9',
    'INSERT INTO acct VALUES (8), (4 + 5) ON CONFLICT DO NOTHING RETURNING 1': 'acct [id code] false',
    'INSERT INTO acct VALUES (8), (3) ON CONFLICT (id) DO NOTHING RETURNING 1': 'acct [id] id = 8 or id = 3',
    'INSERT INTO acct SELECT 3 ON CONFLICT (id) DO NOTHING': 'acct [id] true',
    'INSERT INTO typed (n) VALUES (1.25) ON CONFLICT DO NOTHING': 'typed [n] true',
    'MERGE INTO acct USING (SELECT 1 AS id) s ON acct.id = s.id WHEN MATCHED THEN UPDATE SET bal = 0':
      'acct [id bal] id in (1)',
    'WITH gone AS (DELETE FROM item WHERE id = 1) SELECT 1': 'item [] id = 1',
  });
});
