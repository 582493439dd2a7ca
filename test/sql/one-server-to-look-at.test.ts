import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';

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

  test('an error in a query of the catalogs points at the right word', async () => {
    const sql = 'SELECT FROM pg_class c JOIN pg_type t ON true, pg_proc WHERE nonsense';
    await expect(a.run(sql)).rejects.toMatchObject({ position: String(sql.indexOf('nonsense') + 1) });
  });
});
