import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { Traffic } from '../history/traffic.js';
import { serverWithPgDump } from '../replica-copy/pg-dump.js';
import type { Postgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import { Deployment } from './deployment.js';
import { addReplicaDuringDdl } from './faults.js';
import { shortLog } from './short-log.js';

// The tests follow one cluster through its life, in order.
const cluster = new Deployment();
let traffic: Traffic;
let second: Postgres;

beforeAll(async () => {
  vi.stubEnv('ONECOPY_PG_BIN', serverWithPgDump());
  const adopted = readFileSync(new URL('../snapshot/sample-schema.sql', import.meta.url), 'utf8');
  const first = await cluster.newServer();
  await (await first.connect()).run(adopted);
  await (await first.connect()).run('CREATE DATABASE shop', 'CREATE DATABASE private');
  await (await first.connect({ database: 'shop' })).run(
    'CREATE TABLE item (id serial); INSERT INTO item DEFAULT VALUES',
  );
  const env = { certifierEnv: shortLog(), agentEnv: { ONECOPY_ADOPT: 'shop' } };
  await cluster.start({ certifiers: 1, replicas: [first], balancers: 1, ...env });
  second = await cluster.newServer();
});
afterAll(async () => {
  await cluster.stop();
  await traffic?.load.stop();
});

/** What an agent on that server says as it gives up. */
async function refusal(name: string, server: Postgres): Promise<string> {
  const { code, stderr } = await (await cluster.launchAgent(name, server, { ONECOPY_REBUILD: 'off' })).service
    .process.exited;
  expect(code).toBe(1);
  return stderr.trim().split('\n').at(-1) ?? '';
}

test('the first replica brings its data, and an empty server cannot join it', async () => {
  const db = await cluster.connect();
  expect(await db.value(`INSERT INTO people (email) VALUES ('cy@example.org') RETURNING id`)).toBe(4);
  expect(await db.value('SELECT count(*)::int FROM people')).toBe(4);
  expect(await refusal('r2', second)).toContain('replica add');
});

test('a database that was not adopted is left alone', async () => {
  const db = await cluster.connect();
  await expect(cluster.connect({}, 0, 'private')).rejects.toMatchObject({ code: '3D000' });
  for (const sql of ['DROP DATABASE private', 'ALTER DATABASE private CONNECTION LIMIT 1'])
    await expect(db.run(sql)).rejects.toMatchObject({ code: '0A000' });
  expect(await db.value('SELECT array_agg(datname::text ORDER BY datname) FROM pg_database')).toEqual([
    'postgres',
    'shop',
    'template0',
    'template1',
  ]);
});

// Each migration can end a dump, and on a busy machine the copy may need all of its ten attempts.
test('a replica is added under load and DDL', { timeout: 300_000 }, async () => {
  traffic = await Traffic.start((settings) => cluster.connect(settings));
  await addReplicaDuringDdl(cluster, 'r2', second);
  await cluster.expectConverged();
  const db = await cluster.connect({ replica: 'r2' });
  expect(await db.value('SELECT count::int FROM headcount')).toBe(2);
  expect(await db.value(`INSERT INTO people (email) VALUES ('di@example.org') RETURNING id`)).toBeGreaterThan(
    4,
  );
  const shop = await cluster.connect({ replica: 'r2' }, 0, 'shop');
  await shop.run('INSERT INTO item DEFAULT VALUES');
  expect(await shop.value('SELECT array_agg(id ORDER BY id) FROM item')).toEqual([1, 2]);
});

test('a replica that fell behind the log says so, and the same copy rebuilds it', async () => {
  await cluster.admin('PATCH', '/v1/certdb/retention', { logVersions: 0 });
  await cluster.replica('r2').service.kill();
  const { version } = await cluster.status();
  await until(async () => (await cluster.status()).log.firstVersion > version + 1);
  expect(await refusal('r2', second)).toContain('behind the log');

  await cluster.copy('r2', cluster.replica('r1').server, second);
  await cluster.startAgent('r2', second);
  await cluster.untilServing();
  await cluster.expectConverged();
});

test('drain and remove lose nothing, and the last replica stays', async () => {
  const { load } = traffic;
  expect(await cluster.cli('replica', 'drain', 'r1')).toMatchObject({ code: 0 });
  expect(await cluster.stateOf('r1')).toBe('drained');
  await until(load.everyClientCommits());
  expect(await cluster.cli('replica', 'remove', 'r1')).toMatchObject({ code: 0 });
  expect((await cluster.replica('r1').service.process.exited).stderr).toContain('removed from the cluster');
  await until(load.everyClientCommits());
  expect((await cluster.cli('replica', 'remove', 'r2')).stderr).toContain('cannot remove r2');
  expect((await cluster.cli('replica', 'drain', 'r2')).stderr).toContain('--force');

  expect(await traffic.anomalies(await cluster.connect())).toEqual([]);
  expect(load.otherErrors()).toEqual([]);
  await load.stop();
  expect((await cluster.cli('replica', 'drain', 'r2', '--force')).stdout).toMatch(/r2 +drained/);
});

test('a server that is ahead of the log, or of another cluster, is refused', async () => {
  const { server, service } = cluster.replica('r2');
  await service.kill();
  const db = await server.connect(server.agentAddress);
  await db.run('INSERT INTO pg_onecopy.applied SELECT max(version) + 100 FROM pg_onecopy.applied');
  expect(await refusal('r2', server)).toContain('ahead of the log');
  await db.run(`UPDATE pg_onecopy.node SET cluster_id = 'another'`);
  expect(await refusal('r2', server)).toContain('belongs to cluster another');
});
