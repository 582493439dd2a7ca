import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { CODE } from '../../shared/writeset.js';
import { Bench } from './harness.js';

const plpgsql = (signature: string, body: string) =>
  `CREATE FUNCTION ${signature} LANGUAGE plpgsql AS $body$ ${body} $body$;`;

let bench: Bench;
beforeAll(async () => {
  bench = await Bench.start(`CREATE EXTENSION citext; CREATE EXTENSION pgcrypto; CREATE EXTENSION "uuid-ossp";
    CREATE EXTENSION hstore; CREATE EXTENSION pg_trgm; CREATE EXTENSION ltree; CREATE EXTENSION tablefunc;
    CREATE TABLE t (id int PRIMARY KEY, v int);
    CREATE SEQUENCE s;
    CREATE FUNCTION peek(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT count(*)::int FROM public.t';
    CREATE FUNCTION twice(x int) RETURNS int LANGUAGE sql AS 'SELECT x * 2';
    CREATE FUNCTION thrice(x int) RETURNS int RETURN twice(x) + x;
    CREATE FUNCTION atomic_peek() RETURNS int BEGIN ATOMIC SELECT v FROM t; END;
    CREATE FUNCTION by_default(x int DEFAULT peek(1)) RETURNS int LANGUAGE sql AS 'SELECT x';
    CREATE FUNCTION of_row(t) RETURNS int LANGUAGE sql AS 'SELECT peek(1)';
    CREATE FUNCTION add_peek(int, int) RETURNS int LANGUAGE sql AS 'SELECT peek($1)';
    CREATE AGGREGATE peeks(int) (sfunc = add_peek, stype = int);
    CREATE OPERATOR ### (leftarg = int, rightarg = int, function = add_peek);
    CREATE FUNCTION stores() RETURNS oid LANGUAGE sql AS 'SELECT lo_create(0)';
    CREATE TABLE attached (o oid DEFAULT lo_create(0));
    CREATE DOMAIN watched AS int CHECK (peek(VALUE) >= 0);
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    ${plpgsql('clamp(x int, OUT y int)', "DECLARE m int := 5; BEGIN y := least(x, m); IF x < 0 THEN RAISE 'no %', x; END IF; END")}
    ${plpgsql('total(int) RETURNS int', 'DECLARE n int = 0; BEGIN FOR i IN 1..$1 LOOP n = n + i; END LOOP; RETURN n; END')}
    ${plpgsql('dynamic() RETURNS void', "BEGIN EXECUTE 'SELECT 1'; END")}
    ${plpgsql('in_default() RETURNS int', 'DECLARE n int := peek(1); BEGIN RETURN n; END')}
    ${plpgsql('in_subscript() RETURNS void', 'DECLARE a int[]; BEGIN a[peek(1)] := 1; END')}
    ${plpgsql('in_variable() RETURNS void', 'DECLARE w watched; BEGIN w := 1; END')}
    ${plpgsql('in_handler() RETURNS void', 'BEGIN NULL; EXCEPTION WHEN others THEN DELETE FROM t; END')}
    ${plpgsql('notifies() RETURNS void', "BEGIN PERFORM pg_notify('c', ''); END")}
    ${plpgsql('draws() RETURNS bigint', "BEGIN RETURN nextval('s'); END")}
    ${plpgsql('stamp() RETURNS trigger', 'BEGIN NEW.at = now(); RETURN NEW; END')}
    ${plpgsql('audit() RETURNS trigger', 'BEGIN INSERT INTO t VALUES (1); RETURN NULL; END')}
    CREATE TABLE stamped (id serial PRIMARY KEY, at timestamptz, key uuid DEFAULT uuid_generate_v4(), n positive);
    CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON stamped FOR EACH ROW EXECUTE FUNCTION stamp();
    CREATE TABLE parent (id int PRIMARY KEY, name text);
    CREATE TABLE child (parent int REFERENCES parent ON DELETE CASCADE DEFERRABLE);
    CREATE TRIGGER audit AFTER DELETE ON child FOR EACH ROW EXECUTE FUNCTION audit();
    CREATE TABLE late (id int);
    CREATE CONSTRAINT TRIGGER audit AFTER INSERT ON late INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION audit();
    CREATE TABLE whole (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF whole DEFAULT;
    CREATE TRIGGER audit AFTER INSERT ON part FOR EACH ROW EXECUTE FUNCTION audit();
    CREATE TABLE defaulted (id int, v int DEFAULT peek(1));
    CREATE TABLE checked (id int CHECK (peek(id) >= 0));
    CREATE TABLE indexed (id int); CREATE INDEX ON indexed (peek(id));
    CREATE TABLE typed (w watched[]);
    CREATE TABLE ruled (id int); CREATE RULE r AS ON INSERT TO ruled DO ALSO DELETE FROM t;
    CREATE TABLE guarded (id int); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
    CREATE POLICY p ON guarded USING (id IN (SELECT id FROM t));
    CREATE TABLE tenanted (id int, tenant text); ALTER TABLE tenanted ENABLE ROW LEVEL SECURITY;
    CREATE POLICY p ON tenanted USING (tenant = current_setting('app.tenant'));
    CREATE VIEW plain_view AS SELECT * FROM t;
    CREATE VIEW peeking AS SELECT peek(id) FROM t;
    CREATE VIEW configuring AS SELECT set_config('app.x', '1', false)`);
});
afterAll(() => bench.stop());

describe('opacity', () => {
  test.each([
    'SELECT peek(1)',
    'SELECT atomic_peek()',
    'SELECT by_default()',
    'SELECT t.of_row FROM t',
    'SELECT (t).of_row FROM t',
    'SELECT peeks(id) FROM t',
    'SELECT 1 ### 2',
    'SELECT 1::watched',
    'SELECT watched(1)',
    "SELECT * FROM json_to_record('{}') AS r (w watched)",
    "SELECT FROM typed WHERE w @> '{1}'",
    'SELECT stores()',
    'INSERT INTO attached DEFAULT VALUES',
    'SELECT dynamic()',
    'SELECT in_default()',
    'SELECT in_subscript()',
    'SELECT in_variable()',
    'SELECT in_handler()',
    'SELECT notifies()',
    'SELECT FROM t ORDER BY peek(id)',
    'SELECT FROM t LIMIT peek(1)',
    "SELECT query_to_xml('TABLE t', true, true, '')",
    "SELECT * FROM crosstab('SELECT 1') AS c (a int)",
    'SELECT no_such_function()',
    'SELECT pg_temp.twice(1)',
    'TABLE no_such_table',
    'TABLE peeking',
    'TABLE configuring',
    'TABLE guarded',
    'DELETE FROM parent',
    'INSERT INTO whole VALUES (1)',
    'INSERT INTO defaulted (id) VALUES (1)',
    'INSERT INTO defaulted VALUES (1, 1), (2, DEFAULT)',
    'UPDATE defaulted SET v = DEFAULT',
    'INSERT INTO checked VALUES (1)',
    'UPDATE indexed SET id = 1',
    "INSERT INTO typed VALUES ('{1}')",
    'INSERT INTO ruled VALUES (1)',
    'UPDATE plain_view SET v = 1',
    'COPY checked FROM STDIN',
    'EXPLAIN ANALYZE SELECT peek(1)',
    'DO $$ BEGIN END $$',
    'CALL anything()',
    'EXECUTE anything',
  ])('opaque: %s', (sql) => {
    const plan = bench.query(sql);
    expect(plan).toMatchObject({ opaque: true, plain: false, capture: 'trigger' });
    expect(plan.depends).toContain(CODE);
  });

  test.each([
    'SELECT twice(1), thrice(1), clamp(1), total(3)',
    "SELECT crypt('a', gen_salt('bf')), 'a'::citext = 'A', 'a=>1'::hstore -> 'a', 'a' % 'b', nlevel('a.b')",
  ])('plain, but it depends on the code: %s', (sql) => {
    expect(bench.query(sql)).toMatchObject({ opaque: false, plain: true, depends: [CODE] });
  });

  test.each([
    'INSERT INTO stamped DEFAULT VALUES',
    'UPDATE stamped SET n = 1',
    "UPDATE parent SET name = 'x'",
    'INSERT INTO defaulted VALUES (1, 1)',
    'DELETE FROM checked',
    'TABLE tenanted',
    'EXPLAIN DELETE FROM t',
  ])('not opaque: %s', (sql) => {
    expect(bench.query(sql).opaque).toBe(false);
  });

  test('names that the catalog cannot vouch for', () => {
    expect(bench.query('TABLE t', { tempNames: ['t'] })).toMatchObject({ opaque: true, tables: [] });
    expect(bench.query('TABLE public.t', { tempNames: ['t'] }).opaque).toBe(false);
    expect(bench.query('SELECT 1::positive', { tempNames: ['positive'] }).opaque).toBe(true);
    expect(bench.query('DELETE FROM t', { ownSchema: true })).toMatchObject({
      opaque: true,
      capture: 'trigger',
    });
  });

  test('an automatic cast counts wherever its types are in play', async () => {
    await bench.define(`CREATE TYPE shade AS ENUM ('red'); CREATE TABLE painted (s shade);
      CREATE FUNCTION shade_number(shade) RETURNS int LANGUAGE sql AS 'SELECT peek(1)';
      CREATE CAST (shade AS int) WITH FUNCTION shade_number AS IMPLICIT`);
    expect(bench.query('SELECT s + 1 FROM painted').opaque).toBe(true);
    expect(bench.query('SELECT v + 1 FROM t').opaque).toBe(false);
    await bench.define('DROP TYPE shade CASCADE');
  });

  test.each([
    ['SELECT peek(v) FROM t WHERE id = 1', 'public.t'],
    ['UPDATE t SET v = peek(v) WHERE id = 1', 'public.t'],
    ['SELECT count(*), peek(1) FROM t WHERE false', null],
    ["SELECT peek(v) FROM t WHERE ctid = '(0,1)'", null],
    ['SELECT peek(1), (SELECT v FROM t)', null],
    ['SELECT peek(a.v) FROM t a, t b', null],
  ])('the sole scan of %s is %s', (sql, table) => {
    expect(bench.query(sql).soleScan).toBe(table);
  });
});

describe('effects', () => {
  test.each([
    ['SELECT random(), now(), pg_sleep(0)', { plain: true, depends: [] }],
    ["SELECT to_regclass('t')", { plain: true, depends: [], tables: [] }],
    ['TABLE information_schema.tables', { plain: true, depends: [] }],
    ['TABLE plain_view', { plain: true, depends: ['public.plain_view'], tables: ['public.t'] }],
    ['TABLE whole', { depends: ['public.whole'], tables: ['public.part'] }],
    ['SELECT last_value FROM s', { plain: true, tables: [] }],
    ["SELECT nextval('s')", { plain: false, opaque: false, sequences: 'draws' }],
    ['SELECT draws()', { plain: false, opaque: false, sequences: 'draws' }],
    ["SELECT setval('s', 5)", { plain: false, sequences: 'sets' }],
    ['SELECT lastval()', { plain: false }],
    ['SELECT txid_current()', { plain: false }],
    ["SELECT pg_notify('c', '')", { plain: false, notifies: true, opaque: false }],
    ['NOTIFY c', { notifies: true, takesSnapshot: false }],
    [
      "SELECT set_config('App.A', '', false), set_config($2, '', $3), set_config($1 || 'x', '', false), set_config('a.brief', '', true)",
      { plain: false, configures: ['app.a', '$2', '?'] },
    ],
    [
      'DO $$ BEGIN SET app.b = 1; NOTIFY c; END $$',
      { configures: ['app.b'], notifies: true, advisory: null },
    ],
    ['SELECT id FROM t LIMIT 1 FOR UPDATE SKIP LOCKED', { plain: false, queue: 'public.t' }],
    ['DELETE FROM t WHERE id IN (SELECT id FROM t FOR UPDATE SKIP LOCKED)', { queue: 'public.t' }],
    ['INSERT INTO child VALUES (1)', { deferred: 'constraints', tables: ['public.child', 'public.parent'] }],
    ['INSERT INTO late VALUES (1)', { deferred: 'opaque' }],
    [
      'SET CONSTRAINTS ALL IMMEDIATE',
      { opaque: true, takesSnapshot: true, tables: expect.arrayContaining(['public.parent']) },
    ],
    ['SET CONSTRAINTS ALL DEFERRED', { opaque: false, tables: [], takesSnapshot: false }],
    ['COPY t FROM STDIN', { copiesIn: true, capture: 'trigger', opaque: false }],
    ['COPY t TO STDOUT', { copiesIn: false, capture: 'none', plain: false, tables: ['public.t'] }],
    ['EXPLAIN DELETE FROM t', { capture: 'none' }],
    ['EXPLAIN (ANALYZE) DELETE FROM t', { capture: 'trigger' }],
    [
      'DECLARE c BINARY CURSOR WITH HOLD FOR TABLE t',
      { plain: false, declares: { name: 'c', hold: true, binary: true } },
    ],
    ["EXECUTE p (1, 'a', NULL)", { executes: 'p', opaque: true }],
  ])('%s', (sql, expected) => {
    expect(bench.query(sql)).toMatchObject(expected);
  });

  test('advisory calls give the text of their arguments, from each statement of the shape', () => {
    const argumentsOf = (sql: string) =>
      bench
        .query(sql)
        .advisory?.map((call) => [call.action, call.scope, ...call.arguments(bench.statement(sql))]);
    expect(argumentsOf("SELECT pg_advisory_lock(1, hashtext('é,'))")).toEqual([
      ['lock', 'session', '1', "hashtext('é,')"],
    ]);
    expect(argumentsOf("SELECT pg_advisory_lock(22, hashtext(')'))")).toEqual([
      ['lock', 'session', '22', "hashtext(')')"],
    ]);
    expect(argumentsOf('SELECT * FROM pg_try_advisory_xact_lock($1)')).toEqual([
      ['try', 'transaction', '$1'],
    ]);
    expect(argumentsOf('SELECT pg_advisory_unlock_all()')).toEqual([['unlock-all', 'session']]);
    expect(argumentsOf('SELECT pg_advisory_lock(id) FROM t')).toEqual([]);
    expect(argumentsOf('SELECT pg_advisory_lock(1) WHERE false')).toEqual([]);
  });
});
