import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

const REPLICAS = ['r1', 'r2', 'r3'] as const;
const HIDDEN = "FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE relname ~ '^onecopy_build_'";

let cluster: Cluster;
let builder: Connection;
let opened: Connection[] = [];

/** As an ordinary role, and with no replay to hide a loss. */
async function connect(replica: string): Promise<Connection> {
  const settings = { 'onecopy.retry': 'off' };
  const connection = await cluster.connect({ replica, user: 'app', password: 'secret', settings });
  opened.push(connection);
  return connection;
}

async function directly<Value>(replica: string, sql: string): Promise<Value> {
  const server = await cluster.direct(replica);
  return server.value<Value>(sql).finally(() => server.end());
}

/** Stops that replica's builds of an index on `held()`, until the result is called. */
async function hold(replica: string): Promise<() => Promise<void>> {
  const server = await cluster.direct(replica);
  opened.push(server);
  await server.run('SELECT pg_advisory_lock(7)');
  return () => server.end();
}

const untilHeld = (replica: string) =>
  until(() =>
    directly(replica, "SELECT count(*) > 0 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"),
  );

/** Returns the index's object id. */
const untilBuilt = (replica: string) =>
  until(() =>
    directly<number>(replica, `SELECT min(i.oid) ${HIDDEN} HAVING every(indisvalid) AND count(*) = 1`),
  );

const indexesOn = (db: Connection) =>
  db.value(
    "SELECT coalesce(string_agg(indexname, ' ' ORDER BY indexname), '') FROM pg_indexes WHERE tablename = 't'",
  );

const outcome = (work: Promise<unknown>): Promise<string> =>
  work.then(
    () => 'ok',
    ({ code }) => code,
  );

async function expectVerified(): Promise<void> {
  expect((await cluster.http('POST', '/v1/verify')).body).toMatchObject({ ok: true, replicas: REPLICAS });
}

beforeAll(async () => {
  cluster = await startCluster({ flags: ['--rebuild=off'] });
  await cluster.run(`CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT ALL ON SCHEMA public TO app; SET ROLE app;
    CREATE TABLE other (n int);
    CREATE FUNCTION held(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
      IF current_user <> 'app' THEN RAISE 'run as %', current_user; END IF;
      IF current_setting('application_name') = 'onecopy index builder' AND $1 = 1 THEN PERFORM pg_advisory_xact_lock_shared(7); END IF;
      IF current_setting('application_name') = 'slow' AND $1 = 1 THEN PERFORM pg_sleep(0.25); END IF;
      RETURN $1;
    END $$`);
});
afterAll(() => cluster?.stop());
beforeEach(async () => {
  builder = await connect('r1');
  await builder.run(`DROP TABLE IF EXISTS t; CREATE TABLE t (gone int, id int PRIMARY KEY, v int); ALTER TABLE t DROP gone;
    INSERT INTO t VALUES (1, 1), (2, 2)`);
});
afterEach(async () => {
  await Promise.all(opened.map((connection) => connection.end()));
  opened = [];
  for (const replica of REPLICAS) await until(() => directly(replica, `SELECT count(*) = 0 ${HIDDEN}`));
  await expectVerified();
});

test('writes and verify go on during a concurrent build, and DDL on its table waits', async () => {
  const releases = await Promise.all(REPLICAS.map(hold));
  const built = builder.run('CREATE INDEX CONCURRENTLY ON t (held(v), (v + held(0))) WHERE v < 100');
  await Promise.all(REPLICAS.map(untilHeld));
  for (const [n, replica] of REPLICAS.entries()) {
    const writer = await connect(replica);
    await writer.run(`INSERT INTO t VALUES (${10 + n}, 5)`, 'INSERT INTO other VALUES (1)');
  }
  await expectVerified();
  const copier = await connect('r2');
  await copier.run("SET lock_timeout = '20ms'");
  expect(await outcome(copier.run('ALTER TABLE t ADD w int'))).toBe('55P03');
  expect(await outcome(copier.run('BEGIN; SELECT FROM other; CREATE TABLE u (LIKE t INCLUDING ALL)'))).toBe(
    '40001',
  );
  await copier.run('ROLLBACK', 'RESET lock_timeout');
  const altered = copier.run('ALTER TABLE t ADD w int');

  await Promise.all(releases.map((release) => release()));
  await Promise.all([built, altered]);
  for (const replica of REPLICAS) {
    const reader = await connect(replica);
    expect(await indexesOn(reader)).toBe('t_held_expr_idx t_pkey');
    await reader.run('SET enable_seqscan = off');
    expect(await reader.value('SELECT count(*)::int FROM t WHERE held(v) = 5 AND v < 100')).toBe(3);
  }
});

test('transactions that are open as a unique index comes into force lose only for a duplicate', async () => {
  const late = await connect('r3');
  await late.run('BEGIN', 'INSERT INTO t VALUES (3, 3)');
  const built = builder.query({ text: 'CREATE UNIQUE INDEX CONCURRENTLY one ON t (v)', name: 'prepared' });
  const ids = [await untilBuilt('r1'), await untilBuilt('r2')];
  const [a, b, c] = [await connect('r1'), await connect('r2'), await connect('r2')];
  await a.run('BEGIN', 'INSERT INTO t VALUES (4, 4)');
  await b.run('BEGIN', 'INSERT INTO t VALUES (5, 4)');
  await c.run('BEGIN ISOLATION LEVEL REPEATABLE READ', 'INSERT INTO t VALUES (6, 6)');
  await late.run('COMMIT');
  expect(await built).toMatchObject({ command: 'CREATE' });

  const outcomes = await Promise.all([a, b, c].map((db) => outcome(db.run('COMMIT'))));
  expect([outcomes.slice(0, 2).sort(), outcomes[2]]).toEqual([['40001', 'ok'], 'ok']);
  expect([
    await a.value("SELECT 'one'::regclass::oid"),
    await b.value("SELECT 'one'::regclass::oid"),
  ]).toEqual(ids);
  await expect(late.run('INSERT INTO t VALUES (7, 6)')).rejects.toMatchObject({
    code: '23505',
    constraint: 'one',
  });
  await builder.run('DROP INDEX CONCURRENTLY one');
  await late.run('INSERT INTO t VALUES (7, 6)');
});

test.each([
  ['UNIQUE INDEX CONCURRENTLY ON t (v)', 1, '23505'],
  ['INDEX CONCURRENTLY ON t ((10 / v))', 0, '22012'],
])(
  'a row that a finished replica cannot index fails the build, not the replica: %s',
  async (index, v, code) => {
    const late = await connect('r3');
    await late.run('BEGIN', `INSERT INTO t VALUES (3, ${v})`);
    const built = outcome(builder.run(`CREATE ${index}`));
    await Promise.all([untilBuilt('r1'), untilBuilt('r2')]);
    await late.run('COMMIT');
    expect(await built).toBe(code);
    expect(await builder.value('SELECT count(*)::int FROM t')).toBe(3);
  },
);

test('errors, notices and event triggers are those of one server', async () => {
  await builder.run('INSERT INTO t VALUES (3, 2)');
  await expect(builder.run('CREATE UNIQUE INDEX CONCURRENTLY ON t (v)')).rejects.toMatchObject({
    code: '23505',
    message: 'could not create unique index "t_v_idx"',
    detail: 'Key (v)=(2) is duplicated.',
  });
  await cluster.run(`CREATE TABLE seen (what text); GRANT ALL ON seen TO app;
    CREATE FUNCTION see() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
      INSERT INTO public.seen SELECT command_tag || ' ' || object_identity FROM pg_event_trigger_ddl_commands(); END $$;
    CREATE EVENT TRIGGER see ON ddl_command_end WHEN TAG IN ('CREATE INDEX') EXECUTE FUNCTION see()`);
  const notices: unknown[] = [];
  builder.on('notice', ({ message }) => notices.push(message));
  await builder.run(
    'CREATE INDEX CONCURRENTLY IF NOT EXISTS t_v_idx ON ONLY public.t USING hash (v);',
    'CREATE INDEX CONCURRENTLY IF NOT EXISTS t_v_idx ON t (id)',
    'CREATE INDEX CONCURRENTLY ON t (v)',
    'CREATE INDEX CONCURRENTLY ON t ((t.id + 1))',
  );
  expect(notices).toEqual(['relation "t_v_idx" already exists, skipping']);
  expect(await builder.value("SELECT string_agg(what, ', ' ORDER BY what) FROM seen")).toBe(
    'CREATE INDEX public.t_expr_idx, CREATE INDEX public.t_v_idx, CREATE INDEX public.t_v_idx1',
  );
  await cluster.run('DROP FUNCTION see CASCADE');
  expect(await outcome(builder.run('CREATE INDEX CONCURRENTLY t_v_idx ON t (v)'))).toBe('42P07');
  expect(await outcome(builder.run('CREATE INDEX CONCURRENTLY ON t (nothing)'))).toBe('42703');
  expect(await outcome(builder.run('CREATE INDEX CONCURRENTLY ON seen (what)'))).toBe('42501');
  expect(await outcome(builder.run('CREATE INDEX onecopy_build_0123456789abcdef ON t (v)'))).toBe('0A000');
});

test('a build that times out leaves nothing', async () => {
  await hold('r2');
  await builder.run("SET statement_timeout = '500ms'");
  expect(await outcome(builder.run('CREATE INDEX CONCURRENTLY ON t (held(v))'))).toBe('57014');
  await until(() => directly('r2', `SELECT count(*) = 0 ${HIDDEN}`));
});

test('a replica that crashes during a build comes back with the index', async () => {
  const [release] = await Promise.all([hold('r2'), hold('r3')]);
  const built = builder.run('CREATE UNIQUE INDEX CONCURRENTLY ON t (held(v))');
  await untilHeld('r3');
  await cluster.killReplica('r3');
  await release();
  await built;
  await cluster.untilServing();
  expect(await until(async () => indexesOn(await connect('r3')))).toBe('t_held_idx t_pkey');
});

test('a slow index in a block holds up no other table, and each replica builds it once', async () => {
  const release = await hold('r2');
  await builder.run('SET application_name = slow');
  const built = builder.run(
    'BEGIN',
    'CREATE INDEX slow ON t (held(v))',
    'INSERT INTO t VALUES (3, 3)',
    'COMMIT',
  );
  await untilHeld('r2');
  const id = await untilBuilt('r3');
  for (const replica of REPLICAS) await (await connect(replica)).run('UPDATE other SET n = n + 1');
  await release();
  await built;
  expect(await (await connect('r3')).value("SELECT 'slow'::regclass::oid")).toBe(id);
});
