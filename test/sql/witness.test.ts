import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let a: Connection;
let b: Connection;
let app: Connection;
const REFUSED = { code: '0A000', hint: expect.any(String) };

beforeAll(async () => {
  cluster = await startCluster({ flags: ['--rebuild=off'] });
  [a, b] = [await cluster.connect('r1'), await cluster.connect('r2')];
  await a.run(
    "CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT ALL ON SCHEMA public TO app; GRANT CREATE ON DATABASE postgres TO app",
  );
  app = await cluster.connect({ replica: 'r1', user: 'app', password: 'secret' });
});
afterAll(() => cluster?.stop());
// Not by reading the tables directly, which would itself run their indexes' functions as the agent.
afterEach(async () => {
  expect((await cluster.http('POST', '/v1/verify')).body).toMatchObject({
    ok: true,
    replicas: ['r1', 'r2', 'r3'],
  });
});

async function expectRefusal(db: Connection, sql: string, reason: string): Promise<void> {
  const { version } = await cluster.status();
  await expect(db.run(sql)).rejects.toMatchObject({ ...REFUSED, message: expect.stringContaining(reason) });
  expect((await cluster.status()).version).toBe(version);
}

describe('what another replica cannot apply is refused with its reason, and not logged', () => {
  test.each([
    ['circle', 'circle(point(0, 0), -1)', 'invalid input syntax for type circle'],
    ['regproc', "'abs(int)'::regprocedure", 'more than one function'],
    ['regclass', '4000000000::oid', 'other values'],
    ['timetz', "timetz '12:00+00' AT TIME ZONE interval '20 hours'", 'out of range'],
    ['interval', "interval '-9223372036854775807 us' - interval '1 us'", 'interval'],
    ['timestamp', "timestamp '294276-12-31 23:59:59.999999'::timestamp(0)", 'out of range'],
  ])('a %s that is not read back', async (type, value, reason) => {
    await a.run(`CREATE TABLE of_${type} (v ${type}); INSERT INTO of_${type} VALUES (NULL)`);
    await expectRefusal(a, `UPDATE of_${type} SET v = ${value}`, reason);
  });

  test('a value that is unique only as the writer prints it', async () => {
    await a.run(`CREATE TABLE printed (v float8); CREATE UNIQUE INDEX ON printed ((v::text));
      INSERT INTO printed VALUES (0.30000000000000004)`);
    const coarse = await cluster.connect('r1');
    await coarse.run('SET extra_float_digits = 0');
    await expectRefusal(coarse, 'INSERT INTO printed VALUES (0.30000000000000004)', 'duplicate key');
  });

  test('a grant to a role that only the origin has', async () => {
    await a.run('CREATE TABLE granted ()');
    const direct = await cluster.direct('r1');
    await direct.run('CREATE ROLE local_only');
    await expectRefusal(a, 'GRANT SELECT ON granted TO local_only', 'role "local_only" does not exist');
    await direct.run('DROP ROLE local_only');
  });

  test('a migration that would spread a damaged row', async () => {
    await a.run('CREATE TABLE purses (coins int); INSERT INTO purses VALUES (100)');
    const direct = await cluster.direct('r1');
    await direct.run("SELECT setval('pg_onecopy.pass', -1)", 'UPDATE public.purses SET coins = 999');
    const migration = 'ALTER TABLE purses ADD token uuid DEFAULT gen_random_uuid()';
    await expectRefusal(a, migration, 'rows of public.purses differ');
    await direct.run('UPDATE public.purses SET coins = 100');
    await a.run(migration);
  });

  test('a conversion that comes out differently', async () => {
    await a.run("CREATE TABLE converted (v text); INSERT INTO converted VALUES ('now')");
    await expectRefusal(
      a,
      'ALTER TABLE converted ALTER v TYPE timestamptz USING v::timestamptz',
      'rows of public.converted',
    );
  });

  test('a definition that comes out differently', async () => {
    await expectRefusal(
      a,
      "CREATE VIEW frozen AS SELECT E'\\156ow'::timestamptz AS at",
      'view public.frozen',
    );
  });

  test('an index whose function writes', async () => {
    await app.run(`CREATE TABLE calls (n int); CREATE TABLE indexed (n int);
      CREATE FUNCTION note(int) RETURNS int LANGUAGE sql AS 'INSERT INTO public.calls VALUES ($1) RETURNING n';
      CREATE FUNCTION noted(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.note($1); END';
      CREATE INDEX ON indexed (noted(n))`);
    await expectRefusal(app, 'INSERT INTO indexed VALUES (1)', 'makes changes of its own');
  });
});

test.each([
  [
    'an enum key that casts to text by itself',
    `CREATE TYPE kind AS ENUM ('a'); CREATE CAST (kind AS text) WITH INOUT AS IMPLICIT; CREATE CAST (kind AS varchar) WITH INOUT AS IMPLICIT;
      CREATE TABLE y (k kind PRIMARY KEY, v int); INSERT INTO y VALUES ('a', 1)`,
  ],
  [
    'a column generated from an object id',
    'CREATE TEMP TABLE shift (t text); CREATE TABLE y (v int, rel oid GENERATED ALWAYS AS (tableoid) STORED); INSERT INTO y VALUES (1)',
  ],
  [
    'a domain over a row type that has gained a field',
    `CREATE TYPE pair AS (l int); CREATE DOMAIN whole AS pair CHECK (VALUE IS NOT NULL); CREATE TABLE y (v int, p whole NOT NULL);
      INSERT INTO y VALUES (1, ROW(1)); ALTER TYPE pair ADD ATTRIBUTE r int`,
  ],
])('rows replicate with %s', async (_, definition) => {
  await a.run('DROP TABLE IF EXISTS y', definition, 'UPDATE y SET v = 2');
  expect(await b.value('SELECT v FROM y')).toBe(2);
  expect(await b.value('SELECT y::text FROM y')).toBe(await a.value('SELECT y::text FROM y'));
});

test("an index function gets the writer's time zone, and cannot take the agent's pass", async () => {
  const [one, other] = [await cluster.connect('r1'), await cluster.connect('r2')];
  for (const db of [one, other])
    await db.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = German; SET enable_seqscan = off");
  await one.run(`CREATE FUNCTION tidy() RETURNS void LANGUAGE plpgsql AS
      $$ BEGIN IF current_setting('application_name') ~ '^onecopy ' THEN DISCARD SEQUENCES; END IF; END $$;
    CREATE FUNCTION day(timestamptz) RETURNS date IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM tidy(); RETURN $1; END $$;
    CREATE TABLE days (at timestamptz PRIMARY KEY, source regclass DEFAULT 'days'); CREATE INDEX ON days (day(at))`);
  await one.run(
    "INSERT INTO days VALUES ('2025-01-02 02:00')",
    "UPDATE days SET at = at + interval '1 hour'",
  );
  expect(await other.value("SELECT count(*)::int FROM days WHERE day(at) = '2025-01-02'")).toBe(1);
  await one.run('CREATE TABLE later (n int)', 'INSERT INTO later VALUES (1)');
});

test('DDL replicates from a session in which a backslash is an escape', async () => {
  const old = await cluster.connect({
    replica: 'r1',
    options: '-c standard_conforming_strings=off -c escape_string_warning=off',
  });
  await old.run(
    'CREATE TABLE paths (p text, n serial) PARTITION BY LIST (p)',
    String.raw`CREATE TABLE one_path PARTITION OF paths FOR VALUES IN ('a\\b')`,
    String.raw`INSERT INTO paths VALUES ('a\\b')`,
    'ALTER TABLE paths ALTER n TYPE bigint USING n + 1 + 0 * random()',
    'ALTER SEQUENCE paths_n_seq RESTART WITH 7',
  );
  expect(await b.run("SELECT p, n::int, nextval('paths_n_seq')::int FROM one_path")).toEqual([
    { p: String.raw`a\b`, n: 2, nextval: 7 },
  ]);
});

test('an index is built though a reader on another replica keeps a row that it cannot take', async () => {
  await a.run("CREATE TABLE cleaned (v text); INSERT INTO cleaned VALUES ('1'), ('none')");
  await b.run('BEGIN', 'SELECT 1 FROM pg_am LIMIT 1');
  await a.run("DELETE FROM cleaned WHERE v = 'none'");
  // On the origin too the dead row counts for as long as any snapshot is older.
  await until(() =>
    a.run('CREATE INDEX ON cleaned ((v::int))').catch((error) => expect(error.code).toBe('22P02')),
  );
  await b.run('ROLLBACK');
});

test('what an interrupted REINDEX CONCURRENTLY leaves is dropped', async () => {
  await a.run('CREATE TABLE reindexed (id int PRIMARY KEY)');
  const writer = await cluster.connect('r1');
  await writer.run('BEGIN', 'INSERT INTO reindexed VALUES (1)');
  await a.run("SET lock_timeout = '50ms'");
  await expect(a.run('REINDEX TABLE CONCURRENTLY reindexed')).rejects.toMatchObject({ code: '55P03' });
  await Promise.all([a.run('RESET lock_timeout'), writer.run('COMMIT')]);
  await until(
    async () => (await a.value("SELECT count(*) FROM pg_indexes WHERE tablename = 'reindexed'")) === '1',
  );
});

describe("an ordinary role's code never runs as the agent", () => {
  beforeAll(() =>
    app.run(`CREATE FUNCTION as_app(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
      $$ BEGIN IF current_user <> 'app' THEN RAISE 'run as %', current_user; END IF; RETURN $1; END $$;
      CREATE DOMAIN guarded AS int CHECK (as_app(VALUE) = VALUE AND as_app(1) = 1);
      CREATE FUNCTION gap(int, int) RETURNS float8 IMMUTABLE LANGUAGE sql AS 'SELECT public.as_app($1 - $2)';
      CREATE TYPE span AS RANGE (subtype = int, subtype_diff = gap);
      CREATE FUNCTION differs(int, int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.as_app($1) <> $2';
      CREATE OPERATOR !== (leftarg = int, rightarg = int, function = differs);
      CREATE OPERATOR === (leftarg = int, rightarg = int, function = int4eq, negator = !==);
      CREATE TYPE shape AS (n guarded); CREATE EXTENSION hstore; CREATE EXTENSION citext; CREATE DOMAIN email AS citext;
      CREATE FUNCTION same(email, email) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.as_app(1) = 1';
      CREATE OPERATOR = (leftarg = email, rightarg = email, function = same)`),
  );

  test.each([
    ['a domain', 'CREATE TABLE x (n guarded)'],
    ['a domain behind a cast', 'CREATE TABLE x (n int CHECK (n::guarded > 0))'],
    ['a generated column', 'CREATE TABLE x (n int, m int GENERATED ALWAYS AS (as_app(n)) STORED)'],
    ['a constant in an index', 'CREATE TABLE x (n int); CREATE INDEX ON x ((n + as_app(1)))'],
    ['a domain in an index', 'CREATE TABLE x (n int); CREATE INDEX ON x (n) WHERE n::guarded > 0'],
    ['statistics', 'CREATE TABLE x (n int); CREATE STATISTICS x ON (n + as_app(1)) FROM x'],
    ['a range', "CREATE TABLE x (n int, s span DEFAULT '[1,5)'); CREATE INDEX ON x USING gist (s)"],
    [
      'a range that only an index makes',
      'CREATE TABLE x (n int); CREATE INDEX ON x USING gist (span(n, 9999)); INSERT INTO x SELECT generate_series(3, 2000)',
    ],
    ["an operator's negator", 'CREATE TABLE x (n int CHECK (NOT (n === 0)))'],
    ['an operator on a key', 'CREATE TABLE x (n int, k email PRIMARY KEY DEFAULT gen_random_uuid()::text)'],
    [
      "an extension's function that fills a row",
      "CREATE TABLE x (n int, h hstore DEFAULT 'n=>1' CHECK ((populate_record(NULL::shape, h)).n > 0))",
    ],
    [
      'a partition key',
      'CREATE TABLE x (n int) PARTITION BY LIST ((n + as_app(1))); CREATE TABLE x1 PARTITION OF x FOR VALUES IN (2, 3, 4)',
    ],
  ])('in %s', async (_, definition) => {
    await app.run('DROP TABLE IF EXISTS x CASCADE', definition, 'INSERT INTO x VALUES (1), (2)');
    await app.run(
      'UPDATE x SET n = n + 1',
      'DELETE FROM x WHERE n = 2',
      'ALTER TABLE x ADD token float8 DEFAULT random()',
    );
    await app.run(
      'CREATE MATERIALIZED VIEW m AS SELECT n FROM x; CREATE INDEX ON m ((n + as_app(1)))',
      'REFRESH MATERIALIZED VIEW m',
    );
  });
});

describe('the agent survives its users', () => {
  test.each([
    "DO $$ BEGIN EXECUTE 'DELETE FROM pg_' || 'onecopy.sequence_states'; END $$",
    "DO $$ BEGIN EXECUTE 'TRUNCATE pg_' || 'onecopy.applied'; END $$",
    "DO $$ BEGIN EXECUTE 'ALTER TABLE pg_' || 'onecopy.node OWNER TO app'; END $$",
    "DO $$ BEGIN PERFORM setval('pg_' || 'onecopy.pass', -1); END $$",
    "DO $$ BEGIN UPDATE pg_class SET relname = 'renamed' WHERE relname = 'granted'; END $$",
    'DO $$ BEGIN DELETE FROM pg_cast WHERE oid = (SELECT min(oid) FROM pg_cast); END $$',
    'ALTER ROLE onecopy NOLOGIN',
    "ALTER ROLE onecopy PASSWORD 'forgotten'",
  ])('%s', (sql) => expectRefusal(a, sql, 'cannot'));

  test('ending all other connections', async () => {
    const [sweeper, victim] = [await cluster.connect('r3'), await cluster.connect('r3')];
    const agents =
      "SELECT array_agg(pid ORDER BY pid) FROM pg_stat_activity WHERE application_name ~ '^onecopy (monitor|applier)'";
    const before = await sweeper.value(agents);
    await sweeper.run(
      'SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()',
    );
    await expect(victim.run('SELECT pg_sleep(10)')).rejects.toThrow();
    expect(await sweeper.value(agents)).toEqual(before);
  });
});
