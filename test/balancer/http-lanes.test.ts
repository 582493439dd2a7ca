import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import type { StatementResult } from '../../load-balancer/http/results.js';
import { Deployment } from '../faults/deployment.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

const ROUND_TRIP_MS = 50;

interface Reply {
  readonly status: number;
  readonly id: string | null;
  readonly version: number;
  readonly results?: readonly StatementResult[];
  readonly error?: { readonly code: string; readonly statement?: number; readonly id?: string };
}

const cluster = new Deployment();
let db: Connection;
let urls: string[];
let home: string;
let away: string;

function setDistance(roundTripMs: number): void {
  for (const { toCertifiers } of [...cluster.replicas, ...cluster.balancers])
    for (const proxy of toCertifiers) proxy.delay(roundTripMs);
}

beforeAll(async () => {
  await cluster.start({ certifiers: 1, replicas: 2, balancers: 2 });
  urls = await Promise.all(
    cluster.balancers.map(({ service }) => service.process.printed(/^http +(\S+)\n/m)),
  );
  [home = ''] = Object.values((await cluster.status()).homes);
  away = home === 'r1' ? 'r2' : 'r1';
  db = await cluster.connect();
  await db.run(`CREATE TABLE counters (id int PRIMARY KEY, n int CHECK (n >= 0));
    INSERT INTO counters VALUES (1, 0), (2, 0);
    CREATE TABLE entries (id serial PRIMARY KEY, n int UNIQUE);
    CREATE TABLE stamps (at timestamptz DEFAULT CURRENT_TIMESTAMP);
    CREATE TABLE promises (n int UNIQUE DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE witnessed (id int PRIMARY KEY, n int, unplain box);
    INSERT INTO witnessed VALUES (1, 0);
    CREATE ROLE ann LOGIN PASSWORD 'ann'; GRANT ALL ON counters TO ann`);
});
beforeEach(async () => {
  await db.run('UPDATE counters SET n = 0');
  setDistance(ROUND_TRIP_MS);
});
afterEach(() => setDistance(0));
afterAll(() => cluster.stop());

async function post(
  texts: readonly string[],
  { balancer = 0, lanes = ['hot'], login = '' } = {},
): Promise<Reply> {
  const { user, password } = cluster.log.address;
  const response = await fetch(new URL('/v1/transactions', urls[balancer]), {
    method: 'POST',
    headers: {
      authorization: `Basic ${btoa(login || `${user}:${password}`)}`,
      'content-type': 'application/json',
    },
    body: JSON.stringify({ statements: texts.map((sql) => ({ sql })), lanes }),
  });
  return { status: response.status, ...((await response.json()) as Omit<Reply, 'status'>) };
}

const SILENT_INCREMENT = 'UPDATE counters SET n = n + 1 WHERE id = 1';
const INCREMENT = `${SILENT_INCREMENT} RETURNING n`;
const upTo = (count: number) => Array.from({ length: count }, (_, at) => at + 1);
const times = (count: number, send: (at: number) => Promise<Reply>) => Promise.all(upTo(count).map(send));
const valueIn = ({ results }: Reply) => results?.at(-1)?.rows[0]?.[0];
const sortedValues = (replies: readonly Reply[]) =>
  replies.map((reply) => Number(valueIn(reply))).sort((a, b) => a - b);
const commitsOf = (replies: readonly Reply[]) => new Set(replies.map(({ version }) => version)).size;
const counter = () => db.value('SELECT n FROM counters WHERE id = 1');
const grants = async () => (await cluster.status()).lanes.find(({ name }) => name === 'hot')?.grants ?? 0;

describe('requests in one lane, with the certifier 50 ms away,', () => {
  it('make 100 increments through two balancers in few commits, and with no grant', async () => {
    const replies = await times(100, (at) => post([INCREMENT], { balancer: at % 2 }));
    expect([sortedValues(replies), await counter(), await grants()]).toEqual([upTo(100), 100, 0]);
    expect(commitsOf(replies)).toBeLessThanOrEqual(25);
    for (const [id, version] of new Map(replies.map(({ id, version }) => [id, version])))
      expect(await cluster.admin('GET', `/v1/transactions/${id}`)).toMatchObject({ version });
  });

  it('need no grant as autocommit statements either, unless a replay could show', async () => {
    const clients = await Promise.all(upTo(4).map(() => cluster.connect({ lane: 'hot' })));
    const before = await grants();
    await Promise.all(clients.map((client) => client.query(SILENT_INCREMENT.replace('+ 1', '+ $1'), [1])));
    expect([await counter(), await grants()]).toEqual([4, before]);
    await clients[0]?.run(INCREMENT, `BEGIN; COMMIT; ${SILENT_INCREMENT}`);
    expect([await counter(), await grants()]).toEqual([6, before + 2]);
  });

  it('fail one by one, and have no id if they changed nothing', async () => {
    const requests = [
      ['INSERT INTO entries (n) SELECT n FROM counters WHERE id = 1', INCREMENT],
      [INCREMENT, 'UPDATE counters SET n = -1 WHERE id = 2'],
      ['DELETE FROM counters WHERE id = 3'],
      [INCREMENT, 'SELECT 1', 'SELECT FROM FROM'],
    ];
    const replies = await times(40, (at) => post(requests[at % 4] ?? []));
    const [good = [], bad, idle] = requests.map((_, kind) =>
      replies.filter((_, at) => (at + 1) % 4 === kind),
    );
    expect([sortedValues(good), await counter()]).toEqual([upTo(10), 10]);
    expect(bad).toMatchObject(Array(10).fill({ status: 400, error: { code: '23514', statement: 1 } }));
    expect(idle).toMatchObject(Array(10).fill({ status: 200, id: null }));
    expect(replies.filter(({ error }) => error?.code === '42601' && error.statement === 2)).toHaveLength(10);
    expect(commitsOf(good)).toBeLessThanOrEqual(5);
  });

  it('share no transaction where they could tell', async () => {
    const telling = [
      "SELECT set_config('app.who', 'me', true)",
      'SELECT pg_current_xact_id()',
      'SELECT xmin FROM counters',
      'SELECT now()',
      'INSERT INTO stamps DEFAULT VALUES',
      'INSERT INTO promises VALUES (NULL)',
      'SELECT pg_advisory_xact_lock(1)',
      "SELECT pg_notify('news', 'same')",
    ];
    const replies = await times(16, (at) =>
      post(at % 2 ? [INCREMENT] : [telling[(at / 2) % 8] ?? '', INCREMENT]),
    );
    expect(sortedValues(replies)).toEqual(upTo(16));
    const shared = replies.filter((reply) =>
      replies.some((other) => other !== reply && other.id === reply.id),
    );
    expect(new Set(shared.map(({ results }) => results?.length))).toEqual(new Set([1]));
  });

  it('run as their own users', async () => {
    const request = [`${INCREMENT}, current_user`];
    const replies = await times(10, (at) => post(request, { login: at % 2 ? 'ann:ann' : '' }));
    const users = upTo(10).map((at) => (at % 2 ? 'ann' : cluster.log.address.user));
    expect(replies.map(({ results }) => results?.[0]?.rows[0]?.[1])).toEqual(users);
  });

  it('run one at a time after their chain has given way to a lock', async () => {
    const observer = await cluster.connect({ replica: home, consistency: 'eventual' });
    const waitingFor = (event: string) =>
      observer.run<{ pid: number }>(`SELECT pid FROM pg_stat_activity WHERE wait_event = '${event}'`);
    await db.run('BEGIN', 'UPDATE counters SET n = 100 WHERE id = 1');
    const first = post(['SELECT pg_sleep(0.5)', 'DELETE FROM counters WHERE id = 3']);
    await until(async () => (await waitingFor('PgSleep')).length > 0);
    const sending = times(3, () => post([INCREMENT]));
    const waiters = new Set<number>();
    await until(async () => {
      for (const { pid } of await waitingFor('transactionid')) waiters.add(pid);
      return waiters.size > 1;
    }, 4000).finally(() => db.run('COMMIT'));
    const replies = await sending;
    expect([sortedValues(replies), commitsOf(replies), (await first).status]).toEqual([
      [101, 102, 103],
      3,
      200,
    ]);
  });

  it.each([
    ['at home', 'counters'],
    ['away', 'counters'],
    ['away', 'witnessed'],
  ])('never make an interactive holder lose, %s on %s', async (place, table) => {
    const holder = await cluster.connect({
      lane: 'hot',
      retry: 'off',
      replica: place === 'away' ? away : home,
    });
    const autocommit = await cluster.connect({ lane: 'hot' });
    const write = `UPDATE ${table} SET n = 10 WHERE id = 1`;
    await holder.run('BEGIN', `SELECT n FROM ${table} WHERE id = 1`);
    // Away from the home, a row lock is what a trial or a refresh would take from it.
    if (place === 'away') await holder.run(write);
    const sending = times(4, () => post([INCREMENT.replace('counters', table)]));
    const adding = autocommit.run(`UPDATE ${table} SET n = n + 100 WHERE id = 1`);
    // Long enough for a request that ignored the lane to commit.
    await holder.run('SELECT pg_sleep(0.8)', write, 'COMMIT').finally(() => Promise.all([sending, adding]));
    expect(sortedValues(await sending).map((value) => value % 100)).toEqual([11, 12, 13, 14]);
    expect(await db.value(`SELECT n FROM ${table} WHERE id = 1`)).toBe(114);
  });
});
