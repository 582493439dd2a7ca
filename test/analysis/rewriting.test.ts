import { afterAll, afterEach, beforeAll, expect, onTestFinished, test } from 'vitest';
import { REWRITTEN_MARK } from '../../replica-agent/analysis/plan.js';
import { Connection } from '../support/connection.js';
import { until } from '../support/until.js';
import { Bench } from './harness.js';

let bench: Bench;
beforeAll(async () => {
  bench = await Bench.start(`CREATE TABLE t (id serial PRIMARY KEY, t text); INSERT INTO t VALUES (1, 'a');
    CREATE TABLE "Odd ""name""" ("a b" int, c varchar, v int, PRIMARY KEY ("a b", c)); INSERT INTO "Odd ""name""" VALUES (1, 'c', 0);
    CREATE TABLE bag (v int); INSERT INTO bag VALUES (1);
    CREATE TABLE late (id int PRIMARY KEY DEFERRABLE, v int); INSERT INTO late VALUES (1, 0);
    CREATE TABLE stamped (LIKE late INCLUDING DEFAULTS, PRIMARY KEY (id)); INSERT INTO stamped VALUES (1, 0);
    CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.v := 7; RETURN NEW; END';
    CREATE TRIGGER stamp BEFORE UPDATE ON stamped FOR EACH ROW EXECUTE FUNCTION stamp();
    CREATE TABLE rekeyed (LIKE stamped INCLUDING ALL); INSERT INTO rekeyed VALUES (1, 0);
    CREATE FUNCTION rekey() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.id := 7; RETURN NEW; END';
    CREATE TRIGGER rekey BEFORE UPDATE ON rekeyed FOR EACH ROW EXECUTE FUNCTION rekey();
    CREATE TABLE parent (id int PRIMARY KEY, v int); CREATE TABLE child (p int REFERENCES parent ON UPDATE CASCADE ON DELETE SET NULL);
    CREATE TABLE elder (id int PRIMARY KEY, v int); CREATE TABLE heir () INHERITS (elder);
    CREATE TABLE whole (id int) PARTITION BY LIST (id);
    CREATE TABLE guarded (id int); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
    CREATE TYPE span AS (since timestamptz[]); CREATE TABLE timed (s span);
    CREATE TABLE measured (f float8); CREATE TABLE paid (m money);
    CREATE ROLE writer; CREATE ROLE readers; CREATE ROLE heir IN ROLE readers; CREATE ROLE aloof NOINHERIT IN ROLE readers;
    GRANT INSERT ON t TO PUBLIC; GRANT SELECT (id) ON t TO writer; GRANT SELECT ON t TO readers`);
});
afterEach(() => bench.configure('ROLLBACK; RESET ALL'));
afterAll(() => bench.stop());

/** The rewritten text, or how else the statement is captured. */
function rewritten(sql: string, role = 'postgres'): string {
  const { capture } = bench.query(sql, { role });
  return typeof capture === 'string' ? capture : capture.sql(bench.statement(sql, { role }));
}

async function returned(sql: string) {
  const own = rewritten(sql).replace(/\/\*onecopy\(\*\/.*?\/\*\)\*\//g, '');
  expect(own.startsWith(REWRITTEN_MARK + sql)).toBe(true);
  await bench.session.run('BEGIN');
  return (await bench.attempt(rewritten(sql))).rows;
}

test.each([
  ["INSERT INTO t VALUES (2, 'b c') -- comment", [['(2,"b c")']]],
  ['INSERT INTO t AS new SELECT 2 RETURNING id', [['2', '(2,)']]],
  ['INSERT INTO t VALUES (1), (2) ON CONFLICT DO NOTHING', [['(2,)']]],
  ["UPDATE t SET t = 'b' RETURNING * /* comment */", [['1', 'b', '(1,a)', '(1,b)']]],
  ["UPDATE t new SET t = 'b'", [['(1,a)', '(1,b)']]],
  ['WITH t AS (SELECT 5 n) UPDATE t x SET t = n FROM t, bag', [['(1,a)', '(1,5)']]],
  ['UPDATE "Odd ""name""" SET v = 1', [['(1,c,0)', '(1,c,1)']]],
  ["UPDATE t SET t = 'b' WHERE id = 1 OR id = 2 -- comment", [['(1,a)', '(1,b)']]],
  [
    "UPDATE t SET t = (SELECT 'where' WHERE true) WHERE t.t = 'returning' OR true RETURNING 1 AS where",
    [['1', '(1,a)', '(1,where)']],
  ],
  ["UPDATE t SET t = 'b' WHERE NOT id = 2 -- comment\nRETURNING id", [['1', '(1,a)', '(1,b)']]],
  ["UPDATE t SET t = 'b' WHERE id IN (SELECT v FROM bag)", [['(1,a)', '(1,b)']]],
  ['UPDATE stamped SET v = 1', [['(1,0)', '(1,7)']]],
  ['DELETE FROM t old USING bag WHERE v = id', [['(1,a)']]],
  ['DELETE FROM bag', [['(1)']]],
  ['UPDATE parent SET v = 1', []],
  ['UPDATE ONLY elder SET v = 1', []],
])('%s', async (sql, rows) => {
  expect(await returned(sql)).toEqual(rows);
});

test.each([
  ['UPDATE t SET id = 2', ['(1,a)', '(2,a)']],
  ['UPDATE bag SET v = 2', ['(1)', '(2)']],
  ['UPDATE late SET v = 2', ['(1,0)', '(1,2)']],
  ['UPDATE rekeyed SET v = 2', ['(1,0)', '(7,2)']],
])('without a steady key, only PostgreSQL 18 gives the old row of a join: %s', async (sql, images) => {
  expect(await returned(sql)).toEqual([images]);
  await bench.session.run('ROLLBACK');
  const joined = `${sql} FROM (SELECT) AS one`;
  if (bench.server.major >= 18) expect(await returned(joined)).toEqual([images]);
  else expect(rewritten(joined)).toBe('trigger');
});

test.each([
  "UPDATE t old SET t = 'b'",
  "UPDATE t SET t = 'b' FROM bag old",
  "UPDATE t SET t = 'b' FROM (SELECT) AS old",
])('a range named old is never taken for the old row: %s', async (sql) => {
  if (bench.server.major >= 18) expect(rewritten(sql)).toBe('trigger');
  else expect(await returned(sql)).toEqual([['(1,a)', '(1,b)']]);
});

test.each([
  'INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET t = NULL',
  'WITH w AS (DELETE FROM bag) DELETE FROM t',
  'WITH w AS (DELETE FROM bag) SELECT 1',
  'MERGE INTO t USING bag ON true WHEN MATCHED THEN DELETE',
  'DELETE FROM parent',
  'UPDATE parent SET id = 2',
  'DELETE FROM elder',
  'INSERT INTO whole VALUES (1)',
  'INSERT INTO guarded VALUES (1)',
  "INSERT INTO t (t) VALUES (set_config('DateStyle', 'SQL', true))",
])('by trigger, yet not opaque: %s', (sql) => {
  expect(bench.query(sql)).toMatchObject({ capture: 'trigger', opaque: false });
});

test.each(['id = 1', 't LIKE $$_$$ OR false'])(
  'after a wait for a lock, the old row is the one that was replaced: %s',
  async (where) => {
    const sql = rewritten(`UPDATE t SET t = t || '!' WHERE ${where}`);
    const holder = await Connection.open(bench.server.address);
    onTestFinished(() => holder.run("UPDATE t SET t = 'a'").then(() => holder.end()));
    await holder.run('BEGIN', "UPDATE t SET t = 'h'");
    await bench.session.run('BEGIN ISOLATION LEVEL READ COMMITTED');
    const waiting = bench.attempt(sql);
    await until(() => holder.value('SELECT bool_or(NOT granted) FROM pg_locks'));
    await holder.run('COMMIT');
    expect((await waiting).rows).toEqual([['(1,h)', '(1,h!)']]);
  },
);

test('only for a role that may read the whole row', async () => {
  for (const role of ['writer', 'heir', 'aloof', 'readers']) {
    const mayRead = await bench.session.value("SELECT has_table_privilege($1, 't', 'SELECT')", [role]);
    expect([role, rewritten('INSERT INTO t VALUES (2)', role) !== 'trigger']).toEqual([role, mayRead]);
  }
});

test('the session prints the image only where its settings cannot change it', async () => {
  const printers = () =>
    ['t', 'timed', 'measured', 'paid'].map(
      (table) => /(\w+)\("/.exec(rewritten(`DELETE FROM ${table}`))?.[1],
    );
  expect(printers()).toEqual(['record_out', 'record_out', 'record_out', 'image']);
  await bench.configure("SET TimeZone = 'Europe/London'; SET extra_float_digits = 3");
  expect(printers()).toEqual(['record_out', 'image', 'record_out', 'image']);
  await bench.configure('SET extra_float_digits = 0');
  expect(printers()).toEqual(['record_out', 'image', 'image', 'image']);
});

test.each([
  ["INSERT INTO t (t) VALUES ('a')", [0], 'none'],
  ['INSERT INTO t VALUES (DEFAULT), (DEFAULT)', [0], 'none'],
  ['INSERT INTO t VALUES (5)', [], 'none'],
  ['INSERT INTO t VALUES (DEFAULT), (5)', [], 'draws'],
  ["INSERT INTO t VALUES (nextval('t_id_seq'))", [], 'draws'],
])('sequence values of %s', (sql, columns, sequences) => {
  expect(bench.query(sql)).toMatchObject({ capture: { sequences: columns }, sequences });
});
