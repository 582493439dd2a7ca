import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { Cluster, isAlive, startCluster } from '../support/cluster.js';
import { Command, onecopy, PROJECT_ROOT } from '../support/command.js';
import { Connection } from '../support/connection.js';
import { tempFolder } from '../support/folders.js';
import { until } from '../support/until.js';

describe('one cluster through its life', () => {
  let cluster: Cluster;
  let written = 0;
  beforeAll(async () => {
    // Variables that a user has set for some other server must not matter.
    const env = { PGSSLMODE: 'require', PGOPTIONS: '-c no_such_setting=1', PGDATA: '/nowhere', PGPORT: '1' };
    cluster = await startCluster({ replicas: 2, env, fresh: true });
    await cluster.run('CREATE TABLE notes (id serial PRIMARY KEY)');
  });
  afterAll(() => cluster.stop());

  async function write(): Promise<void> {
    await cluster.run('INSERT INTO notes DEFAULT VALUES');
    written += 1;
  }

  async function expectEveryNote(): Promise<void> {
    await write();
    for (const replica of ['r1', 'r2']) {
      const db = await cluster.connect(replica);
      expect(await db.value('SELECT count(*)::int FROM notes')).toBe(written);
      await db.end();
    }
  }

  test('it prints its addresses and logs nothing', () => {
    expect(cluster.process.stdout).toMatch(
      /^sql {8}postgres:\/\/postgres:\w{32,}@127\.0\.0\.1:\d+\/postgres$/m,
    );
    expect(cluster.process.stdout).toMatch(/^dashboard {2}http:\/\/127\.0\.0\.1:\d+\/$/m);
    expect(cluster.process.stderr).toBe('');
  });

  test('nobody else can read its files, and its replicas have no TCP port', async () => {
    for (const name of [...readdirSync(cluster.data), 'replicas/r1', 'replicas/r2']) {
      expect(statSync(join(cluster.data, name)).mode & 0o066, name).toBe(0);
    }
    expect(statSync(cluster.directAddress('r1').host).mode & 0o777).toBe(0o700);
    expect(await (await cluster.direct('r1')).value('SHOW listen_addresses')).toBe('');
  });

  test('its jobs are queued in PostgreSQL, outside the replicas', async () => {
    const queue = async () =>
      (await cluster.http<{ queue: { state: string } }>('GET', '/v1/jobs')).body.queue;
    await until(async () => (await queue()).state === 'up');
    expect(await queue()).toMatchObject({ backend: 'postgres' });
    expect(await cluster.run("SELECT nspname FROM pg_namespace WHERE nspname = 'bullmq'")).toEqual([]);
  });

  test('a second one on the folder is turned away, and disturbs nothing', async () => {
    const second = await onecopy(['up', '--data', cluster.data, '--port=0', '--http-port=0']).exited;
    expect(second).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^onecopy: another onecopy is already running .*\n$/),
    });
    await expectEveryNote();
  });

  test('the demo uses it, and leaves nothing behind', async () => {
    const env = { ONECOPY_DATA: cluster.data };
    const { code, stdout } = await new Command(process.execPath, [join(PROJECT_ROOT, 'scripts/demo.mjs')], {
      env,
    }).exited;
    expect(stdout).toMatch(/running cluster.*bob@r2> +COMMIT +ERROR 40001/s);
    expect(code).toBe(0);
    expect(await cluster.run("SELECT nspname FROM pg_namespace WHERE nspname ~ 'demo'")).toEqual([]);
  });

  test('a PostgreSQL server that dies is started again', async () => {
    await write();
    await cluster.killReplica('r2');
    await until(async () => (await cluster.connect('r2')).value('SELECT true'));
    await cluster.untilServing();
    await expectEveryNote();
  });

  test.each(['SIGINT', 'SIGTERM'] as const)(
    '%s stops everything, and the data and secrets are kept',
    async (signal) => {
      const { url, token } = cluster;
      const sockets = cluster.directAddress('r1').host;
      const jobsPid = await until(() =>
        Number.parseInt(readFileSync(join(cluster.data, 'jobs/postmaster.pid'), 'utf8'), 10),
      );
      const servers = [cluster.serverPid('r1'), cluster.serverPid('r2'), jobsPid];

      expect(await cluster.process.stop(signal)).toMatchObject({ code: 0 });
      expect(servers.filter(isAlive)).toEqual([]);
      expect(existsSync(sockets)).toBe(false);

      await cluster.start();
      expect(cluster).toMatchObject({ url, token });
      await expectEveryNote();
    },
  );

  test.each([false, true])('it comes back after kill -9 (of its servers too: %s)', async (servers) => {
    const sockets = cluster.directAddress('r1').host;
    await write();
    await cluster.kill({ servers });
    await cluster.start();
    expect(existsSync(sockets)).toBe(false);
    await expectEveryNote();
    await cluster.expectConverged();
  });

  test('new secrets take effect on every replica, and a new replica count does not', async () => {
    const [password, oldPassword, oldToken] = [`p@ss: w/ö#r%d'"\\?`, cluster.password, cluster.token];
    await cluster.restart({ replicas: 3, env: { ONECOPY_PASSWORD: password, ONECOPY_TOKEN: 'new-token' } });

    await (await Connection.open({ connectionString: cluster.url })).end();
    for (const replica of ['r1', 'r2']) await (await cluster.connect({ replica, password })).end();
    await expect(cluster.connect({ password: oldPassword })).rejects.toMatchObject({ code: '28P01' });
    const statusWith = (token: string) =>
      cluster.http('GET', '/v1/status', undefined, { authorization: `Bearer ${token}` });
    expect([(await statusWith('new-token')).status, (await statusWith(oldToken)).status]).toEqual([200, 401]);
    expect(cluster.process.stdout).toMatch(/^replicas +r1 r2 \(--replicas applies to a new folder/m);
  });

  test('a password changed by SQL stands, and the old one is no longer printed', async () => {
    await cluster.run("ALTER ROLE postgres PASSWORD 'by-sql'");
    await cluster.restart();
    expect(cluster.url).toMatch(/^postgres:\/\/postgres@/);
    expect(
      await (await cluster.connect({ password: 'by-sql' })).value('SELECT count(*)::int FROM notes'),
    ).toBe(written);
  });
});

test('a first start that is stopped or killed midway is simply run again, in a deep and oddly named folder', async () => {
  const cluster = new Cluster(join(tempFolder(), 'très long, with "quotes" '.repeat(6), 'data'), {
    replicas: 2,
  });
  onTestFinished(() => cluster.stop());
  const building = () =>
    readdirSync(join(cluster.data, 'scratch'), { recursive: true }).some((path) =>
      path.includes('PG_VERSION'),
    );

  cluster.launch();
  await until(building);
  await cluster.process.stop('SIGKILL');

  cluster.launch();
  await until(() => !cluster.process.isRunning || cluster.serverPid('r1'), 100_000);
  expect(await cluster.process.stop('SIGTERM')).toMatchObject({ code: 0, stderr: '' });

  await cluster.start();
  await cluster.run('CREATE TABLE t AS SELECT 1 AS n');
  expect(await (await cluster.connect('r2')).value('SELECT n FROM t')).toBe(1);
});
