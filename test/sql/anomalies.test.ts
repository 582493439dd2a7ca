import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import type { ConflictReport } from '../../certifier/admin.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

let cluster: Cluster;
let a: Connection;
let b: Connection;
let c: Connection;
const LOST = { code: '40001' };

beforeAll(async () => {
  cluster = await startCluster();
  const settings = { 'onecopy.retry': 'off', search_path: 's' };
  [a, b, c] = await Promise.all(['r1', 'r2', 'r3'].map((replica) => cluster.connect({ replica, settings })));
});
afterAll(() => cluster?.stop());
beforeEach(async () => {
  for (const db of [a, b, c]) await db.run('ROLLBACK');
  await a.run(`DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s;
    CREATE TABLE doctors (name text PRIMARY KEY, on_call bool); INSERT INTO doctors VALUES ('ann', true), ('bob', true);
    CREATE TABLE notes (body text)`);
});

describe("the paper's anomalies, across replicas", () => {
  test('write skew, and the error names the table and the winner', async () => {
    await a.run(
      'BEGIN',
      'SELECT count(*) FROM doctors WHERE on_call',
      "UPDATE doctors SET on_call = false WHERE name = 'ann'",
    );
    await b.run(
      'BEGIN',
      'SELECT count(*) FROM doctors WHERE on_call',
      "UPDATE doctors SET on_call = false WHERE name = 'bob'",
    );
    await a.run('COMMIT');
    const winner = await a.value('SHOW onecopy.version');
    await expect(b.run('COMMIT')).rejects.toMatchObject({
      ...LOST,
      detail: expect.stringMatching(`Version ${winner} .*s.doctors`),
    });
    expect(await c.run('SELECT name FROM doctors WHERE on_call')).toEqual([{ name: 'bob' }]);
  });

  test('a phantom', async () => {
    await a.run(
      'BEGIN',
      "SELECT count(*) FROM doctors WHERE name > 'c'",
      "INSERT INTO doctors VALUES ('dan', true)",
    );
    await b.run(
      'BEGIN',
      "SELECT count(*) FROM doctors WHERE name > 'c'",
      "INSERT INTO doctors VALUES ('eve', true)",
    );
    await a.run('COMMIT');
    await expect(b.run('COMMIT')).rejects.toMatchObject(LOST);
  });

  test('the read-only anomaly', async () => {
    await a.run(
      "CREATE TABLE accounts (kind text PRIMARY KEY, cents int); INSERT INTO accounts VALUES ('checking', 0), ('savings', 0)",
    );
    await a.run('BEGIN', 'SELECT sum(cents) FROM accounts');
    await b.run("UPDATE accounts SET cents = cents + 20 WHERE kind = 'savings'");
    expect(await c.value('SELECT sum(cents)::int FROM accounts')).toBe(20);
    // The overdraft fee would put it before the deposit, and the reader has seen the deposit without it.
    await expect(
      a.run("UPDATE accounts SET cents = cents - 11 WHERE kind = 'checking'", 'COMMIT'),
    ).rejects.toMatchObject(LOST);
  });
});

test('a schema that another session creates changes what search_path finds', async () => {
  const db = await cluster.connect({ replica: 'r2', settings: { search_path: 'tenant,s' } });
  await db.run("INSERT INTO notes VALUES ('shared')");
  await a.run('CREATE SCHEMA tenant; CREATE TABLE tenant.notes (body text)');
  await db.run("INSERT INTO notes VALUES ('own')");
  expect(await c.run('SELECT body FROM tenant.notes')).toEqual([{ body: 'own' }]);
  await a.run('DROP SCHEMA tenant CASCADE');
});

test('SET CONSTRAINTS cannot take a snapshot unnoticed', async () => {
  const db = await cluster.connect({ replica: 'r1', settings: { 'onecopy.retry': 'off', search_path: 's' } });
  await db.run('CREATE TEMP TABLE mine ()', 'BEGIN', 'SET CONSTRAINTS ALL IMMEDIATE');
  await b.run(
    "SET onecopy.commit = 'applied'",
    "DELETE FROM doctors WHERE name = 'bob'",
    'RESET onecopy.commit',
  );
  const seen = await db.value('SELECT count(*)::int FROM doctors');
  const outcome = await db.run("INSERT INTO notes VALUES ('x')", 'COMMIT').then(
    () => 'committed',
    (error) => error.code,
  );
  expect(outcome).toBe(seen === 2 ? '40001' : 'committed');
  await db.end();
});

describe('isolation levels', () => {
  test.each(['READ UNCOMMITTED', 'READ COMMITTED', 'SERIALIZABLE'])('%s is serializable', async (level) => {
    await a.run(`BEGIN ISOLATION LEVEL ${level}`, 'SELECT * FROM doctors', "INSERT INTO notes VALUES ('a')");
    expect(await a.value('SHOW transaction_isolation')).toBe('serializable');
    await b.run("DELETE FROM doctors WHERE name = 'bob'");
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
  });

  test('REPEATABLE READ certifies only writes, constraints and locking reads', async () => {
    await a.run(
      'BEGIN',
      'SET TRANSACTION ISOLATION LEVEL REPEATABLE READ',
      'SELECT * FROM doctors',
      "INSERT INTO notes VALUES ('a')",
    );
    await b.run("UPDATE doctors SET on_call = false WHERE name = 'bob'");
    await a.run('COMMIT');

    await a.run('BEGIN ISOLATION LEVEL REPEATABLE READ', "INSERT INTO doctors VALUES ('cy', true)");
    await b.run("INSERT INTO doctors VALUES ('cy', false)");
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);

    await a.run(
      'BEGIN ISOLATION LEVEL REPEATABLE READ',
      "SELECT FROM doctors WHERE name = 'cy' FOR SHARE",
      "INSERT INTO notes VALUES ('a')",
    );
    await b.run("DELETE FROM doctors WHERE name = 'cy'");
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
  });
});

describe('the hidden deadlock', () => {
  test.each([
    ['a write', ["UPDATE doctors SET on_call = false WHERE name = 'ann'"]],
    [
      'a write inside a savepoint',
      ['SAVEPOINT s', "DO $$ BEGIN DELETE FROM doctors WHERE name = 'ann'; END $$"],
    ],
    ['a row lock', ["SELECT FROM doctors WHERE name = 'ann' FOR UPDATE"]],
  ])('a refresh gets past an idle transaction with %s', async (_, statements) => {
    await a.run('BEGIN', ...statements);
    await b.run("UPDATE doctors SET on_call = NULL WHERE name = 'ann'");
    const reader = await cluster.connect('r1');
    expect(await reader.value("SELECT on_call FROM s.doctors WHERE name = 'ann'")).toBeNull();
    await expect(a.run('SELECT 1')).rejects.toMatchObject(LOST);
    await expect(a.run('SELECT 1')).rejects.toMatchObject({ code: '25P02' });
    expect((await a.query('COMMIT')).command).toBe('ROLLBACK');
  });

  test('a transaction that early certification dooms shows in the report of conflicts', async () => {
    await a.run('CREATE TABLE seats (id int PRIMARY KEY, holder text); INSERT INTO seats VALUES (7)');
    await a.run('BEGIN', "UPDATE seats SET holder = 'ann' WHERE id = 7");
    await b.run("SET onecopy.commit = 'applied'", 'DELETE FROM seats', 'RESET onecopy.commit');
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
    const reported = async () => (await cluster.http<ConflictReport>('GET', '/v1/conflicts')).body.recent;
    expect(
      await until(async () => (await reported()).find(({ table }) => table === 's.seats')),
    ).toMatchObject({
      replica: 'r1',
      loserShapes: [expect.stringMatching(/^UPDATE seats/)],
      winnerShapes: ['DELETE FROM seats'],
    });
  });

  test('a refresh gets past a running statement that swallows cancels', async () => {
    await a.run('BEGIN', "SELECT FROM doctors WHERE name = 'ann' FOR UPDATE");
    const stubborn = await cluster.connect({ replica: 'r3', settings: { 'onecopy.retry': 'off' } });
    const outcome = stubborn
      .run(`DO $$ BEGIN PERFORM FROM s.doctors FOR UPDATE;
        LOOP BEGIN PERFORM pg_sleep(1); EXCEPTION WHEN query_canceled THEN NULL; END; END LOOP; END $$`)
      .catch((error) => error);
    await until(() => c.value("SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"));
    await b.run('DELETE FROM doctors');
    expect(await c.value('SELECT count(*)::int FROM doctors')).toBe(0);
    expect(await outcome).toMatchObject(LOST);
  });

  test('DDL gets past an idle reader on another replica', async () => {
    await a.run('BEGIN', 'SELECT * FROM doctors');
    await b.run(
      "SET onecopy.commit = 'applied'",
      'ALTER TABLE doctors ADD pager int',
      'RESET onecopy.commit',
    );
    await expect(a.run('SELECT * FROM doctors')).rejects.toMatchObject(LOST);
  });

  test('a reader never sees a TRUNCATE from after its snapshot', async () => {
    await a.run('BEGIN', 'SELECT * FROM notes');
    await b.run("SET onecopy.commit = 'applied'", 'TRUNCATE doctors', 'RESET onecopy.commit');
    await expect(a.run('SELECT * FROM doctors')).rejects.toMatchObject(LOST);
  });
});

describe('constraints across replicas', () => {
  test.each([
    [
      'a partial index',
      '(k int, live bool); CREATE UNIQUE INDEX ON t (k) WHERE live',
      '1, true',
      '1, true',
      '1, false',
    ],
    ['an expression', '(k text); CREATE UNIQUE INDEX ON t (upper(k))', "'a'", "'A'", "'b'"],
    ['NULLS NOT DISTINCT', '(k int, UNIQUE NULLS NOT DISTINCT (k))', 'NULL', 'NULL', '1'],
    ['signed zeros', '(k float8 UNIQUE)', "'0'", "'-0'", 'NULL'],
    ['jsonb', '(k jsonb UNIQUE)', `'{"n": 1.0}'`, `'{"n": 1}'`, `'{"n": 2}'`],
    ['a deferred key', '(k int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED)', '1', '1', '2'],
  ])('%s', async (_, definition, first, equal, different) => {
    await a.run(`CREATE TABLE t ${definition}`);
    await b.run('BEGIN', `INSERT INTO t VALUES (${equal})`);
    await c.run('BEGIN', `INSERT INTO t VALUES (${different})`);
    await a.run(`INSERT INTO t VALUES (${first})`);
    await expect(b.run('COMMIT')).rejects.toMatchObject(LOST);
    await c.run('COMMIT');
  });

  test.each(['NO ACTION', 'RESTRICT', 'CASCADE', 'SET NULL'])(
    'a new child against ON UPDATE %s',
    async (action) => {
      await a.run(`CREATE TABLE shifts (doctor text REFERENCES doctors ON UPDATE ${action})`);
      await a.run(
        'BEGIN ISOLATION LEVEL REPEATABLE READ',
        "UPDATE doctors SET name = 'anne' WHERE name = 'ann'",
      );
      await b.run("INSERT INTO shifts VALUES ('ann')");
      await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
    },
  );
});

describe('reads that the text hides', () => {
  test.each([
    [
      'a policy',
      `ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON notes USING (EXISTS (SELECT FROM s.doctors));
      GRANT USAGE ON SCHEMA s TO pg_monitor; GRANT ALL ON notes, doctors TO pg_monitor`,
      'SET LOCAL ROLE pg_monitor',
    ],
    [
      'a default',
      `CREATE FUNCTION n() RETURNS text LANGUAGE sql AS 'SELECT count(*)::text FROM doctors';
      ALTER TABLE notes ALTER body SET DEFAULT n()`,
      'SELECT',
    ],
    [
      'an operator',
      `CREATE FUNCTION n(int, int) RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT count(*) FROM doctors';
      CREATE OPERATOR ## (FUNCTION = n, LEFTARG = int, RIGHTARG = int)`,
      'SELECT 1 ## 2',
    ],
    [
      'a cursor that a function opened',
      `CREATE FUNCTION o() RETURNS refcursor LANGUAGE plpgsql AS
      $$ DECLARE c refcursor := 'c'; BEGIN OPEN c FOR SELECT * FROM doctors; RETURN c; END $$`,
      'SELECT o(); FETCH ALL FROM c',
    ],
    ['EXECUTE', 'PREPARE q AS SELECT * FROM doctors', 'EXECUTE q'],
  ])('in %s', async (_, setUp, read) => {
    await a.run(setUp);
    await a.run('BEGIN', read, 'INSERT INTO notes DEFAULT VALUES');
    await b.run("DELETE FROM doctors WHERE name = 'bob'");
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
  });

  describe('of a table that the transaction has also read by key', () => {
    async function expectLossAfter(read: () => Promise<unknown>): Promise<void> {
      await a.run('BEGIN', "SELECT FROM doctors WHERE name = 'ann'");
      await read();
      await a.run('INSERT INTO notes DEFAULT VALUES');
      await b.run("UPDATE doctors SET on_call = false WHERE name = 'bob'");
      await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
    }
    const counting = (from: string, clauses = '') =>
      `CREATE FUNCTION n(text) RETURNS bigint ${clauses} LANGUAGE plpgsql AS $$ BEGIN
        IF $1 <> 'first' THEN RETURN (SELECT count(*) FROM ${from}); END IF; RETURN 0; END $$`;
    const IN_WORKERS = `SELECT set_config(name, 'on', true) FROM pg_settings WHERE name ~ '^(force_parallel_mode|debug_parallel_query)$'`;

    test('in a parallel worker', async () => {
      await a.run(counting('doctors WHERE on_call', 'PARALLEL SAFE STABLE'));
      await expectLossAfter(() => a.run(IN_WORKERS, "SELECT n('')"));
      expect(await a.value('SHOW max_parallel_workers')).not.toBe('0');
    });

    test('in workers that a function allows itself', async () => {
      await a.run(counting('doctors WHERE on_call', 'SET max_parallel_workers = 2 STABLE'));
      await expectLossAfter(() => a.run(IN_WORKERS, "SELECT n('')"));
    });

    test('by a sample', async () => {
      await a.run(counting('doctors TABLESAMPLE SYSTEM (100) WHERE on_call'));
      await expectLossAfter(() => a.run("SELECT n('') FROM doctors WHERE name = 'ann'"));
    });

    test('by ctid', async () => {
      await a.run(`CREATE FUNCTION run(text) RETURNS bool LANGUAGE plpgsql AS
        $$ DECLARE found_ bool; BEGIN EXECUTE $1 INTO found_; RETURN found_; END $$`);
      const byAddress = "SELECT on_call FROM doctors WHERE ctid = '(0,2)'";
      await expectLossAfter(() =>
        a.run('SET LOCAL enable_seqscan = off').then(() => a.query('SELECT run($1)', [byAddress])),
      );
    });

    test('on a later fetch of a portal', async () => {
      await a.run(
        "INSERT INTO doctors VALUES ('first', false), ('second', false)",
        counting('doctors WHERE on_call'),
      );
      const oneAtATime = { text: "SELECT n(name) FROM doctors WHERE name IN ('first', 'second')", rows: 1 };
      await expectLossAfter(() => a.query(oneAtATime));
    });
  });

  test('in a function that failed inside a savepoint', async () => {
    await a.run(
      "CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE '%', (SELECT count(*) FROM doctors); END $$",
    );
    await expect(a.run('BEGIN', 'SAVEPOINT s', 'SELECT f()')).rejects.toThrow('2');
    await a.run('ROLLBACK TO s', "INSERT INTO notes VALUES ('two')");
    await b.run("DELETE FROM doctors WHERE name = 'bob'");
    await expect(a.run('COMMIT')).rejects.toMatchObject(LOST);
  });

  test('an audit trigger does not make updates of different rows conflict', async () => {
    await a.run(`CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO notes VALUES (NEW.name); RETURN NULL; END $$;
      CREATE TRIGGER audit AFTER UPDATE ON doctors FOR EACH ROW EXECUTE FUNCTION audit()`);
    await a.run('BEGIN', "UPDATE doctors SET on_call = false WHERE name = 'ann'");
    await b.run("UPDATE doctors SET on_call = false WHERE name = 'bob'");
    await a.run('COMMIT');
    expect(await c.value('SELECT count(*)::int FROM notes')).toBe(2);
  });

  test('DDL on one table leaves work on another alone', async () => {
    await a.run('BEGIN', "UPDATE doctors SET on_call = false WHERE name = 'ann'");
    await b.run(
      'ALTER TABLE notes ADD n serial',
      'CREATE TABLE other (id int)',
      'GRANT SELECT ON other TO PUBLIC',
      'DROP TABLE other',
    );
    expect((await a.query('COMMIT')).command).toBe('COMMIT');
  });
});

test('a write on one pooled connection is read at once on another', async () => {
  const pool = [a, b, c];
  for (let round = 1; round <= 150; round += 1) {
    await pool[round % 3].query('INSERT INTO notes VALUES ($1)', [round]);
    expect(await pool[(round + 1) % 3].value('SELECT count(*)::int FROM notes')).toBe(round);
  }
  await cluster.expectConverged();
});
