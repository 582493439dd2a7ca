import { cp, readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { ClusterEvent } from '../../certifier/admin.js';
import { Traffic } from '../history/traffic.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { onecopy } from '../support/command.js';
import { until } from '../support/until.js';
import { tamper } from './damage.js';
import { shortLog } from './short-log.js';

// The tests follow one cluster through its life, in order.
let cluster: Cluster;

beforeAll(async () => {
  cluster = await startCluster({ replicas: 2, env: shortLog() });
});
afterAll(() => cluster?.stop());

const cli = (...args: string[]) => onecopy([...args, `--data=${cluster.data}`]).exited;

test('replicas are added, drained and removed under load, and nothing is lost', async () => {
  const traffic = await Traffic.start(() => cluster.connect());
  const { load } = traffic;
  try {
    await until(load.everyClientCommits());
    const added = await cli('replica', 'add');
    expect(added).toMatchObject({ code: 0, stdout: 'r3 is serving\n', stderr: expect.stringContaining('%') });
    expect(await cli('verify')).toMatchObject({ code: 0, stdout: expect.stringContaining('r1, r2, r3') });
    expect(await cli('replica', 'drain', 'r1')).toMatchObject({ code: 0 });
    expect(await cli('replica', 'resume', 'r1')).toMatchObject({ code: 0 });
    expect(await cli('replica', 'remove', 'r2')).toMatchObject({ code: 0 });
    await until(load.everyClientCommits());
  } finally {
    await load.stop();
  }
  expect(await traffic.anomalies(await cluster.connect('r3'))).toEqual([]);
  expect(load.otherErrors()).toEqual([]);
  await cluster.expectConverged();
});

test('a replica that fell behind the log is rebuilt by itself', { timeout: 240_000 }, async () => {
  const [directory, old] = [join(cluster.data, 'replicas', 'r3'), join(cluster.data, 'old-r3')];
  await cluster.process.stop();
  await cp(directory, old, { recursive: true });
  await cluster.start();
  const { version } = await cluster.status();
  await cluster.http('PATCH', '/v1/certdb/retention', { logVersions: 0 });
  const db = await cluster.connect();
  // If the stop came just as the queue took a scheduled job, the next is due only once that one's lock has lapsed.
  await until(async () => {
    await db.run('INSERT INTO ledger DEFAULT VALUES');
    return (await cluster.status()).log.firstVersion > version + 1;
  }, 120_000);
  await cluster.process.stop();
  await rm(directory, { recursive: true });
  await rename(old, directory);

  await cluster.start();
  await cluster.untilServing('r1', 'r3');
  await cluster.expectConverged();
});

test('verify names the replica and table of a row that was changed behind our back', async () => {
  expect(await cli('replica', 'add', 'r2')).toMatchObject({ code: 0 });
  await cluster.restart({ flags: ['--rebuild=off'] });
  await tamper(
    await cluster.direct('r3'),
    'accounts',
    'UPDATE accounts SET balance = balance + 1 WHERE id = 3',
  );
  const { code, stdout } = await cli('verify');
  expect({ code, first: stdout.split('\n')[0] }).toEqual({
    code: 2,
    first: 'differs on r3: rows of public.accounts',
  });
});

test('that replica stays out over a restart, and is rebuilt while a client writes once that is allowed', async () => {
  await cluster.restart({ flags: ['--rebuild=off'] });
  expect((await cluster.status()).replicas.find(({ name }) => name === 'r3')).toMatchObject({
    state: 'failed',
    reason: expect.stringContaining('rows of public.accounts'),
  });
  await cluster.restart();
  const db = await cluster.connect();
  await until(async () => {
    await db.run('INSERT INTO ledger DEFAULT VALUES');
    const { body } = await cluster.http<{ events: ClusterEvent[] }>('GET', '/v1/events');
    return body.events[0]?.kind === 'rebuild-finished';
  });
  await until(async () => (await readdir(join(cluster.data, 'set-aside'))).length === 0);
  await cluster.untilServing();
  await cluster.expectConverged();
});
