import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';

let cluster: Cluster;
const newest = async () => (await cluster.status()).version;

beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
  await cluster.run(
    'CREATE TABLE stays (id int8 PRIMARY KEY, paid bool, day date, booked timestamptz, guest text COLLATE "und-x-icu", doc jsonb)',
  );
});
afterAll(() => cluster.stop());

async function streamSince(after: number): Promise<string> {
  return (await cluster.http<string>('GET', `/v1/writesets?after=${after}&until=${await newest()}`)).body;
}

test('a dry run is judged against what SQL clients wrote, and changes nothing', async () => {
  const snapshot = await newest();
  await cluster.run(
    "INSERT INTO stays VALUES (9007199254740993, true, '2025-03-01', '2025-03-01 00:00Z', 'ann', '{}')",
  );
  const verdict = async (id: string, where = 'false') => {
    const request = {
      snapshot,
      readset: [{ table: 'stays', where }],
      writeset: [{ table: 'stays', new: { id } }],
    };
    return (await cluster.http('POST', '/v1/certify', { ...request, dryRun: true })).body.verdict;
  };
  const matching = [
    "id = '9007199254740993'",
    'paid = true',
    "day = '2025-03-01'",
    "day >= '2025-03-01'",
    "booked <= '2025-03-01'",
    "guest < 'B'",
  ];
  const missing = [
    "id = '9007199254740992'",
    'paid <> true',
    "day < '2025-03-01'",
    "booked > '2025-03-01'",
    "booked <> '2025-03-01'",
    'doc IS NULL',
  ];
  for (const where of matching) expect(await verdict('1', where), where).toBe('conflict');
  for (const where of missing) expect(await verdict('1', where), where).toBe('commit');
  expect(await verdict('9007199254740993')).toBe('conflict');
  expect(await newest()).toBe(snapshot + 1);
});

test('no request but a dry run may name a replicated table', async () => {
  const snapshot = await newest();
  const { status, body } = await cluster.http('POST', '/v1/certify', {
    snapshot,
    writeset: [{ table: 'public.stays', new: { id: 5 } }],
  });
  expect([status, await newest()]).toEqual([400, snapshot]);
  expect(body).toMatchObject({ error: { hint: expect.stringContaining('dryRun') } });
});

test('replicas skip an outside table, even one named as theirs', async () => {
  await cluster.run('CREATE TABLE twin (id int PRIMARY KEY)');
  await cluster.http('PUT', '/v1/tables/twin', { columns: [{ name: 'id', type: 'text' }], key: ['id'] });
  const request = { snapshot: await newest(), writeset: [{ table: 'twin', new: { id: 'not a number' } }] };
  expect((await cluster.http('POST', '/v1/certify', request)).body.verdict).toBe('commit');
  expect(await cluster.run('SELECT * FROM twin')).toEqual([]);
  await cluster.expectConverged();
});

test("the stream carries SQL clients' rows and ids, and no password", async () => {
  const after = await newest();
  await cluster.run("INSERT INTO stays (id, guest) VALUES (-9223372036854775808, 'bob')");
  const event = JSON.parse(/^data: (.*)/m.exec(await streamSince(after))?.[1] ?? '');
  expect(event.writeset).toMatchObject([
    { kind: 'insert', table: 'public.stays', new: { id: '-9223372036854775808', guest: 'bob', day: null } },
  ]);
  expect((await cluster.http('GET', `/v1/transactions/${event.id}`)).body).toMatchObject({
    outcome: 'committed',
    version: after + 1,
  });

  await cluster.run(
    "CREATE ROLE carol LOGIN PASSWORD 'open sesame'",
    "ALTER ROLE carol PASSWORD 'open barley'",
  );
  expect(await streamSince(0)).not.toMatch(/SCRAM|sesame|barley/);
});
