import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let plain: Awaited<ReturnType<typeof startPostgres>>;
beforeAll(async () => {
  [cluster, plain] = await Promise.all([startCluster(), startPostgres()]);
});
afterAll(() => Promise.all([cluster?.stop(), plain?.stop()]));

const block = (code: string, variables = ''): string => `DO $do$ DECLARE ${variables} BEGIN ${code} END $do$`;
const procedure = (head: string, code: string): string =>
  `CREATE PROCEDURE ${head} LANGUAGE plpgsql AS $p$ BEGIN ${code} END $p$`;
const LOGGED = "SELECT coalesce(string_agg(n::text, ' ' ORDER BY n), '') FROM log";

type Step = string | readonly [sql: string, values: unknown[]];

/** All that the client is told. */
async function transcript(db: Connection, steps: readonly Step[]): Promise<unknown[]> {
  const told: unknown[] = [];
  db.on('notice', ({ message }) => told.push(message));
  for (const step of steps) {
    const reply = typeof step === 'string' ? db.query(step) : db.query(step[0], step[1]);
    told.push(
      await reply.then(
        (result) => [result].flat().map(({ command, rows }) => [command, rows]),
        ({ code, where }) => ({ code, where: code === 'P0001' ? where : undefined }),
      ),
    );
  }
  return told;
}

const SCRIPTS: Record<string, readonly Step[]> = {
  'commits, rollbacks and an error': [
    block(`FOR i IN 1..6 LOOP INSERT INTO log VALUES (i); IF i % 2 = 0 THEN COMMIT; ELSE ROLLBACK; END IF; END LOOP;
      INSERT INTO log VALUES (7); COMMIT AND CHAIN; INSERT INTO log VALUES (8); ROLLBACK AND CHAIN; COMMIT; COMMIT AND NO CHAIN;
      INSERT INTO log VALUES (9);
      RAISE 'the end';`),
  ],
  'nested calls, with arguments of each kind': [
    procedure(
      'put(n int, INOUT total int DEFAULT 0)',
      'INSERT INTO log VALUES (put.n); COMMIT; total := total + n;',
    ),
    procedure('put(n text)', String.raw`INSERT INTO log VALUES (length(n || '\')); ROLLBACK; RAISE 'text';`),
    procedure('quiet(n int)', 'INSERT INTO log VALUES (n);'),
    procedure(
      'down(n int, INOUT total int)',
      'IF n > 0 THEN CALL put(n, total); CALL quiet(-n); CALL down(n - 1, total); END IF; DO $$ BEGIN COMMIT; END $$;',
    ),
    ['CALL down($1, $2)', [3, 100]],
    'CALL put(total => 1, n => 50)',
    procedure('no\u00a0break()', 'COMMIT; INSERT INTO log VALUES (60); COMMIT;'),
    block('COMMIT; CALL no\u00a0break();'),
    "CALL put('x'::text)",
  ],
  'a loop over a query, with counts and sleeps': [
    'INSERT INTO log SELECT generate_series(1, 4)',
    block(
      `FOR r IN SELECT n FROM log ORDER BY n LOOP
        UPDATE log SET n = n + 10 WHERE n <= r.n; COMMIT;
        GET DIAGNOSTICS c = ROW_COUNT; RAISE NOTICE '% %', c, FOUND; PERFORM pg_sleep(0.001);
      END LOOP;`,
      'r record; c int;',
    ),
  ],
  'DDL, roles and sequences': [
    block(
      `CREATE TABLE made (id serial PRIMARY KEY, email text); COMMIT; INSERT INTO made (email) VALUES ('A'); COMMIT;
      CREATE UNIQUE INDEX ON made (lower(email)); COMMIT; INSERT INTO made (email) VALUES ('B'); COMMIT;
      EXECUTE 'CREATE ROLE made_in_' || 'batch'; COMMIT; CREATE ROLE undone; ROLLBACK;
      drawn := nextval('made_id_seq'); COMMIT; ALTER TABLE made ADD k int DEFAULT 1; INSERT INTO log VALUES (drawn);
      CREATE TEMP TABLE kept AS SELECT 1 AS n; TRUNCATE made; COMMIT; INSERT INTO made (email) VALUES ('c'), ('C');`,
      'drawn int;',
    ),
    "SELECT rolname FROM pg_roles WHERE rolname IN ('made_in_batch', 'undone')",
    'TABLE kept',
    'TABLE made',
  ],
  'deferred constraints and triggers': [
    `CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent INITIALLY DEFERRED);
    CREATE FUNCTION again() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log VALUES (NEW.n - 1); RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER again AFTER INSERT ON log INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.n % 10 > 0) EXECUTE FUNCTION again()`,
    block(`INSERT INTO child VALUES (1); INSERT INTO parent VALUES (1); INSERT INTO log VALUES (3); COMMIT;
      INSERT INTO log VALUES (12); SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK;
      SET CONSTRAINTS ALL IMMEDIATE; INSERT INTO log VALUES (21); COMMIT;
      BEGIN INSERT INTO log VALUES (31); SET CONSTRAINTS ALL IMMEDIATE; RAISE 'undo'; EXCEPTION WHEN others THEN NULL; END;
      INSERT INTO log VALUES (41); COMMIT; INSERT INTO log VALUES (50); INSERT INTO child VALUES (2); COMMIT;`),
    block('COMMIT; INSERT INTO log VALUES (62);'),
  ],
  'modes and settings': [
    block(`SET application_name = 'kept'; COMMIT; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; INSERT INTO log VALUES (1);
      COMMIT; SET TRANSACTION READ ONLY; PERFORM FROM log; COMMIT AND CHAIN; INSERT INTO log VALUES (2); COMMIT;`),
    'SHOW application_name',
    'SHOW default_transaction_isolation',
    block('INSERT INTO log VALUES (3); COMMIT;'),
    'SHOW default_transaction_isolation',
  ],
  'where one server cannot commit either': [
    procedure('once()', 'INSERT INTO log VALUES (1); COMMIT;'),
    'BEGIN',
    'CALL once()',
    'ROLLBACK',
    'SELECT 1; CALL once()',
    block('BEGIN CALL once(); EXCEPTION WHEN division_by_zero THEN NULL; END;'),
    block("INSERT INTO log VALUES (2); COMMIT; EXECUTE 'CALL once()';"),
    'CALL once(1)',
  ],
};

describe('as on one server', () => {
  test.each(Object.keys(SCRIPTS))('%s', async (name) => {
    const schema = `s${Object.keys(SCRIPTS).indexOf(name)}`;
    const start = [`CREATE SCHEMA ${schema}; SET search_path = ${schema}; CREATE TABLE log (n int)`];
    const steps = [...start, ...(SCRIPTS[name] ?? []), LOGGED];
    const [ours, theirs] = await Promise.all(
      [cluster.connect(), plain.connect()].map(async (db) => transcript(await db, steps)),
    );
    expect(ours).toEqual(theirs);
  });

  test('every replica has the same, and none keeps a copy of a procedure', async () => {
    await cluster.expectConverged();
    const copies = "SELECT count(*)::int FROM pg_proc WHERE proname ~ '^call_[0-9]'";
    for (const replica of cluster.replicas)
      expect(await (await cluster.direct(replica)).value(copies)).toBe(0);
  });
});

describe('in a cluster', () => {
  beforeAll(() => cluster.run('CREATE TABLE log (n int); CREATE TABLE counter (id int PRIMARY KEY, n int)'));
  beforeEach(() => cluster.run('DELETE FROM log; DELETE FROM counter; INSERT INTO counter VALUES (1, 0)'));

  const logged = async (): Promise<unknown> => (await cluster.connect()).value(LOGGED);
  const PAUSE = 'PERFORM pg_advisory_xact_lock_shared(12);';

  /** Starts a call on r1, and resolves once it has come to `PAUSE`. */
  async function paused(code: string, settings = {}) {
    const holder = await cluster.direct('r1');
    await holder.run('SELECT pg_advisory_lock(12)');
    const caller = await cluster.connect({ replica: 'r1', settings });
    const outcome = caller.run(block(code)).catch((error: unknown) => error);
    await until(() =>
      holder.value("SELECT count(*)::int FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"),
    );
    return { caller, outcome, resume: () => holder.end() };
  }

  test('a batch is on every replica while the call goes on', async () => {
    const { outcome, resume } = await paused(
      `INSERT INTO log VALUES (1); COMMIT; INSERT INTO log VALUES (2); ${PAUSE} COMMIT;`,
    );
    expect(await (await cluster.connect('r3')).value(LOGGED)).toBe('1');
    await resume();
    expect(await outcome).toEqual([]);
    expect(await logged()).toBe('1 2');
  });

  test('a first batch that loses is replayed', async () => {
    const { outcome, resume } = await paused(`INSERT INTO log SELECT n FROM counter; ${PAUSE} COMMIT;`);
    await (await cluster.connect('r2')).run('UPDATE counter SET n = 5');
    await resume();
    expect(await outcome).toEqual([]);
    expect(await logged()).toBe('5');
  });

  test('a later batch that loses ends the call, which is not replayed', async () => {
    const { caller, outcome, resume } = await paused(
      `INSERT INTO log VALUES (1); COMMIT; INSERT INTO log SELECT n FROM counter; ${PAUSE} COMMIT; INSERT INTO log VALUES (3);`,
      { default_transaction_isolation: 'serializable' },
    );
    await (await cluster.connect('r2')).run('UPDATE counter SET n = 5');
    await resume();
    expect(await outcome).toMatchObject({
      code: '40001',
      detail: expect.stringContaining('stays committed'),
    });
    expect(await caller.value(LOGGED)).toBe('1');
    expect(await caller.value('SHOW default_transaction_isolation')).toBe('serializable');
  });

  test.each(['serializable', 'requested'])(
    'writers and batches all get through, with isolation %s',
    async (policy) => {
      const settings = { 'onecopy.isolation': policy };
      let [running, written] = [true, 0];
      const writers = [1, 2].map(async () => {
        const db = await cluster.connect({ settings });
        for (; running; written += 1) await db.run('UPDATE counter SET n = n + 1');
      });
      const caller = await cluster.connect({ settings });
      await until(() => written > 0);
      await caller
        .run(block('FOR i IN 1..20 LOOP UPDATE counter SET n = n + 1000000; COMMIT; END LOOP;'))
        .finally(() => {
          running = false;
        });
      await Promise.all(writers);
      expect(await caller.value('SELECT n FROM counter')).toBe(20_000_000 + written);
    },
  );

  test('a later batch draws from a sequence that another replica had', async () => {
    const [owner, other] = await Promise.all([cluster.connect('r2'), cluster.connect('r1')]);
    await owner.run('CREATE SEQUENCE tickets', "SELECT nextval('tickets')");
    await other.run(block("COMMIT; EXECUTE 'SELECT next' || 'val(''tick' || 'ets'')'; COMMIT;"));
    expect(await owner.value("SELECT nextval('tickets')::int")).toBeGreaterThan(2);
  });

  test('a timeout ends the call and keeps the connection', async () => {
    const db = await cluster.connect({ settings: { statement_timeout: '700' } });
    const endless = block('LOOP UPDATE counter SET n = n + 1; INSERT INTO log VALUES (1); COMMIT; END LOOP;');
    await expect(db.run(endless)).rejects.toMatchObject({ code: '57014' });
    await db.run('SET statement_timeout = 0');
    expect(await db.value('SELECT n = (SELECT count(*) FROM log) FROM counter')).toBe(true);
  });

  test('an ordinary role cannot take part in the handshake', async () => {
    await cluster.run(`CREATE ROLE ann LOGIN PASSWORD 'ann'; GRANT ALL ON log TO ann; GRANT CREATE ON SCHEMA public TO ann;
      ${procedure('private()', 'COMMIT;')}; REVOKE ALL ON PROCEDURE private FROM PUBLIC`);
    const ann = await cluster.connect({ user: 'ann', password: 'ann', replica: 'r1' });
    const notices: unknown[] = [];
    ann.on('notice', ({ message }) => notices.push(message));
    await expect(ann.run('CALL private()')).rejects.toMatchObject({ code: '42501' });
    const calls = [
      'arm_batch(%s)',
      'first_batch(%s)',
      'await_batch(%s, true, true)',
      "serve(%s, 'committing')",
      'letter(%s)',
    ];
    const attempts = [...calls, "post(%s, '')", 'seal(1000000 + %s)', 'drain()', 'end_call()', 'arm(%s)'];
    await ann.run(
      block(
        `COMMIT; INSERT INTO log VALUES (1); RAISE INFO 'secret committing';
        FOREACH attempt IN ARRAY ARRAY[${attempts.map((text) => `$$${text}$$`)}] LOOP FOR slot IN 0..40 LOOP
          BEGIN EXECUTE format('SELECT pg_onecopy.' || attempt, slot); RAISE NOTICE 'got in by %', attempt;
          EXCEPTION WHEN insufficient_privilege THEN NULL; END;
        END LOOP; END LOOP;
        SET CONSTRAINTS pg_onecopy.ends_batch IMMEDIATE; ROLLBACK;
        INSERT INTO log VALUES (2); RESET ALL; SET onecopy.inside = on; SET CONSTRAINTS ALL IMMEDIATE; COMMIT;
        ALTER ROLE ann SET work_mem = '5MB'; COMMIT;`,
        'attempt text;',
      ),
    );
    expect(notices).toEqual(['secret committing']);

    // A commit that the agent has not seen in the text is impossible.
    const unseen = [
      'CALL pg_onecopy.next_batch(1, true, true);',
      `${procedure('late()', 'COMMIT;')}; COMMIT; INSERT INTO log VALUES (3); CALL late();`,
      String.raw`INSERT INTO log VALUES (3); CALL U&"l\0061te"();`,
    ];
    for (const code of unseen)
      await expect(ann.run(block(`COMMIT; ${code}`))).rejects.toMatchObject({
        code: expect.stringMatching(/42501|2D000/),
      });

    await ann.run(`CREATE FUNCTION as_whom(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
      $$ BEGIN RAISE NOTICE '%', current_user; RETURN $1; END $$; CREATE TABLE keyed (n int); CREATE UNIQUE INDEX ON keyed (as_whom(n))`);
    notices.length = 0;
    await ann.run(block('INSERT INTO keyed VALUES (1); COMMIT;'));
    expect(new Set(notices)).toEqual(new Set(['ann']));
    expect(await logged()).toBe('2');
    await cluster.expectConverged();
  });

  test('when its replica dies, the call is not run again, and its batches are there once', async () => {
    const db = await cluster.connect();
    await db.run('UPDATE counter SET n = 0');
    const replica = await db.value<string>('SHOW onecopy.replica');
    let acknowledged = 0;
    db.on('notice', ({ message }) => {
      acknowledged = Number(message);
    });
    const code = "FOR i IN 1..100000 LOOP INSERT INTO log VALUES (i); COMMIT; RAISE NOTICE '%', i; END LOOP;";
    const outcome = db.run(block(code)).catch((error: unknown) => error);
    await until(() => acknowledged >= 5);
    await cluster.killReplica(replica);
    expect(await outcome).toMatchObject({ code: '08007' });
    const [{ rows, last, distinct } = {}] = await db.run(
      'SELECT count(*)::int AS rows, max(n) AS last, count(DISTINCT n)::int AS distinct FROM log',
    );
    expect([rows, distinct]).toEqual([last, last]);
    expect(last).toBeGreaterThanOrEqual(acknowledged);
    await cluster.untilServing();
    await cluster.expectConverged();
  });
});
