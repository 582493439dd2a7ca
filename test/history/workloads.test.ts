import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import { Bank } from './bank.js';
import { ListAppend } from './list-append.js';
import { Load, type Workload } from './workload.js';

// One plain server is the reference: the workloads must pass where it is serializable, and fail where not.
let server: Postgres;

beforeAll(async () => {
  server = await startPostgres({ deadlock_timeout: '10ms' });
});
afterAll(() => server?.stop());

async function anomalies(workload: Workload, isolation: string, commits: number): Promise<string[]> {
  const options = `-c default_transaction_isolation=${isolation.replace(' ', '\\ ')}`;
  const db = await server.connect();
  await db.run('DROP TABLE IF EXISTS lists, accounts, ledger');
  await workload.setUp(db);
  const load = new Load(Array(8).fill(workload), () => server.connect({ options }));
  await until(() => load.commits >= commits).finally(() => load.stop());
  return (await workload.check(db)).map(({ kind }) => kind);
}

test('list-append tells SERIALIZABLE from REPEATABLE READ', async () => {
  expect(await anomalies(new ListAppend({ realTime: false }), 'serializable', 500)).toEqual([]);
  expect(await anomalies(new ListAppend({ realTime: false }), 'repeatable read', 1500)).toEqual(['cycle']);
});

test('the bank tells SERIALIZABLE from READ COMMITTED', async () => {
  expect(await anomalies(new Bank(), 'serializable', 300)).toEqual([]);
  expect(await anomalies(new Bank(), 'read committed', 600)).toContain('books');
});
