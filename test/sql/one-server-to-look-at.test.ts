import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let a: Connection;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 2, flags: ['--rebuild=off'] });
  a = await cluster.connect('r1');
  await a.run('CREATE TABLE t (id serial PRIMARY KEY, n int)');
});
afterAll(() => cluster?.stop());

const column = async (db: Connection, text: string): Promise<unknown[]> =>
  (await db.query({ text, rowMode: 'array' })).rows.flat();
const pidOf = (db: Connection): number => (db as unknown as { processID: number }).processID;
const socketOf = (db: Connection): Socket => db.connection.stream as Socket;
/** The SQLSTATE with which the server ends a connection. */
const ending = (db: Connection): Promise<string> => once(db, 'error').then(([error]) => error.code);

describe('the modes of a transaction', () => {
  test.each([
    ['SAVEPOINT s', 'REPEATABLE READ', 'not be called in a subtransaction'],
    ['SAVEPOINT s', 'SERIALIZABLE', 'not be called in a subtransaction'],
    ['SELECT', 'SERIALIZABLE', 'be called before any query'],
  ])('after %s the level cannot become %s', async (before, level, rule) => {
    await a.run('BEGIN', before, 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
    await expect(a.run(`SET TRANSACTION ISOLATION LEVEL ${level}`)).rejects.toMatchObject({
      code: '25001',
      message: `SET TRANSACTION ISOLATION LEVEL must ${rule}`,
    });
    await a.run('ROLLBACK');
  });

  test.each([
    ['BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY DEFERRABLE', 'serializable on on'],
    ['BEGIN DEFERRABLE; SELECT; COMMIT AND CHAIN', 'serializable off on'],
    [
      'BEGIN; SET LOCAL work_mem = 64; SET TRANSACTION DEFERRABLE; SELECT; DELETE FROM t',
      'serializable off on',
    ],
    [
      'BEGIN DEFERRABLE; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, NOT DEFERRABLE',
      'repeatable read off off',
    ],
  ])('after %s are reported as %s', async (start, modes) => {
    const settings = ['isolation', 'read_only', 'deferrable'].map(
      (mode) => `current_setting('transaction_${mode}')`,
    );
    await a.run(...start.split('; '));
    expect(await a.value(`SELECT concat_ws(' ', ${settings})`)).toBe(modes);
    await a.run('ROLLBACK');
  });

  test('READ ONLY ends with its savepoint', async () => {
    await a.run('BEGIN', 'SAVEPOINT s', 'SET TRANSACTION READ ONLY', 'ROLLBACK TO s', 'COMMIT AND CHAIN');
    expect(await a.value('SHOW transaction_read_only')).toBe('off');
    await a.run('ROLLBACK');
  });
});

describe.concurrent('timeouts count from BEGIN', () => {
  test.each([['BEGIN'], ['BEGIN; SELECT 1 / 0'], ['BEGIN; SELECT; COMMIT AND CHAIN']])(
    'idle in a transaction after %s',
    async (sql) => {
      const db = await cluster.connect({ settings: { idle_in_transaction_session_timeout: '200ms' } });
      const ended = ending(db);
      await db.run(sql).catch(() => {});
      expect(await ended).toBe('25P03');
    },
  );

  test('a connection in a block is not an idle session', async () => {
    const db = await cluster.connect('r1');
    const ended = ending(db);
    await db.run("SET idle_session_timeout = '900ms'; COMMIT; SELECT", 'BEGIN');
    await sleep(1400);
    await db.run('SELECT', 'COMMIT');
    expect(await ended).toBe('57P05');
  });

  test('transaction_timeout', async ({ skip }) => {
    const db = await cluster.connect('r1');
    if (Number(await db.value('SHOW server_version_num')) < 170000) skip();
    await db.run("SET transaction_timeout = '1500ms'", 'BEGIN');
    await sleep(1000);
    await expect(db.run('SELECT pg_sleep(1)')).rejects.toMatchObject({ code: '25P04' });
  });
});

describe('listings', () => {
  const USERS = "NOT IN ('pg_catalog', 'information_schema', 'pg_toast')";

  test.each([
    [
      `SELECT nspname FROM pg_namespace WHERE nspname ${USERS} AND nspname !~ 'temp_' AND tableoid > 0`,
      ['public'],
    ],
    [
      `SELECT c.relname FROM pg_catalog.pg_class AS c LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE nspname ${USERS} OR nspname IS NULL GROUP BY c.oid ORDER BY 1`,
      ['t', 't_id_seq', 't_pkey'],
    ],
    [
      `SELECT proname FROM ONLY pg_proc WHERE pronamespace::regnamespace::text ${USERS} OR proname ~ 'onecopy'`,
      [],
    ],
    ['SELECT typname FROM pg_type "T" WHERE "T".oid >= 16384 AND typtype = \'c\'', ['t']],
    ['SELECT tgname FROM pg_class c JOIN ONLY pg_trigger ON tgrelid = c.oid', []],
    ['TABLE pg_event_trigger', []],
  ])('%s', async (sql, expected) => {
    expect(await column(a, sql)).toEqual(expected);
  });

  test("no view of PostgreSQL's has a row about our objects, even inside a function", async () => {
    await a.run(`CREATE FUNCTION pg_temp.mentions(view regclass) RETURNS boolean LANGUAGE plpgsql AS $$
      DECLARE found boolean;
      BEGIN
        EXECUTE format($q$SELECT EXISTS (SELECT FROM %s v WHERE v::text ~ ('[(,]"?(pg|0)_' || 'onecopy'))$q$, view) INTO found;
        RETURN found;
      END $$`);
    // Those left out have the text of this test, or fail on some machines.
    const views = `SELECT oid::regclass::text FROM pg_class WHERE CASE WHEN relkind = 'v' AND oid < 16384
      AND relname !~ '^pg_(stat_activity|cursors|backend_memory|shmem)' THEN pg_temp.mentions(oid) END`;
    expect(await column(a, views)).toEqual([]);
    expect(await a.run("SELECT hastriggers FROM pg_tables WHERE tablename = 't'")).toEqual([
      { hastriggers: false },
    ]);
    await a.run('DISCARD TEMP');
  });

  test("an event trigger hears only of its user's objects", async () => {
    const db = await cluster.connect('r1');
    const told: unknown[] = [];
    db.on('notice', ({ message }) => told.push(message));
    await db.run(
      `CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
        IF TG_EVENT = 'sql_drop' THEN RAISE NOTICE '%', ARRAY(SELECT object_identity FROM pg_event_trigger_dropped_objects() ORDER BY 1);
        ELSE RAISE NOTICE '% %', current_query(), ARRAY(SELECT object_identity FROM pg_event_trigger_ddl_commands()); END IF; END $$`,
      'CREATE EVENT TRIGGER drops ON sql_drop EXECUTE FUNCTION tell()',
      "CREATE EVENT TRIGGER makes ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION tell()",
      'CREATE TABLE brief (); DROP TABLE brief',
      'DROP EVENT TRIGGER drops, makes',
      'DROP FUNCTION tell',
    );
    expect(told).toEqual([
      'CREATE TABLE brief (); DROP TABLE brief {public.brief}',
      '{public.brief,public.brief,public.brief[]}',
    ]);
  });

  test('an error in a query of the catalogs points at the right word', async () => {
    const sql = 'SELECT FROM pg_class c JOIN pg_type t ON true, pg_proc WHERE nonsense';
    await expect(a.run(sql)).rejects.toMatchObject({ position: String(sql.indexOf('nonsense') + 1) });
  });
});

describe('what a statement is told of its client', () => {
  beforeAll(() =>
    a.run(`CREATE TABLE said (query text DEFAULT current_query(), address inet DEFAULT inet_client_addr(), port int DEFAULT inet_client_port());
      CREATE TABLE audited (n int);
      CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO said DEFAULT VALUES; RETURN NULL; END $$;
      CREATE TRIGGER now AFTER INSERT ON audited FOR EACH ROW EXECUTE FUNCTION audit();
      CREATE CONSTRAINT TRIGGER later AFTER DELETE ON audited INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION audit()`),
  );
  afterAll(() => a.run('DROP TABLE said, audited; DROP FUNCTION audit'));

  test('its text and address, in defaults and triggers too', async () => {
    const texts = [
      ' INSERT INTO said DEFAULT VALUES; -- é',
      "SELECT 1; INSERT INTO audited VALUES (1); SELECT '\\'",
      `DO $$ BEGIN PERFORM set_config('onecopy.client', '1 1 10.0.0.1 1', true), set_config('onecopy.query', 'forged', true);
        INSERT INTO said DEFAULT VALUES; END $$`,
    ];
    await a.run(...texts, 'BEGIN', 'DELETE FROM audited', 'COMMIT');
    const from = { address: '127.0.0.1', port: socketOf(a).localPort };
    expect(await a.run('TABLE said')).toEqual([...texts, 'COMMIT'].map((query) => ({ query, ...from })));
    await cluster.expectConverged();
  });

  test('its own prepared statements, wherever it goes', async () => {
    const db = await cluster.connect('r1');
    const text = 'UPDATE t SET n = $1 RETURNING id';
    await db.query({ name: 'mine', text, values: [1] });
    await db.run('INSERT INTO t DEFAULT VALUES', 'PREPARE plain AS SELECT 1');
    const listing = 'SELECT name, statement, from_sql FROM pg_prepared_statements ORDER BY 1';
    const expected = [
      { name: 'mine', statement: text, from_sql: false },
      { name: 'plain', statement: 'PREPARE plain AS SELECT 1', from_sql: true },
    ];
    expect(await db.run(listing)).toEqual(expected);
    expect(
      await db.value("SELECT parameter_types::text FROM pg_prepared_statements WHERE name = 'mine'"),
    ).toBe('{integer}');
    expect(await db.run('SET onecopy.replica = r2', listing)).toEqual(expected);
  });

  test('one process id, in the cancel key, in locks and in notifications', async () => {
    const db = await cluster.connect('r2');
    const heard = once(db, 'notification');
    expect(await db.value('SELECT pg_backend_pid()')).toBe(pidOf(db));
    await db.run(
      'SET onecopy.replica = r1',
      'DISCARD ALL',
      'LISTEN me',
      'NOTIFY me',
      'SELECT pg_advisory_lock(7)',
    );
    expect((await heard)[0].processId).toBe(pidOf(db));
    expect(await column(db, "SELECT pid FROM pg_locks WHERE locktype = 'advisory'")).toEqual([pidOf(db)]);
    await db.end();
  });
});

describe('connections on other replicas', () => {
  const as = (user: string, replica: string) => cluster.connect({ user, password: 'secret', replica });
  const seen = async (db: Connection, by = a) =>
    (await by.query('SELECT *, pg_blocking_pids(pid) FROM pg_stat_activity WHERE pid = $1', [pidOf(db)]))
      .rows;
  const asleep = (db: Connection) => until(async () => (await seen(db))[0].wait_event === 'PgSleep');
  beforeAll(() =>
    a.run(`CREATE ROLE ann LOGIN PASSWORD 'secret'; CREATE ROLE bob LOGIN PASSWORD 'secret';
      CREATE ROLE warden LOGIN PASSWORD 'secret' IN ROLE pg_signal_backend, pg_read_all_stats`),
  );

  test('are listed once, with their own text, state and address', async () => {
    const db = await cluster.connect({ replica: 'r1', application_name: 'shop' });
    await db.run('SET onecopy.replica = r2', 'INSERT INTO t (n) VALUES (1);');
    const who = {
      usename: 'postgres',
      application_name: 'shop',
      client_addr: '127.0.0.1',
      client_port: socketOf(db).localPort,
    };
    expect(await seen(db)).toMatchObject([
      { ...who, state: 'idle', query: 'INSERT INTO t (n) VALUES (1);', xact_start: null },
    ]);
    await db.run('BEGIN');
    expect(await seen(db)).toMatchObject([
      { state: 'idle in transaction', query: 'BEGIN', xact_start: expect.any(Date) },
    ]);

    const waiter = await cluster.connect('r2');
    await db.run('UPDATE t SET n = 2');
    const waiting = waiter.run('SELECT FROM t FOR UPDATE').catch(() => {});
    await until(async () => (await seen(waiter))[0].wait_event_type === 'Lock');
    expect(await seen(waiter)).toMatchObject([{ state: 'active', pg_blocking_pids: [pidOf(db)] }]);
    await db.run('SELECT 1 / 0').catch(() => {});
    await waiting;
    expect(await seen(db)).toMatchObject([{ state: 'idle in transaction (aborted)' }]);
    expect(await a.run("SELECT pid FROM pg_stat_activity WHERE application_name ~ 'onecopy'")).toEqual([]);
  });

  test("show their text only to whom PostgreSQL's rules allow", async () => {
    const [ann, again, bob, warden] = await Promise.all([
      as('ann', 'r2'),
      as('ann', 'r1'),
      as('bob', 'r1'),
      as('warden', 'r1'),
    ]);
    await ann.run("SELECT 'private'");
    for (const by of [again, warden])
      expect(await seen(ann, by)).toMatchObject([{ query: "SELECT 'private'" }]);
    expect(await seen(ann, bob)).toMatchObject([
      { usename: 'ann', query: '<insufficient privilege>', state: null, client_addr: null },
    ]);

    const notices: unknown[] = [];
    bob.on('notice', (notice) => notices.push(notice.detail));
    await bob.run(
      'SET client_min_messages = log',
      'SET debug_print_plan = on',
      'SET debug_pretty_print = off',
      'TABLE pg_stat_activity',
    );
    expect(notices.join()).not.toContain([...Buffer.from('private')].join(' '));
    const claim =
      "DO $$ BEGIN EXECUTE format('SELECT pg_%s.activity(%L, proof) FROM pg_%1$s.caller', 'onecopy', 'ann'); END $$";
    await expect(bob.run(claim)).rejects.toMatchObject({ code: '42501' });

    await a.run(
      `CREATE FUNCTION monitor() RETURNS SETOF pg_stat_activity SECURITY DEFINER LANGUAGE sql AS 'TABLE pg_stat_activity'`,
    );
    expect(await bob.value('SELECT query FROM monitor() WHERE pid = $1', [pidOf(ann)])).toBe(
      "SELECT 'private'",
    );
    await a.run('DROP FUNCTION monitor');
  });

  test("are signalled by PostgreSQL's rules", async () => {
    const [ann, bob, warden, root] = await Promise.all([
      as('ann', 'r2'),
      as('bob', 'r1'),
      as('warden', 'r1'),
      cluster.connect('r2'),
    ]);
    const denied = { code: '42501' };
    await expect(bob.value('SELECT pg_cancel_backend($1)', [pidOf(ann)])).rejects.toMatchObject(denied);
    await expect(warden.value('SELECT pg_terminate_backend($1)', [pidOf(root)])).rejects.toMatchObject(
      denied,
    );
    expect(await warden.value('SELECT pg_cancel_backend(2147483647)')).toBe(false);

    const running = expect(ann.run('SELECT pg_sleep(60)')).rejects.toMatchObject({ code: '57014' });
    await asleep(ann);
    await (await as('ann', 'r1')).run(`DO $$ BEGIN PERFORM pg_cancel_backend(${pidOf(ann)}); END $$`);
    await running;
    const ended = ending(ann);
    expect(await warden.value('SELECT pg_terminate_backend($1, 5000)', [pidOf(ann)])).toBe(true);
    expect([await ended, await seen(ann)]).toEqual(['57P01', []]);
    await expect(bob.run('SELECT pg_terminate_backend(pg_backend_pid())')).rejects.toMatchObject({
      code: '57P01',
    });
  });

  test('are all ended by the query that test tools run', async () => {
    const others =
      "FROM pg_stat_activity WHERE datname = 'postgres' AND pid <> pg_backend_pid() AND backend_type = 'client backend'";
    const [idle, busy] = await Promise.all([cluster.connect('r2'), cluster.connect('r2')]);
    const endings = Promise.all([ending(idle), busy.run('SELECT pg_sleep(60)').catch(({ code }) => code)]);
    await asleep(busy);
    await a.run(`SELECT pg_terminate_backend(pg_stat_activity.pid) ${others}`);
    expect([await endings, await a.run(`SELECT pid ${others}`)]).toEqual([['57P01', '57P01'], []]);
    await a.run('INSERT INTO t DEFAULT VALUES');
    await cluster.expectConverged();
  });
});
