// A type has one object id on every replica.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { readTypeIds } from '../../replica-agent/snapshot/type-ids.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';

let cluster: Cluster;
let r1: Connection;
let r2: Connection;
let r3: Connection;
beforeAll(async () => {
  cluster = await startCluster({ flags: ['--rebuild=off'] });
  [r1, r2, r3] = await Promise.all([cluster.connect('r1'), cluster.connect('r2'), cluster.connect('r3')]);
  // The servers' counters must differ.
  await r1.run('CREATE TEMP TABLE pad (n serial)');
});
afterAll(() => cluster?.stop());

/** Every reference to a type, in a catalog's column or among the dependencies, that leads nowhere. */
async function danglingOn(db: Connection): Promise<unknown[]> {
  const keys = await db.run<{ query: string }>(`
    SELECT format('SELECT %L AS place, id::oid FROM %s, unnest(%s) id', fktable || '.' || fkcols[1], fktable,
      format(CASE WHEN is_array THEN '%I::oid[]' ELSE 'ARRAY[%I]' END, fkcols[1])) AS query
    FROM pg_get_catalog_foreign_keys() WHERE pktable = 'pg_type'::regclass`);
  const addresses = [
    'pg_depend AS a (class, id)',
    '(SELECT refclassid, refobjid FROM pg_depend) AS a (class, id)',
    'pg_shdepend AS a (db, class, id)',
    'pg_description AS a (id, class)',
    'pg_init_privs AS a (id, class)',
  ].map((from) => `SELECT '${from}', id FROM ${from} WHERE class = 'pg_type'::regclass`);
  const all = [...keys.map(({ query }) => query), ...addresses].join(' UNION ALL ');
  return db.run(`SELECT * FROM (${all}) r WHERE id <> 0 AND id NOT IN (SELECT oid FROM pg_type)`);
}

async function expectOneIdEach(...names: readonly string[]): Promise<void> {
  const ids = await readTypeIds(r1);
  expect(Object.keys(ids)).toEqual(expect.arrayContaining(names.map((name) => `public.${name}`)));
  for (const db of [r2, r3]) expect(await readTypeIds(db)).toEqual(ids);
  for (const replica of ['r1', 'r2']) {
    // A client is not shown the types of our own schema.
    const server = await cluster.direct(replica);
    expect(await danglingOn(server).finally(() => server.end())).toEqual([]);
  }
}

async function expectEverywhere(sql: string, value: unknown): Promise<void> {
  for (const db of [r1, r2, r3]) expect(await db.value(sql)).toEqual(value);
}

test('every kind of type, used at once in the transaction that makes it', async () => {
  await r1.run(`
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE DOMAIN moods AS mood[] NOT NULL DEFAULT '{glad}' CHECK (cardinality(VALUE) < 3);
    CREATE TYPE spell AS RANGE (subtype = mood);
    CREATE TYPE entry AS (moods moods, spells spell_multirange);
    CREATE TABLE diary (id serial PRIMARY KEY, entries entry[]);
    INSERT INTO diary (entries) VALUES (ARRAY[('{sad}', spell_multirange(spell('sad', 'glad')))::entry]);
    CREATE VIEW pages AS SELECT diary FROM diary;
    CREATE MATERIALIZED VIEW shelf AS SELECT array_agg(pages) AS books FROM pages;
    CREATE TABLE archive AS SELECT shelf FROM shelf;
    SELECT archive INTO attic FROM archive;
    CREATE TABLE typed OF entry;
    CREATE FOREIGN DATA WRAPPER none; CREATE SERVER far FOREIGN DATA WRAPPER none;
    CREATE FOREIGN TABLE abroad (n int) SERVER far`);
  await expectOneIdEach(
    'mood[]',
    'moods',
    'spell_multirange[]',
    'entry',
    'pages[]',
    'shelf',
    'attic',
    'abroad',
  );
  await expectEverywhere(
    'SELECT (archive).shelf.books[1].diary.entries[1].spells::text FROM attic',
    '{[sad,glad)}',
  );
  await expectEverywhere(
    'SELECT record_send(attic) FROM attic',
    await r1.value('SELECT record_send(attic) FROM attic'),
  );
  await expect(r2.run(`SELECT '{sad,sad,sad}'::moods`)).rejects.toMatchObject({ code: '23514' });
});

test("an ordinary role's, from a block with a part that is rolled back", async () => {
  await r2.run('CREATE ROLE ann; GRANT CREATE ON SCHEMA public TO ann');
  await r2.run(
    'SET ROLE ann',
    `DO $$ BEGIN
      BEGIN CREATE TYPE "it's ""odd""" AS ENUM ('x'); PERFORM 1 / 0; EXCEPTION WHEN division_by_zero THEN END;
      EXECUTE 'CREATE TYPE "it''s ""odd""" AS (n int); CREATE TABLE odds (odd "it''s ""odd"""[])';
      INSERT INTO odds VALUES ('{(1)}');
    END $$`,
    'RESET ROLE',
  );
  await expectOneIdEach(`"it's ""odd"""[]`, 'odds');
  await r3.run('DROP OWNED BY ann', 'DROP ROLE ann');
  await expectEverywhere(`SELECT to_regclass('odds')`, null);
});

test("extensions' types, and a base type that begins as a shell", async () => {
  await r2.run(`CREATE EXTENSION hstore; CREATE EXTENSION earthdistance CASCADE;
    CREATE FUNCTION code_in(cstring) RETURNS code LANGUAGE internal IMMUTABLE STRICT AS 'int4in';
    CREATE FUNCTION code_out(code) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT AS 'int4out';
    CREATE TYPE code (INPUT = code_in, OUTPUT = code_out, LIKE = int4)`);
  await expectOneIdEach('hstore[]', 'cube', 'earth', 'code', 'code[]');
  await expectEverywhere(`SELECT ('{a=>1}'::hstore[])[1] -> 'a' || '{7}'::code[]::text`, '1{7}');
});

test('definitions that name the row type which they come with', async () => {
  await r3.run(`CREATE SCHEMA nest
    CREATE TABLE egg (n int, CHECK (egg IS NOT NULL)) CREATE INDEX ON egg ((egg)) WHERE egg IS NOT NULL
    CREATE TRIGGER same BEFORE UPDATE ON egg FOR EACH ROW WHEN (OLD.* = NEW.*) EXECUTE FUNCTION suppress_redundant_updates_trigger()
    CREATE VIEW box AS WITH eggs AS (SELECT egg, egg AS twin FROM egg UNION SELECT egg, egg FROM egg) SELECT array_agg(twin) AS eggs FROM eggs`);
  await r1.run('INSERT INTO nest.egg VALUES (1)', 'UPDATE nest.egg SET n = 2');
  await expect(r2.run('INSERT INTO nest.egg VALUES (NULL)')).rejects.toMatchObject({ code: '23514' });
  await expectEverywhere('SELECT eggs::text FROM nest.box', '{(2)}');
  await expectOneIdEach();
  await expect(r1.run(`CREATE TABLE vain (n int CHECK (vain <> '(1)'::vain))`)).rejects.toMatchObject({
    code: '0A000',
    message: expect.stringContaining('used while it is being made, by constraint vain_check'),
  });
});

test('a type keeps its id when it is altered, and a new one of its name gets another', async () => {
  const { 'public.pages': pages, 'public.typed': typed } = await readTypeIds(r1);
  await r2.run(`ALTER VIEW pages RENAME TO leaves; CREATE OR REPLACE VIEW leaves AS SELECT diary, 1 AS one FROM diary;
    DROP TABLE typed; CREATE TABLE typed ()`);
  await expectOneIdEach('leaves', 'typed');
  const ids = await readTypeIds(r1);
  expect(ids['public.leaves']).toBe(pages);
  expect(ids['public.typed']).not.toBe(typed);
});

test('a value added to a new enum can be used when PostgreSQL allows it', async () => {
  const script = `CREATE TYPE size AS ENUM ('s', 'l'); ALTER TYPE size ADD VALUE 'xl'; ALTER TYPE size ADD VALUE 'm' BEFORE 'l';
    CREATE TABLE shirts (size size PRIMARY KEY DEFAULT 'm'); INSERT INTO shirts VALUES ('xl'), ('s'), (DEFAULT), ('l')`;
  if (Number(await r1.value('SHOW server_version_num')) < 170000) {
    await expect(r1.run(script)).rejects.toMatchObject({ code: '55P04' });
    return;
  }
  await r1.run(script);
  await expectEverywhere('SELECT array_agg(size ORDER BY size)::text FROM shirts', '{s,m,l,xl}');
  await expect(r1.run(`ALTER TYPE size ADD VALUE 'xs'; SELECT 'xs'::size`)).rejects.toMatchObject({
    code: '55P04',
  });
});

test("users' event triggers are told of a new type, and may describe it but not store it", async () => {
  await r1.run(`CREATE TABLE told (identity text); CREATE TABLE kinds (kind regtype);
    CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql AS $$ DECLARE c record; BEGIN
      FOR c IN SELECT * FROM pg_event_trigger_ddl_commands() LOOP
        INSERT INTO told VALUES (c.object_identity);
        INSERT INTO kinds SELECT c.objid WHERE c.object_identity ~ 'named';
        EXECUTE format('COMMENT ON TYPE %s IS ''seen''', c.objid::regtype);
        EXECUTE format('CREATE FUNCTION echo(%1$s) RETURNS %1$s RETURN $1', c.object_identity);
        IF c.object_identity ~ 'stored' THEN EXECUTE format('CREATE TABLE store (v %s[])', c.object_identity); END IF;
      END LOOP; END $$`);
  await r1.run(
    `CREATE EVENT TRIGGER tell ON ddl_command_end WHEN TAG IN ('CREATE TYPE') EXECUTE FUNCTION tell()`,
  );
  await r2.run(`CREATE TYPE news AS ENUM ('good')`);
  await expectEverywhere(
    `SELECT concat_ws(' ', identity, obj_description('news'::regtype), echo('good')) FROM told`,
    'public.news seen good',
  );
  for (const name of ['named', 'stored'])
    await expect(r2.run(`CREATE TYPE ${name} AS ENUM ()`)).rejects.toThrow('used while it is being made');
  await r1.run('DROP EVENT TRIGGER tell');
  await expectOneIdEach('news');
  await cluster.expectConverged();
});
