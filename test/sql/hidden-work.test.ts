// Draws and deferred work that no statement's text shows, on a replica that does not own the sequences.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { startPostgres } from '../support/postgres.js';

let cluster: Cluster;
let single: Awaited<ReturnType<typeof startPostgres>>;
beforeAll(async () => {
  const flags = ['--rebuild=off', '--isolation=requested'];
  [cluster, single] = await Promise.all([startCluster({ flags }), startPostgres()]);
});
afterAll(() => Promise.all([cluster?.stop(), single?.stop()]));

/** Where to run, and what. The first statement finds an empty schema. */
type Script = readonly (readonly [replica: string, ...statements: string[]])[];

async function transcript(script: Script, connect: (replica: string) => Promise<Connection>) {
  const replies: unknown[] = [];
  const connections = new Map<string, Connection>();
  for (const [replica, ...statements] of script) {
    const db = connections.get(replica) ?? (await connect(replica));
    if (!connections.has(replica)) await db.run('SET search_path = s');
    connections.set(replica, db);
    for (const sql of statements) {
      const fresh = replies.length === 0 ? 'DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s;' : '';
      const rows = await db.run(fresh + sql).catch((cause: unknown) => {
        throw new Error(sql, { cause });
      });
      replies.push({ sql, rows });
    }
  }
  for (const db of connections.values()) await db.end();
  return replies;
}

/** Without replay, which would hide a loss that a client who has seen the time would get. */
const pinned = (replica: string) => cluster.connect({ replica, settings: { 'onecopy.retry': 'off' } });

async function expectLikeOneServer(...script: Script): Promise<void> {
  const [expected, actual] = await Promise.all([
    transcript(script, () => single.connect()),
    transcript(script, pinned),
  ]);
  expect(actual).toEqual(expected);
}

const TABLE = 'CREATE TABLE t (id serial PRIMARY KEY); INSERT INTO t SELECT FROM generate_series(1, 3);';
const INSERT = 'INSERT INTO t DEFAULT VALUES RETURNING id';
const SERIALIZABLE = 'BEGIN ISOLATION LEVEL SERIALIZABLE';
const plpgsql = (signature: string, body: string) =>
  `CREATE FUNCTION ${signature} LANGUAGE plpgsql AS $$ BEGIN ${body}; END $$;`;

describe('a script that resets every sequence', () => {
  const restart = (query: string) =>
    `DO $$ DECLARE s text; BEGIN FOR s IN ${query} LOOP EXECUTE 'ALTER SEQUENCE ' || s || ' RESTART WITH 7'; END LOOP; END $$`;
  const ALL = "FROM pg_class WHERE relkind = 'S'";
  const LISTED = restart("SELECT sequence_schema || '.' || sequence_name FROM information_schema.sequences");
  const SET = `SELECT DISTINCT setval(oid, 1, false) ${ALL}`;

  test('succeeds, and the writes around it are captured', async () => {
    const hidden = 'DO $$ BEGIN INSERT INTO t DEFAULT VALUES; END $$';
    const cleaners = [
      restart(`SELECT oid::regclass ${ALL}`),
      `DO $$ BEGIN EXECUTE (SELECT string_agg(format('ALTER SEQUENCE %s RESTART', oid::regclass), ';') ${ALL}); END $$`,
      SET,
      'DO $$ BEGIN PERFORM setval(seqrelid, seqstart, false) FROM pg_sequence; END $$',
    ];
    await expectLikeOneServer(
      ['r1', `CREATE ROLE cleaner; GRANT ALL ON SCHEMA s TO cleaner; SET LOCAL ROLE cleaner; ${TABLE}`],
      ...cleaners.flatMap(
        (clean, turn): Script => [
          ['r2', turn % 2 ? 'BEGIN' : SERIALIZABLE, 'DELETE FROM t', clean, hidden, 'COMMIT', hidden],
          ['r3', 'TABLE t ORDER BY 1'],
        ],
      ),
      ['r2', 'SET ROLE cleaner', 'DELETE FROM t', LISTED, INSERT, SET, INSERT],
    );
  });

  test('can neither change ours nor take the pass of the applier', async () => {
    const db = await pinned('r1');
    const hide = (sql: string) =>
      `DO $$ BEGIN EXECUTE replace($sql$${sql}$sql$, 'OURS', 'pg_' || 'onecopy'); END $$`;
    for (const sql of [
      "SELECT setval('OURS.pass', -1)",
      'ALTER SEQUENCE OURS.step RESTART MAXVALUE 99999999999',
      'ALTER SEQUENCE OURS.step SET LOGGED',
      'ALTER SEQUENCE OURS.step OWNER TO postgres',
    ])
      await expect(db.run(hide(sql)), sql).rejects.toMatchObject({ code: '0A000' });
  });
});

describe("a block that is not replayed uses another replica's sequence", () => {
  const inserts = plpgsql(
    'f(name text) RETURNS void',
    "EXECUTE format('INSERT INTO %I DEFAULT VALUES', reverse(name))",
  );
  const runs = plpgsql('f(sql text) RETURNS void', 'EXECUTE reverse(sql)');
  test.each([
    ['in dynamic SQL', SERIALIZABLE, `${inserts} CREATE VIEW vw AS TABLE t`, "SELECT f('wv')"],
    ['by a computed name', SERIALIZABLE, '', "SELECT nextval('t_i' || 'd_seq')"],
    ['in a command that is data', 'BEGIN', runs, "SELECT f(')''qes_di_t''(lavtxen TCELES')"],
    ['after altering it', 'BEGIN', '', 'ALTER SEQUENCE t_id_seq INCREMENT 5'],
    ['after altering its table', 'BEGIN', '', 'ALTER TABLE t OWNER TO pg_database_owner'],
  ])('%s', (_, begin, setUp, use) =>
    expectLikeOneServer(
      ['r1', TABLE + setUp],
      ['r2', begin, 'SELECT FROM t', use, INSERT, 'COMMIT'],
      ['r1', INSERT],
    ),
  );
});

test('a deferred trigger sees constraints as deferred or immediate, as COMMIT would', () => {
  const work = plpgsql(
    'work() RETURNS trigger',
    `INSERT INTO child VALUES (1), (1); DELETE FROM child;
     BEGIN INSERT INTO parent VALUES (1), (1); DELETE FROM parent; INSERT INTO seen VALUES ('deferred');
     EXCEPTION WHEN unique_violation THEN INSERT INTO seen VALUES ('immediate'); END;
     IF NEW.id = 1 THEN INSERT INTO t VALUES (2); END IF; RETURN NULL`,
  );
  const setUp = `CREATE TABLE parent (id int CONSTRAINT once UNIQUE DEFERRABLE);
    CREATE TABLE child (p int CONSTRAINT late UNIQUE INITIALLY DEFERRED); CREATE TABLE t (id int); CREATE TABLE seen (what text);
    ${work} CREATE CONSTRAINT TRIGGER work AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION work()`;
  const blocks = [
    'SELECT',
    'SET CONSTRAINTS ALL DEFERRED',
    'SET CONSTRAINTS once DEFERRED',
    'SET CONSTRAINTS late DEFERRED',
    'SAVEPOINT a; SET CONSTRAINTS ALL DEFERRED; ROLLBACK TO a',
    "DO $$ BEGIN EXECUTE 'SET CONSTRAINTS on' || 'ce DEFERRED'; END $$",
  ].flatMap((set) => ['BEGIN', 'DELETE FROM seen', set, 'INSERT INTO t VALUES (1)', 'COMMIT', 'TABLE seen']);
  return expectLikeOneServer(['r1', setUp, ...blocks]);
});

test('a held cursor in a block that writes runs its query once, and a stable one can still point at a row', () => {
  const counts = "set_config('s.runs', (current_setting('s.runs')::int + 1)::text, false)";
  const setUp = `${TABLE} ${plpgsql('f() RETURNS text', `RETURN ${counts}`)} CREATE VIEW v AS SELECT random() FROM t`;
  const blocks = [`SELECT ${counts} FROM t`, 'SELECT f() FROM t', 'TABLE v'].flatMap((query) => [
    `BEGIN; DECLARE c NO SCROLL CURSOR WITH HOLD FOR ${query}; FETCH c`,
    `${INSERT}; COMMIT`,
    'FETCH ALL c',
    'CLOSE c; SHOW s.runs',
  ]);
  return expectLikeOneServer(
    ['r1', setUp, 'SET s.runs = 0; SELECT setseed(0)', ...blocks],
    [
      'r1',
      'BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT abs(id) FROM t; FETCH c',
      'DELETE FROM t WHERE CURRENT OF c; COMMIT',
    ],
  );
});

describe('the log has the draws', () => {
  // A replica that does not own a sequence shows the position that it has from the log.
  const LOGGED = ['r2', 'SELECT last_value FROM t_id_seq'] as const;
  const READ_ONLY = ['SET TRANSACTION READ ONLY', 'COMMIT', 'SHOW work_mem'];

  test('of a block that turns read-only, and of a function inside a held cursor', () =>
    expectLikeOneServer(
      ['r1', TABLE + plpgsql('f() RETURNS int', "RETURN nextval('t_id_seq')")],
      ['r1', 'BEGIN', "SET work_mem = '5MB'", "SELECT nextval('t_id_seq')", ...READ_ONLY],
      LOGGED,
      ['r1', 'BEGIN', "SET work_mem = '6MB'", "SELECT setval('t_id_seq', 50)", ...READ_ONLY],
      LOGGED,
      ['r1', 'BEGIN', 'DO $$ BEGIN INSERT INTO t DEFAULT VALUES; END $$', ...READ_ONLY],
      LOGGED,
      ['r1', 'DECLARE c CURSOR WITH HOLD FOR SELECT f() FROM t', 'FETCH ALL c'],
      LOGGED,
    ));

  test('of a held cursor that a function declares, and nothing of a block that only looks', async () => {
    const db = await pinned('r1');
    await db.run(
      'CREATE SEQUENCE ids',
      "DO $$ BEGIN EXECUTE 'DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT nextval(''ids'') AS id FROM generate_series(1, 3)'; END $$",
    );
    const last = (await db.run('FETCH ALL c')).at(-1)?.id;
    expect(await (await pinned('r2')).value('SELECT last_value FROM ids')).toBe(last);

    const { version } = await cluster.status();
    await db.run('BEGIN READ ONLY', 'DO $$ BEGIN PERFORM last_value FROM ids; END $$', 'COMMIT');
    expect((await cluster.status()).version).toBe(version);
    await cluster.expectConverged();
  });
});
