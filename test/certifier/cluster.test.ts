import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import type { CertDbStatus } from '../../certifier/admin.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

const LOST = { code: '40001' };

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
});
afterAll(() => cluster?.stop());

function connect(replica: string): Promise<Connection> {
  return cluster.connect({ replica, settings: { 'onecopy.retry': 'off' } });
}

describe('a join', () => {
  beforeAll(() =>
    cluster.run(`
      CREATE TABLE customers (id int PRIMARY KEY, region int);
      CREATE TABLE orders (id serial PRIMARY KEY, customer int, total int);
      CREATE TABLE reports (total int);
      INSERT INTO customers VALUES (1, 10), (2, 20);
      INSERT INTO orders (customer, total) VALUES (1, 5), (2, 7)`),
  );

  const TOTAL = 'SELECT sum(total) FROM orders o JOIN customers c ON c.id = o.customer WHERE c.region = 10';

  /** Runs `statements` and files a report on one replica, while `rival` commits on the other. */
  async function reportDespite(rival: string, statements = [TOTAL]): Promise<void> {
    const [a, b] = [await connect('r1'), await connect('r2')];
    await a.run('BEGIN', ...statements);
    await b.run(rival);
    await a.run('INSERT INTO reports VALUES (1)', 'COMMIT');
  }

  const orderBy = (customer: number) => `INSERT INTO orders (customer, total) VALUES (${customer}, 1)`;

  async function untilCopiesReady(): Promise<void> {
    await until(async () => {
      const { extended } = (await cluster.http<CertDbStatus>('GET', '/v1/certdb')).body;
      return extended.length === 2 && extended.every(({ state }) => state === 'ready');
    });
  }

  it('loses to any order under basic certification', async () => {
    await expect(reportDespite(orderBy(2))).rejects.toMatchObject(LOST);
    await expect(reportDespite(orderBy(1))).rejects.toMatchObject(LOST);
  });

  it('loses only to a change of its result under extended certification', async () => {
    const chosen = await cluster.http('PUT', '/v1/certdb/extended', { tables: ['customers', 'orders'] });
    expect(chosen.status).toBe(200);
    await untilCopiesReady();
    await reportDespite(orderBy(2));
    await reportDespite('UPDATE orders SET total = 0 WHERE customer = 2');
    await reportDespite('INSERT INTO customers VALUES (3, 10)');
    await expect(reportDespite(orderBy(3))).rejects.toMatchObject(LOST);
    await expect(reportDespite('UPDATE customers SET region = 10 WHERE id = 2')).rejects.toMatchObject(LOST);
  });

  it.each([{ undo: 'DELETE FROM customers WHERE id = 8' }, { undo: 'ROLLBACK TO before' }])(
    'loses to a partner of a row that it added, and took back with $undo',
    async ({ undo }) => {
      const statements = ['SAVEPOINT before', 'INSERT INTO customers VALUES (8, 10)', TOTAL, undo];
      await expect(reportDespite(orderBy(8), statements)).rejects.toMatchObject(LOST);
    },
  );

  it('loses to a partner of a row that it changed and changed back', async () => {
    await cluster.run('INSERT INTO customers VALUES (7, 20)');
    const move = (region: number) => `UPDATE customers SET region = ${region} WHERE id = 7`;
    await expect(reportDespite(orderBy(7), [move(10), TOTAL, move(20)])).rejects.toMatchObject(LOST);
  });

  it('is exact again after one of its tables was altered', async () => {
    await cluster.run('ALTER TABLE orders ADD note text');
    await untilCopiesReady();
    await reportDespite(orderBy(9));
    await expect(reportDespite(orderBy(1))).rejects.toMatchObject(LOST);
  });
});

describe('under RSSI', () => {
  const read = (...ids: number[]) => `SELECT sum(balance) FROM accounts WHERE id IN (${ids})`;
  const add = (id: number) => `UPDATE accounts SET balance = balance + 1 WHERE id = ${id}`;
  let a: Connection;
  let b: Connection;

  beforeAll(async () => {
    await cluster.restart({ flags: ['--certification', 'rssi'] });
    await cluster.untilServing();
    await cluster.run(`
      CREATE TABLE accounts (id int PRIMARY KEY, balance int);
      INSERT INTO accounts SELECT id, 0 FROM generate_series(1, 8) id`);
    [a, b] = [await connect('r1'), await connect('r2')];
  });

  it('a lone read-write conflict commits', async () => {
    await a.run('BEGIN', read(1));
    await b.run(add(1));
    await a.run(add(2), 'COMMIT');
    expect(await b.value(read(1, 2))).toBe('2');
  });

  it('write skew does not', async () => {
    await a.run('BEGIN', read(3, 4));
    await b.run('BEGIN', read(3, 4), add(3), 'COMMIT');
    await expect(a.run(add(4), 'COMMIT')).rejects.toMatchObject(LOST);
    await a.run('ROLLBACK');
  });

  it('nor the read-only anomaly, when the writer comes last', async () => {
    await a.run('BEGIN', read(5, 6));
    await b.run(add(5));
    expect(await b.value(read(5, 6))).toBe('1');
    await expect(a.run(add(6), 'COMMIT')).rejects.toMatchObject(LOST);
    await a.run('ROLLBACK');
  });

  it('nor when the reader comes last', async () => {
    await a.run('BEGIN', read(7, 8));
    await b.run(add(7), 'BEGIN', read(7, 8));
    await a.run(add(8), 'COMMIT');
    await expect(b.run('COMMIT')).rejects.toMatchObject(LOST);
    await cluster.expectConverged();
  });
});
