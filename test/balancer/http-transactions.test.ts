import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import type { StatementResult } from '../../load-balancer/http/results.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { until } from '../support/until.js';

interface Body {
  readonly id: string | null;
  readonly version: number;
  readonly duplicate: boolean;
  readonly results: readonly StatementResult[];
  readonly error?: { readonly code: string };
}

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
  await cluster.run(
    'CREATE TABLE notes (id bigint PRIMARY KEY, amount numeric)',
    'CREATE TABLE events (name text)',
    "CREATE ROLE ann LOGIN PASSWORD 'pa:ss\u00adwörd'",
    'GRANT ALL ON events TO ann',
  );
});
afterAll(() => cluster?.stop());

const basic = (credentials: string) => ({
  authorization: `Basic ${Buffer.from(credentials).toString('base64')}`,
});
const ANN = basic('ann:pa:ss\u00adwörd');
const statements = (...texts: string[]) => ({ statements: texts.map((sql) => ({ sql })) });
const event = (name: string) => `INSERT INTO events VALUES ('${name}')`;

function post(body: unknown, headers: Record<string, string> = {}) {
  return cluster.http<Body>('POST', '/v1/transactions', body, {
    ...basic(`postgres:${cluster.password}`),
    ...headers,
  });
}

async function countOf(name: string): Promise<number> {
  return (await cluster.run(`SELECT FROM events WHERE name = '${name}'`)).length;
}

describe('a request', () => {
  it('returns its results, with an id and a version that the certifier confirms', async () => {
    const { status, body } = await post(
      statements(
        event('first'),
        `SELECT 1 AS a, true AS a, NULL AS n, 'NaN'::real AS r, '{"k": [1]}'::jsonb AS j`,
        '--',
        'SAVEPOINT s',
      ),
    );
    expect(status).toBe(200);
    expect(body.results).toEqual([
      { command: 'INSERT', rowCount: 1, columns: [], rows: [] },
      {
        command: 'SELECT',
        rowCount: 1,
        columns: ['a', 'a', 'n', 'r', 'j'],
        rows: [[1, true, null, 'NaN', { k: [1] }]],
      },
      { command: '', rowCount: null, columns: [], rows: [] },
      { command: 'SAVEPOINT', rowCount: null, columns: [], rows: [] },
    ]);
    expect((await cluster.http('GET', `/v1/transactions/${body.id}`)).body).toMatchObject({
      version: body.version,
    });
  });

  it('keeps every digit of a number, both ways', async () => {
    const sql = 'INSERT INTO notes VALUES ($1, $2) RETURNING *, $3::jsonb::text';
    const params = '[9007199254740993, 0.10000000000000000010, {"n": 18446744073709551617}]';
    const { body } = await post(`{"statements": [{"sql": "${sql}", "params": ${params}}]}`);
    expect(body.results[0]?.rows).toEqual([
      ['9007199254740993', '0.10000000000000000010', '{"n": 18446744073709551617}'],
    ]);
  });

  it.each([
    ['SELECT 1 / 0', 400, '22012'],
    ['COMMIT', 400, '0A000'],
    ['SELECT 1; COMMIT', 400, '42601'],
    ['DO $$ BEGIN COMMIT; END $$', 400, '2D000'],
    ["SELECT repeat('x', 1000000) FROM generate_series(1, 20)", 413, '54000'],
  ])('with %s writes nothing', async (sql, status, code) => {
    const reply = await post(statements(event('undone'), sql, event('undone')));
    expect(reply).toMatchObject({ status, body: { error: { code, statement: 1 } } });
    expect(await countOf('undone')).toBe(0);
  });

  it.each([
    [{ statements: [] }],
    [{ statements: [{ sql: 'SELECT 1\0; COMMIT' }] }],
    [{ statements: [{ sql: 'SELECT $1', params: ['\ud800'] }] }],
    [{ ...statements('SELECT 1'), lane: 'typo' }],
  ])('is refused when it is %j', async (body) => {
    expect(await post(body)).toMatchObject({ status: 400, body: { error: { code: 'invalid_request' } } });
  });

  it('leaves nothing to the next', async () => {
    await post(statements("SET app.secret = 'x'", 'CREATE TEMP TABLE scratch ()'));
    const { body } = await post(
      statements("SELECT current_setting('app.secret', true), to_regclass('scratch')"),
    );
    expect(body).toMatchObject({ id: null, results: [{ rows: [[null, null]] }] });
  });

  it('logs in on the home alone if it writes or has lanes, and anywhere if it only reads', async () => {
    const { postgres: home } = (await cluster.status()).homes;
    const away = await cluster.direct(home === 'r1' ? 'r2' : 'r1');
    const logins = () => away.value<number>('SELECT sum(sessions)::int FROM pg_stat_database');
    const twelve = (body: object) => Promise.all(Array.from({ length: 12 }, () => post(body)));
    const read = statements('SELECT pg_sleep(0.02)');
    const before = await logins();
    await Promise.all([twelve(statements(event('homeward'))), twelve({ ...read, lanes: ['a'] })]);
    // The agent opens a connection of its own now and then, and ours may not have been counted yet.
    expect(await logins()).toBeLessThan(before + 4);
    await until(() => twelve(read).then(async () => (await logins()) > before + 8));
  });

  it.each([[undefined], [['hot']]])('is retried until it commits, in the lanes %j', async (lanes) => {
    await cluster.run('DELETE FROM notes', 'INSERT INTO notes VALUES (1, 0)');
    const body = { ...statements('SELECT amount FROM notes', 'UPDATE notes SET amount = amount + 1'), lanes };
    const replies = await Promise.all(Array.from({ length: 40 }, () => post(body)));
    const read = replies.map((reply) => Number(reply.body.results?.[0]?.rows[0]?.[0]));
    expect(read.sort((a, b) => a - b)).toEqual(replies.map((_, at) => at));
  });
});

describe('a user', () => {
  it('needs a password, for which the token is no substitute, and has only their own rights', async () => {
    const refused = await post(statements('SELECT 1'), { authorization: `Bearer ${cluster.token}` });
    expect([refused.status, refused.headers.get('www-authenticate')]).toEqual([
      401,
      expect.stringMatching(/^Basic/),
    ]);
    expect(await post(statements('TABLE notes'), ANN)).toMatchObject({
      status: 403,
      body: { error: { code: '42501' } },
    });
  });

  it('is throttled after wrong passwords, and others are not', async () => {
    const guesses = await Promise.all(
      Array.from({ length: 30 }, () => post(statements('SELECT 1'), basic('nobody:guess'))),
    );
    expect(new Set(guesses.map(({ status }) => status))).toEqual(new Set([401, 429]));
    expect((await post(statements('SELECT 1'), ANN)).status).toBe(200);
  });
});

describe('an idempotency key', () => {
  it('is not used up by a failure, nor by another user', async () => {
    const key = { 'idempotency-key': 'shared' };
    expect((await post(statements(event('keyed'), 'SELECT 1 / 0'), key)).status).toBe(400);
    await post(statements(event('keyed')), key);
    await post(statements(event('keyed')), { ...key, ...ANN });
    expect(await countOf('keyed')).toBe(2);
  });

  it('lets one of many twins commit, and none after a restart', async () => {
    const send = () => post(statements(event('once')), { 'idempotency-key': 'once' });
    const replies = await Promise.all(Array.from({ length: 8 }, send));
    await cluster.restart();
    replies.push(await send());
    expect(replies.map(({ body }) => body.duplicate).sort()).toEqual([false, ...Array(8).fill(true)]);
    expect(new Set(replies.map(({ body }) => body.version)).size).toBe(1);
    expect(await countOf('once')).toBe(1);
  });
});
