import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let all: Connection[];
let a: Connection;
let b: Connection;

beforeAll(async () => {
  cluster = await startCluster();
  all = await Promise.all(['r1', 'r2', 'r3'].map((replica) => cluster.connect(replica)));
  [a, b] = all;
});
afterAll(() => cluster?.stop());

const next = (db: Connection, sequence: string) => db.value<number>(`SELECT nextval('${sequence}')::int`);

test('replicas draw different values at once, and waste few', async () => {
  await a.run('CREATE TABLE busy (id serial PRIMARY KEY)');
  await Promise.all(
    all.map(async (db) => {
      for (let round = 0; round < 20; round += 1)
        await db.run('INSERT INTO busy SELECT FROM generate_series(1, 10)');
    }),
  );
  expect(await a.value('SELECT count(*)::int FROM busy')).toBe(600);
  expect(await a.value('SELECT max(id) FROM busy')).toBeLessThanOrEqual(1800);
});

test('values rise from one commit to the next, whichever replica draws them', async () => {
  await a.run('CREATE TABLE rising (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY)');
  const ids = [];
  for (const db of [...all, ...all])
    ids.push(await db.value('INSERT INTO rising DEFAULT VALUES RETURNING id'));
  expect(ids).toEqual([1, 2, 3, 4, 5, 6]);
  expect(await all[2].run("SELECT currval('rising_id_seq')::int AS a, lastval()::int AS b")).toEqual([
    { a: 6, b: 6 },
  ]);
});

test('setval and RESTART reach every replica, backwards too', async () => {
  await a.run('CREATE TABLE t (id serial); INSERT INTO t SELECT FROM generate_series(1, 100)');
  const moves = [
    ["SELECT setval('t_id_seq', 9000)", 9001],
    ["SELECT setval('t_id_seq', 10, false)", 10],
    ['ALTER SEQUENCE t_id_seq RESTART WITH 700', 700],
    ["DO $$ BEGIN PERFORM setval('t_id_seq', 301); END $$", 302],
    ['TRUNCATE t RESTART IDENTITY', 1],
  ] as const;
  for (const [move, first] of moves) {
    for (const db of all) {
      await b.run(move);
      const value = await next(db, 't_id_seq');
      expect(value, move).toBeGreaterThanOrEqual(first);
      expect(value, move).toBeLessThan(first + 3);
    }
  }
});

test('a draw by code that might call setval is not taken for one', async () => {
  await a.run(`CREATE TABLE drawn (id serial);
    CREATE FUNCTION draw() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'INSERT INTO drawn DEFAULT VALUES'; END $$`);
  // It holds values that no other replica knows of, and a reset would hand them out again.
  await b.run('BEGIN', 'INSERT INTO drawn SELECT FROM generate_series(1, 200)');
  for (let round = 0; round < 70; round += 1) await a.run('SELECT draw()');
  const later = await cluster.connect('r2');
  await later.run('INSERT INTO drawn DEFAULT VALUES');
  await b.run('COMMIT');
  expect(await a.value('SELECT count(DISTINCT id)::int FROM drawn')).toBe(271);
});

test('a sequence keeps its direction, its step, its bounds and its declared increment', async () => {
  await a.run('CREATE SEQUENCE down INCREMENT -10 MINVALUE -45 MAXVALUE 0');
  const values = [];
  for (let turn = 0; turn < 5; turn += 1) values.push(await next(all[(turn + 2) % 3], 'down'));
  expect(values).toEqual([0, -10, -20, -30, -40]);
  for (const db of all) await expect(next(db, 'down')).rejects.toMatchObject({ code: '2200H' });
  expect(await b.value("SELECT increment_by FROM pg_sequences WHERE sequencename = 'down'")).toBe('-10');
  await a.run('ALTER SEQUENCE down INCREMENT -30');
  expect(
    await b.value("SELECT increment FROM information_schema.sequences WHERE sequence_name = 'down'"),
  ).toBe('-30');
});

test('narrowing a sequence succeeds on replicas that have drawn further', async () => {
  await a.run('CREATE SEQUENCE narrow', 'BEGIN', "SELECT nextval('narrow')");
  await b.run('BEGIN', "SELECT nextval('narrow') FROM generate_series(1, 100)", 'ROLLBACK');
  await a.run('COMMIT');
  await a.run('ALTER SEQUENCE narrow MAXVALUE 50');
  await cluster.expectConverged();
});

test('after a crash a replica does not hand out a value that a logged row has', async () => {
  await a.run('CREATE TABLE kept (id int PRIMARY KEY); CREATE SEQUENCE ids');
  for (let round = 0; round < 40; round += 1)
    await b.query('INSERT INTO kept VALUES ($1)', [await next(b, 'ids')]);
  await cluster.killReplica('r2');
  await cluster.untilServing();
  expect(await next(b, 'ids')).toBeGreaterThan(await a.value<number>('SELECT max(id) FROM kept'));
});

const ids = async (db: Connection, sql: string) => (await db.run(sql)).map(({ id }) => id);
const THREE = 'SELECT FROM generate_series(1, 3) RETURNING id';

/** Two replicas draw at once, which no handover can serve. */
async function share(sequence: string): Promise<void> {
  await a.run('BEGIN', `SELECT nextval('${sequence}')`);
  await b.run(`SELECT nextval('${sequence}')`);
  await a.run('COMMIT');
}

test('one replica alone counts as declared, wherever the table was made, and again after a restart', async () => {
  await a.run('CREATE TABLE seeded (id serial)');
  expect(await ids(b, `INSERT INTO seeded ${THREE}`)).toEqual([1, 2, 3]);
  expect(await all[2].run('SELECT last_value::int, is_called FROM seeded_id_seq')).toEqual([
    { last_value: 3, is_called: true },
  ]);
  await b.run("SELECT setval('seeded_id_seq', 100)");
  expect(await ids(b, `INSERT INTO seeded ${THREE}`)).toEqual([101, 102, 103]);
  await share('seeded_id_seq');
  expect(await ids(all[2], `TRUNCATE seeded RESTART IDENTITY; INSERT INTO seeded ${THREE}`)).toEqual([
    1, 2, 3,
  ]);
  expect(await ids(a, `INSERT INTO seeded ${THREE}`)).toEqual([4, 5, 6]);
});

test('a second replica gets values while a transaction on the first goes on drawing', async () => {
  await a.run('CREATE TABLE both_ (id serial PRIMARY KEY)', 'BEGIN');
  const drawn = await ids(a, `INSERT INTO both_ ${THREE}`);
  await b.run('BEGIN');
  for (const db of [b, a, b, a]) drawn.push(...(await ids(db, `INSERT INTO both_ ${THREE}`)));
  for (const db of [a, b]) await db.run('COMMIT');
  expect(new Set(drawn).size).toBe(15);
});

test("code that swallows errors cannot draw from another replica's sequence, nor see it exhausted", async () => {
  await a.run(`CREATE SEQUENCE hidden_1; SELECT nextval('hidden_1');
    CREATE FUNCTION quietly(n int) RETURNS int LANGUAGE plpgsql AS
    $$ BEGIN RETURN nextval('hidden_' || n); EXCEPTION WHEN others THEN RETURN -1; END $$`);
  expect(await b.value('SELECT quietly(1)')).toBe(2);
  await a.run(`DO $$ BEGIN FOR n IN 2..20 LOOP EXECUTE 'CREATE SEQUENCE hidden_' || n; END LOOP; END $$`);
  expect(await b.value("SELECT count(nextval('hidden_' || n))::int FROM generate_series(2, 20) n")).toBe(19);
});

test('a setval in a statement that fails keeps a replica to its share', async () => {
  await a.run('CREATE SEQUENCE strays');
  await share('strays');
  for (const value of [30, 31, 32]) {
    await b.run(`SELECT setval('strays', 29)`);
    await expect(
      a.run(`DO $$ BEGIN PERFORM setval('str' || 'ays', ${value}); RAISE 'no'; END $$`),
    ).rejects.toThrow('no');
    const drawn = [];
    for (const db of all)
      drawn.push(...(await ids(db, "BEGIN; SELECT nextval('strays') AS id FROM generate_series(1, 5)")));
    for (const db of all) await db.run('ROLLBACK');
    expect(new Set(drawn).size).toBe(15);
  }
});

test('a shared identity shows, and is copied with, its declared increment', async () => {
  await a.run('CREATE TABLE model (id int GENERATED ALWAYS AS IDENTITY (INCREMENT 2))');
  await share('model_id_seq');
  await b.run('CREATE TABLE copy (LIKE model INCLUDING ALL)');
  expect(
    await ids(
      a,
      "SELECT identity_increment AS id FROM information_schema.columns WHERE table_name IN ('model', 'copy')",
    ),
  ).toEqual(['2', '2']);
  expect(await ids(a, `INSERT INTO copy ${THREE}`)).toEqual([1, 3, 5]);

  await b.run(
    'CREATE TEMP TABLE draft (LIKE model INCLUDING ALL)',
    'CREATE TABLE fair (LIKE draft INCLUDING ALL)',
  );
  expect(await ids(b, `INSERT INTO draft ${THREE}`)).toEqual([1, 3, 5]);
  expect(await ids(a, `INSERT INTO fair ${THREE}`)).toEqual([1, 3, 5]);
  await b.run('DROP TABLE draft');
});

test("a block may rename, set and read another replica's sequence", async () => {
  await a.run(
    'CREATE TABLE moved (id serial); CREATE TABLE loaded (id serial); INSERT INTO moved DEFAULT VALUES',
  );
  await b.run('BEGIN', 'SELECT FROM moved', 'ALTER SEQUENCE moved_id_seq RENAME TO moved_old');
  expect(await b.value('SELECT last_value::int FROM moved_old')).toBe(1);
  expect(await b.value('INSERT INTO moved DEFAULT VALUES RETURNING id')).toBe(2);
  await b.run(
    'SELECT clock_timestamp()',
    "SELECT setval(pg_get_serial_sequence('loaded', 'id'), 7)",
    'COMMIT',
  );
  expect(await next(a, 'loaded_id_seq')).toBe(8);
});

test("code that alters another replica's sequence reads its true position", async () => {
  await a.run("CREATE SEQUENCE source; CREATE TABLE seen (n bigint); SELECT setval('source', 5)");
  await b.run(`DO $$ BEGIN EXECUTE 'ALTER SEQUENCE sou' || 'rce CACHE 1';
    EXECUTE 'INSERT INTO seen SELECT last_value FROM sou' || 'rce'; END $$`);
  expect(await a.value('SELECT n::int FROM seen')).toBe(5);
});

test.each([
  ['EXECUTE', 'SELECT', 'PREPARE draw AS INSERT INTO x (v) VALUES (1)', 'EXECUTE draw'],
  [
    'a rule',
    'CREATE TABLE y (v int); CREATE RULE r AS ON INSERT TO y DO ALSO INSERT INTO x (v) VALUES (NEW.v)',
    'SELECT',
    'INSERT INTO y VALUES (1)',
  ],
  ['a new name', 'SELECT', 'ALTER TABLE x RENAME TO y', 'INSERT INTO y (v) VALUES (1)'],
  ['a restart', 'SELECT', 'ALTER SEQUENCE x_id_seq RESTART', 'INSERT INTO x (v) VALUES (1)'],
])(
  "a block that cannot be replayed draws from another replica's sequence through %s",
  async (way, setUp, first, draw) => {
    const schema = `CREATE SCHEMA "${way}"`;
    const path = `SET LOCAL search_path = "${way}"`;
    await a.run(`${schema}; ${path}; CREATE TABLE x (id serial, v int); ${setUp}`);
    await b.run('BEGIN', path, 'SELECT clock_timestamp()', first, draw, 'COMMIT');
    expect(await next(a, `"${way}".x_id_seq`)).toBe(2);
  },
);

test('one replica alone goes through all of a cycle', async () => {
  await a.run('CREATE SEQUENCE round MAXVALUE 4 CYCLE');
  expect(await b.value("SELECT array_agg(nextval('round')::int) FROM generate_series(1, 6)")).toEqual([
    1, 2, 3, 4, 1, 2,
  ]);
});

test('giving a value back on one replica repeats none on another', async () => {
  await a.run('CREATE TABLE peeked (id serial PRIMARY KEY)', 'BEGIN', 'INSERT INTO peeked DEFAULT VALUES');
  await b.run('BEGIN', 'INSERT INTO peeked SELECT FROM generate_series(1, 5)');
  await a.run('COMMIT', "SELECT setval('peeked_id_seq', nextval('peeked_id_seq'), false)");
  await (await cluster.connect('r2')).run('SELECT FROM peeked');
  await b.run('INSERT INTO peeked SELECT FROM generate_series(1, 5)', 'COMMIT');
  expect(await a.value('SELECT count(*)::int FROM peeked')).toBe(11);
});

test('an ordinary role reads sequences with row security off, as pg_dump does', async () => {
  await a.run('CREATE ROLE dumper; CREATE SEQUENCE dumped START 3; GRANT SELECT ON dumped TO dumper');
  await b.run('BEGIN', 'SET LOCAL ROLE dumper', 'SET LOCAL row_security = off');
  expect(await b.value('SELECT last_value::int FROM dumped')).toBe(3);
  await b.run('COMMIT');
});

test('a held cursor draws once, and the log has its values', async () => {
  await a.run(
    'CREATE SEQUENCE held',
    "DECLARE h CURSOR WITH HOLD FOR SELECT nextval('held')::int AS n FROM generate_series(1, 3); -- end",
  );
  expect(await a.run('FETCH ALL h')).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
  await a.run('CLOSE h');
  expect(await b.value("SELECT last_value::int FROM pg_sequences WHERE sequencename = 'held'")).toBe(3);
});

test('a crash just after a sequence was shared repeats no value', async () => {
  await a.run('CREATE TABLE crashed (id serial PRIMARY KEY)');
  await share('crashed_id_seq');
  await a.run('INSERT INTO crashed SELECT FROM generate_series(1, 25)');
  const { version } = await cluster.status();
  await until(async () => (await cluster.status()).replicas[0].durableVersion >= version);
  await cluster.killReplica('r1');
  await cluster.untilServing();
  expect(await next(a, 'crashed_id_seq')).toBeGreaterThan(
    await b.value<number>('SELECT max(id) FROM crashed'),
  );
});

test('a sequence is taken from an owner that has died', async () => {
  await b.run('CREATE TABLE orphaned (id serial PRIMARY KEY)', `INSERT INTO orphaned ${THREE}`);
  await cluster.killReplica('r2');
  const drawn = await ids(a, `INSERT INTO orphaned ${THREE}`);
  await cluster.untilServing();
  drawn.push(...(await ids(b, `INSERT INTO orphaned ${THREE}`)));
  expect(drawn).toEqual([...new Set(drawn)].sort((x, y) => x - y));
  expect(drawn[0]).toBeGreaterThan(3);
});
