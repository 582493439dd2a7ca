import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, isAlive, startCluster } from '../support/cluster.js';
import { onecopy } from '../support/command.js';
import { until } from '../support/until.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 2 });
  await cluster.run('CREATE TABLE stock (id int PRIMARY KEY, units int)', 'INSERT INTO stock VALUES (1, 10)');
});
afterAll(() => cluster.stop());

const operate = (command: string) => onecopy([...command.split(' '), '--data', cluster.data]).exited;

async function unitsOn(replica: string): Promise<number> {
  const db = await cluster.connect(replica);
  return db.value<number>('SELECT units FROM stock').finally(() => db.end());
}

test('status finds the cluster by its folder, or by URL and token', async () => {
  expect(await operate('status')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^r1 +serving .*\nr2 +serving/m),
  });

  const byUrl = (token: string) =>
    onecopy(['status', '--json', '--url', cluster.httpUrl], { env: { ONECOPY_TOKEN: token } }).exited;
  expect(JSON.parse((await byUrl(cluster.token)).stdout)).toMatchObject({
    replicas: [{ name: 'r1' }, { name: 'r2' }],
  });
  expect(await byUrl('wrong')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('refused the token'),
  });
});

test('replica add copies the data and returns once the copy serves', async () => {
  const { code, stdout } = await operate('replica add --json');
  expect({ code, ...JSON.parse(stdout) }).toEqual({ code: 0, name: 'r3', state: 'serving' });
  expect(await unitsOn('r3')).toBe(10);
  expect(await operate('verify')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('identical: r1, r2, r3'),
  });
  expect(await operate('replica add r3')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('already exists'),
  });
});

test('replica add rebuilds a drained replica and puts it back in service', async () => {
  expect((await operate('replica drain r2')).stdout).toMatch(/^r2 +drained/m);
  expect(await operate('replica add r2')).toMatchObject({ code: 0, stdout: 'r2 is serving\n' });
  expect(await unitsOn('r2')).toBe(10);
});

test('replica remove ends the server and deletes its data, and the job queue outlives r1', async () => {
  const pid = cluster.serverPid('r1');
  expect(await operate('replica remove r1')).toMatchObject({ code: 0 });
  expect(isAlive(pid)).toBe(false);
  expect(existsSync(join(cluster.data, 'replicas/r1'))).toBe(false);
  expect(await operate('replica remove r1')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no replica "r1"'),
  });
  await until(
    async () =>
      (await cluster.http<{ queue: { state: string } }>('GET', '/v1/jobs')).body.queue.state === 'up',
  );
});

test('a restart keeps the members, and a drained one stays drained until it is resumed', async () => {
  await operate('replica drain r3');
  await cluster.restart();
  expect((await cluster.status()).replicas).toMatchObject([
    { name: 'r2', state: 'serving' },
    { name: 'r3', state: 'drained' },
  ]);
  await operate('replica resume r3');
  await cluster.untilServing();
});

test('a member whose directory is gone is copied afresh', async () => {
  await cluster.process.stop();
  rmSync(join(cluster.data, 'replicas/r2'), { recursive: true });
  await cluster.start();
  await cluster.run('UPDATE stock SET units = 11');
  await cluster.untilServing();
  expect(await unitsOn('r2')).toBe(11);
  await cluster.expectConverged();
});
