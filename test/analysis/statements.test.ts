import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { nestedStatements, withoutData } from '../../replica-agent/analysis/ddl-text.js';
import { Bench } from './harness.js';

let bench: Bench;
beforeAll(async () => {
  bench = await Bench.start(`CREATE TABLE t (id int PRIMARY KEY, v text); CREATE INDEX by_v ON t (v);
    CREATE TABLE u (t int REFERENCES t); CREATE ROLE ann; CREATE SEQUENCE s`);
});
afterAll(() => bench.stop());

const texts = (sql: string, settings = {}) =>
  bench.analyze(sql, { settings })?.map((statement) => statement.sql);

describe('splitting', () => {
  test.each([
    [['SELECT 1', 'SELECT 2']],
    [["SELECT ';', \";\", $a$ $$; $a$, E'\\';', a$$b /* ; /* ; */ ; */ FROM t -- ;\n", 'COMMIT']],
    [["SELECT E'a'\n '\\';'", 'COMMIT']],
    [['CREATE RULE r AS ON INSERT TO t DO (DELETE FROM u; DELETE FROM u)', 'COMMIT']],
    [['CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END', 'END']],
    [['CREATE PROCEDURE p() BEGIN ATOMIC END', 'BEGIN']],
  ])('%j', (statements) => {
    expect(texts(`;${statements.join('; ')};`)).toEqual(statements.map((sql) => sql.trimEnd()));
  });

  test('an empty string has no statement, and a syntax error anywhere spoils all', () => {
    for (const sql of ['', ' ; ;', '-- nothing', '/**/;']) expect(bench.analyze(sql)).toEqual([]);
    for (const sql of ['SELECT 1; SELEC', "SELECT 'a", 'SELECT 1 /*', 'SELECT (1; 2)'])
      expect(bench.analyze(sql)).toBeNull();
  });

  test('offsets count characters as PostgreSQL does', async () => {
    const sql = "SELECT 'é\u{1F600}'; SELECT nothing";
    const error = await bench.session.run(sql).catch((caught) => caught);
    expect((bench.analyze(sql)?.[1]?.offset ?? 0) + 'SELECT n'.length).toBe(Number(error.position));
  });

  test('strings with backslashes, when those escape', () => {
    const settings = { standard_conforming_strings: 'off' };
    const sql = "SELECT FROM t WHERE v = '\\'; COMMIT; --'";
    expect(texts(`${sql}; ROLLBACK`, settings)).toEqual([sql, 'ROLLBACK']);
    expect(bench.query(sql, { settings }).opaque).toBe(true);
    expect(bench.query("SELECT FROM t WHERE v = 'a'", { settings }).opaque).toBe(false);
  });

  test('bytes of another encoding make it opaque', () => {
    const settings = { client_encoding: 'LATIN2' };
    expect(bench.query("SELECT FROM t WHERE v = 'è'", { settings }).opaque).toBe(true);
    expect(bench.query("SELECT FROM t WHERE v = 'e'", { settings }).opaque).toBe(false);
  });

  test('words that only a newer server reserves are names on an older one', async () => {
    await bench.define('CREATE TABLE old_words ("system_user" int)');
    const reads = await bench.reads('SELECT system_user FROM old_words');
    expect(reads).toEqual([bench.server.major < 16 ? 'old_words [system_user] true' : 'old_words [] true']);
  });
});

describe('templates', () => {
  test('statements that differ in values and comments share a plan', async () => {
    const [first, second] = [
      "SELECT FROM t WHERE id = -1 AND v = 'é' /* a */",
      "SELECT FROM t WHERE id = -25 AND v = 'o''x' /* b */",
    ];
    expect(bench.plan(second)).toBe(bench.plan(first));
    expect(await bench.reads(first)).toEqual(['t [] id = -1 and v = é']);
    expect(await bench.reads(second)).toEqual(["t [] id = -25 and v = o'x"]);
    expect(bench.query(first).shape).toEqual({
      text: 'SELECT FROM t WHERE id = -? AND v = ?',
      tables: ['public.t'],
    });
  });

  test('literals that the grammar folds or joins keep their own meaning', async () => {
    expect(await bench.reads('SELECT FROM t WHERE id = - - 1')).toEqual(['t [] id = 1']);
    expect(await bench.reads('SELECT FROM t WHERE id = - - 2')).toEqual(['t [] id = 2']);
    expect(await bench.reads("SELECT FROM t WHERE v = 'a'\n'b'")).toEqual(['t [] v = ab']);
    expect(await bench.reads("SELECT FROM t WHERE v = 'a'\n'c'")).toEqual(['t [] v = ac']);
    expect(await bench.reads("SELECT FROM t WHERE v = U&'\\0061'")).toEqual(['t [] v = a']);
    expect(bench.plan('SELECT 1::float(10)')).not.toBe(bench.plan('SELECT 1::float(30)'));
  });

  test('the name in set_config is part of the shape, and its value is not', () => {
    const plan = (name: string, value: string) =>
      bench.query(`SELECT set_config('${name}', '${value}', false)`);
    expect(plan('a.b', '1').configures).toEqual(['a.b']);
    expect(plan('a.c', '1').configures).toEqual(['a.c']);
    expect(plan('a.b', '2')).toBe(plan('a.b', '1'));
  });

  test('no value reaches a shape', () => {
    expect(bench.query("ALTER ROLE ann PASSWORD 'secret' -- secret").shape.text).toBe(
      'ALTER ROLE ann PASSWORD ?',
    );
    expect(bench.query("SELECT $$secret$$, E'secret'").shape.text).toBe('SELECT ?, ?');
  });
});

describe('size', () => {
  const nestings: Record<string, (depth: number) => string> = {
    parentheses: (depth) => `SELECT ${'abs('.repeat(depth)}id${')'.repeat(depth)} FROM t`,
    sums: (depth) => `SELECT id${'+1'.repeat(depth)} FROM t`,
    constants: (depth) => `SELECT FROM t WHERE id = 1${'+1'.repeat(depth)}`,
    signs: (depth) => `SELECT ${'-+'.repeat(depth / 2)}id FROM t`,
    negations: (depth) => `SELECT FROM t WHERE ${'NOT '.repeat(depth)}id = 1`,
    alternation: (depth) =>
      `SELECT FROM t WHERE ${'(id=1 OR id=2 AND '.repeat(depth)}true${')'.repeat(depth)}`,
    unions: (depth) => `SELECT id FROM t${' UNION SELECT 1'.repeat(depth)}`,
    joins: (depth) => `SELECT FROM t${' JOIN u ON true AND true'.repeat(depth)}`,
    subqueries: (depth) => `${'SELECT('.repeat(depth)}TABLE t${')'.repeat(depth)}`,
  };

  test.each(Object.entries(nestings))(
    'deep %s still cover the table, and leave the parser sound',
    (_, nest) => {
      for (const depth of [100, 290, 390, 590, 1150, 3000, 50_000]) {
        const statement = bench.statement(nest(depth));
        const { reads } = bench
          .query(statement.sql)
          .reads({ statement, parameters: { types: [], formats: [], values: [] }, result: null });
        expect(reads.map((read) => read.table)).toContain('public.t');
        expect(bench.query(`SELECT v AS "${depth}" FROM t`).plain).toBe(true);
      }
    },
  );

  test('a huge INSERT is opaque, and what may not be a query is refused', () => {
    const rows = Array.from({ length: 60_000 }, (_, id) => `(${id}, 'a')`);
    expect(bench.query(`INSERT INTO t VALUES ${rows}`)).toMatchObject({ opaque: true, capture: 'trigger' });
    for (const sql of ['CREATE VIEW v AS SELECT 1', 'SELECT 1 INTO copy WHERE 1 = 1']) {
      expect(bench.plan(sql + '+1'.repeat(50_000))).toMatchObject({
        kind: 'refused',
        error: { code: '54000' },
      });
    }
  });

  test('CTEs that double at each step are not expanded for ever', () => {
    const steps = Array.from(
      { length: 40 },
      (_, at) => `c${at + 1} AS (SELECT a.id FROM c${at} a, c${at} b)`,
    );
    expect(bench.query(`WITH c0 AS (TABLE t), ${steps} TABLE c40`).tables).toEqual(['public.t']);
  });
});

describe('session statements', () => {
  test.each([
    [
      'START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE',
      { kind: 'begin', tag: 'START TRANSACTION', modes: { isolation: 'repeatable read', readOnly: false } },
    ],
    ['END AND CHAIN', { kind: 'commit', chain: true }],
    ['ROLLBACK TO "A"', { kind: 'rollback-to', name: 'A' }],
    ['SET TRANSACTION READ ONLY', { kind: 'set-transaction', modes: { readOnly: true } }],
    [
      "SET transaction_isolation = 'SERIALIZABLE'",
      { kind: 'set-transaction', modes: { isolation: 'serializable' } },
    ],
    [
      'SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY',
      { kind: 'set', name: 'default_transaction_read_only', value: 'on', local: false },
    ],
    ["SET LOCAL Onecopy.Lane = a, 'B'", { kind: 'set', name: 'onecopy.lane', value: 'a, B', local: true }],
    ['SET onecopy.version = 0', { kind: 'set', name: 'onecopy.version', value: '0', local: false }],
    ["SET TIME ZONE 'UTC'", { kind: 'set', name: 'timezone', value: 'UTC', local: false }],
    ['RESET ALL', { kind: 'set', name: null, value: null, local: false }],
    ['SHOW TRANSACTION ISOLATION LEVEL', { kind: 'show', name: 'transaction_isolation' }],
    ['DISCARD ALL', { kind: 'discard', what: 'all' }],
    ['PREPARE "as" (int) AS SELECT $1 AS a', { kind: 'prepare', name: 'as', body: 'SELECT $1 AS a' }],
    ['DEALLOCATE ALL', { kind: 'deallocate', name: null }],
    ['UNLISTEN *', { kind: 'unlisten', channel: null }],
    ['CLOSE ALL', { kind: 'cursor', cursor: null, closes: true }],
    ['CLUSTER', { kind: 'maintenance', shared: true }],
    ['VACUUM t', { kind: 'maintenance', shared: true }],
  ])('%s', (sql, plan) => {
    expect(bench.plan(sql)).toEqual(plan);
  });
});

describe('refusals', () => {
  test.each([
    'ALTER DATABASE postgres SET TABLESPACE pg_default',
    "CREATE TABLESPACE s LOCATION '/s'",
    'ALTER SYSTEM RESET ALL',
    "PREPARE TRANSACTION 'x'",
    "COMMIT PREPARED 'x'",
    'DROP SUBSCRIPTION s',
    'SELECT onecopy_lo_create(0)',
    'DELETE FROM pg_class',
    'WITH w AS (UPDATE pg_catalog.pg_proc SET prosrc = NULL) SELECT 1',
    'COPY pg_description FROM STDIN',
    'TRUNCATE pg_onecopy.applied',
    'SELECT pg_onecopy.image(1)',
    'DROP SCHEMA pg_onecopy CASCADE',
    'ALTER TABLE t SET SCHEMA pg_onecopy',
    'GRANT ALL ON ALL TABLES IN SCHEMA pg_onecopy TO ann',
    'ALTER EVENT TRIGGER "0_onecopy_ddl" DISABLE',
    'DROP EVENT TRIGGER other, "0_onecopy_ddl"',
    "SELECT pg_create_logical_replication_slot('s', 'pgoutput')",
    'EXPLAIN ANALYZE CREATE TABLE c AS SELECT 1',
    'CREATE TEMP TABLE c () INHERITS (t)',
  ])('%s', (sql) => {
    expect(bench.plan(sql)).toMatchObject({
      kind: 'refused',
      error: { code: '0A000', hint: expect.any(String) },
    });
  });

  test.each([
    'TABLE pg_onecopy.applied',
    "SELECT FROM pg_namespace WHERE nspname <> 'pg_onecopy'",
    'EXPLAIN CREATE TABLE c AS SELECT 1',
    'CREATE TEMP TABLE c (LIKE t)',
    'ALTER DATABASE postgres SET work_mem = 100',
  ])('allowed: %s', (sql) => {
    expect(bench.plan(sql).kind).toBe('query');
  });
});

describe('DDL', () => {
  test.each([
    ['ALTER TABLE u ADD FOREIGN KEY (t) REFERENCES t', ['public.t', 'public.u'], false],
    ['DROP TABLE u, missing', ['public.u'], false],
    ['DROP INDEX by_v', ['public.t'], false],
    ['DROP TRIGGER x ON public.u', ['public.u'], false],
    ['TRUNCATE t CASCADE', ['public.t', 'public.u'], false],
    ['LOCK t IN SHARE MODE', ['public.t'], false],
    ['SELECT 1 INTO fresh', [], false],
    ['GRANT ALL ON DATABASE postgres TO ann', [], false],
    ['CLUSTER t USING by_v', ['public.t'], true],
    ['REASSIGN OWNED BY ann TO postgres', [], true],
    ['ALTER DATABASE postgres OWNER TO ann', [], true],
    ['DROP EVENT TRIGGER e', [], true],
    ['GRANT SET ON PARAMETER work_mem TO ann', [], true],
  ])('%s', (sql, tables, unannounced) => {
    const { ddl } = bench.query(sql);
    expect([ddl?.tables.toSorted(), ddl?.unannounced]).toEqual([tables, unannounced]);
  });

  test.each([
    'CREATE TEMP TABLE x AS TABLE t',
    'DROP TABLE scratch',
    'CREATE INDEX ON scratch (a)',
    'LOCK t IN ROW SHARE MODE',
  ])('changes nothing that is replicated: %s', (sql) => {
    expect(bench.query(sql, { tempNames: ['scratch'] }).ddl).toBeNull();
  });

  test.each([
    ['CREATE INDEX /* concurrently */ CONCURRENTLY ON t (v)', 'CREATE INDEX /* concurrently */ ON t (v)'],
    ['DROP INDEX CONCURRENTLY by_v', 'DROP INDEX by_v'],
    ['ALTER TABLE t DETACH PARTITION p CONCURRENTLY', 'ALTER TABLE t DETACH PARTITION p '],
    ['ALTER TABLE t DISABLE TRIGGER ALL', 'ALTER TABLE t DISABLE TRIGGER USER'],
    [
      "SELECT 'é' FROM pg_sequence, pg_catalog.pg_sequences s",
      `SELECT 'é' FROM pg_onecopy.pg_sequence() AS "pg_sequence", pg_onecopy.pg_sequences s`,
    ],
    ['TABLE information_schema.sequences', 'SELECT * FROM pg_onecopy.sequences AS "sequences" '],
    [
      'SELECT last_value FROM ONLY public.s x',
      "SELECT last_value FROM pg_onecopy.sequence_row('public.s') x",
    ],
    ['TABLE s', `SELECT * FROM pg_onecopy.sequence_row('public.s') AS "s"`],
    ['WITH s AS (SELECT) TABLE s', undefined],
    ['SELECT FROM pg_get_sequence_data(1)', 'SELECT FROM pg_onecopy.pg_get_sequence_data(1)'],
    ['REFRESH MATERIALIZED VIEW CONCURRENTLY m', undefined],
  ])('substitute for %s', (sql, expected) => {
    const text = bench.query(sql, { role: 'ann' }).substitute?.(bench.statement(sql, { role: 'ann' }));
    expect(text?.replace(/ +/g, ' ')).toBe(expected);
  });

  test('a superuser may switch all triggers', () => {
    expect(bench.query('ALTER TABLE t DISABLE TRIGGER ALL').substitute).toBeNull();
  });

  test('nested statements are those that PostgreSQL announces', async () => {
    const statements = [
      `CREATE TABLE n (a text DEFAULT '"\nPL/pgSQL function f')`,
      'GRANT ALL ON n TO ann',
      'DROP TABLE n',
    ];
    const text = `${statements[0]}; INSERT INTO n DEFAULT VALUES; TRUNCATE n; ALTER ROLE ann LOGIN; ${statements.slice(1).join(';')}`;
    const contexts = await bench.session.run<{ context: string }>(
      `BEGIN; CREATE TABLE seen (context text);
       CREATE FUNCTION see() RETURNS event_trigger LANGUAGE plpgsql AS $$
         DECLARE c text; BEGIN GET DIAGNOSTICS c = PG_CONTEXT; INSERT INTO seen VALUES (c); END $$;
       CREATE EVENT TRIGGER see ON ddl_command_end EXECUTE FUNCTION see();
       DO $do$ BEGIN EXECUTE $text$${text}$text$; END $do$; TABLE seen`,
    );
    await bench.session.run('ROLLBACK');
    expect(
      contexts.map(({ context }) => nestedStatements(context.slice(context.indexOf('SQL statement "')))),
    ).toEqual(statements.map(() => statements));
    expect(nestedStatements('SQL statement "CREATE TABLE')).toBeNull();
  });

  test.each(['', ' WITH DATA', ' with no data', ' -- with data', ';'])(
    'withoutData, ending in "%s"',
    (ending) => {
      const head = 'CREATE MATERIALIZED VIEW m AS SELECT 1 AS data';
      expect(withoutData(head + ending).toUpperCase()).toBe(`${head} WITH NO DATA`.toUpperCase());
    },
  );
});
