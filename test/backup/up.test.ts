import { cpSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { JobsReport } from '../../certifier/jobs/model.js';
import { readCatalog } from '../../cli/backup/catalog.js';
import { planRestore } from '../../cli/backup/plan.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { onecopy } from '../support/command.js';
import { tempFolder } from '../support/folders.js';
import { until } from '../support/until.js';
import { expectTicks, fails, restored, SHOP, succeeds, Ticking } from './commands.js';

describe('backups of `up`', { timeout: 240_000 }, () => {
  let cluster: Cluster;
  const backup = (to: string, ...flags: string[]) => [
    'backup',
    `--data=${cluster.data}`,
    `--to=${to}`,
    ...flags,
  ];
  const version = async () => (await cluster.status()).version;

  beforeAll(async () => {
    cluster = await startCluster({ replicas: 2 });
    await cluster.run(...SHOP);
  });
  afterAll(() => cluster.stop());

  test('rows that were deleted under load come back as of the moment before', async () => {
    const folder = tempFolder();
    await cluster.run('CREATE DATABASE early');
    const load = new Ticking(await Promise.all(['r1', 'r2'].map((name) => cluster.connect(name))));
    await until(() => load.total > 20);
    const follower = onecopy(backup(folder, '--follow'));
    onTestFinished(async () => void (await follower.stop('SIGKILL')));
    await follower.printed(/^backed up version \d+ .*following/);

    await cluster.run(
      'CREATE DATABASE late',
      "CREATE ROLE ann LOGIN PASSWORD 'hers'",
      'ALTER TABLE customers ADD name text',
    );
    await cluster.run("INSERT INTO customers (name) SELECT repeat('x', 2000) FROM generate_series(1, 997)");
    const [one, other] = [await cluster.connect('r1'), await cluster.connect('r2')];
    await one.run(
      'CREATE SEQUENCE round CYCLE',
      "CREATE TABLE laps (id int PRIMARY KEY DEFAULT nextval('round'))",
    );
    await one.run('BEGIN', 'INSERT INTO laps DEFAULT VALUES');
    await other.run('INSERT INTO laps SELECT FROM generate_series(1, 5)');
    await one.run('COMMIT', 'INSERT INTO laps DEFAULT VALUES');
    for (const database of ['early', 'late']) {
      const db = await cluster.connect({ database });
      await db.run('CREATE TABLE notes (id serial PRIMARY KEY)', 'INSERT INTO notes DEFAULT VALUES');
      await db.end();
    }
    const before = [...load.acknowledged];
    const [{ moment } = { moment: '' }] = await cluster.run<{ moment: string }>(
      'SELECT clock_timestamp()::text AS moment',
    );
    const after = [...load.acknowledged];
    await cluster.run('DELETE FROM customers', 'DROP DATABASE late');
    const { total } = load;
    await until(() => load.total > total + 20);
    await load.stop();
    expect(await follower.stop()).toMatchObject({ code: 0, stderr: '' });
    expect((await cluster.status()).lastBackup?.version).toBe(await version());

    const copy = await restored(folder, [`--until=${moment}`], 2);
    expect(copy.password).toBe(cluster.password);
    expect((await copy.status()).clusterId).not.toBe((await cluster.status()).clusterId);
    await expectTicks(await copy.connect(), before, after);
    expect(
      await copy.run("SELECT count(*)::int, max(convert_from(lo_get(photo), 'utf8')) FROM customers"),
    ).toEqual([{ count: 1000, max: 'face' }]);
    expect(await copy.run("SELECT nextval('round') > max(id) AS fresh FROM laps")).toEqual([{ fresh: true }]);
    await expect(copy.run('CREATE SCHEMA s', 'DROP SCHEMA s')).rejects.toThrow('no drops in production');
    expect(await copy.run('TABLE glad')).toEqual([]);
    expect(await (await copy.connect({ user: 'ann', password: 'hers' })).value('SELECT user')).toBe('ann');
    for (const replica of ['r1', 'r2']) {
      const db = await copy.connect(replica);
      expect(
        await db.value('INSERT INTO ticks DEFAULT VALUES RETURNING id > (SELECT max(id) FROM ticks)'),
      ).toBe(true);
      await db.run(
        `CREATE TYPE on_${replica} AS ENUM ('a')`,
        "INSERT INTO customers (photo) VALUES (lo_from_bytea(0, 'new'))",
      );
    }
    expect(await copy.run('SELECT max(id) FROM customers')).toEqual([{ max: 1002 }]);
    for (const database of ['early', 'late'])
      expect(
        await (await copy.connect({ database })).value('INSERT INTO notes DEFAULT VALUES RETURNING id'),
      ).toBe(2);
    await copy.expectConverged();
    await cluster.run('DROP DATABASE early');
  });

  test('a later backup brings the log since the last, which was kept for it, and damage is named', async () => {
    const folder = tempFolder();
    await cluster.http('PATCH', '/v1/certdb/retention', { logVersions: 0 });
    await succeeds(backup(folder));
    await cluster.run('CREATE TABLE steps (n int)', 'INSERT INTO steps VALUES (1)');
    const first = await version();
    await cluster.run('INSERT INTO steps VALUES (2)', 'DROP TABLE steps');
    await succeeds(backup(folder));
    expect(await (await restored(folder, [`--until=${first}`])).run('TABLE steps')).toEqual([{ n: 1 }]);

    const { bases, segments } = readCatalog(folder) ?? expect.fail();
    const [oldest, newest] = bases.map(({ file }) => file) as [string, string];
    const log = segments.find(({ after, last }) => after < first && first < last)?.file as string;
    const flip = (path: string) => {
      const bytes = readFileSync(path);
      bytes[bytes.length - 9] ^= 1;
      writeFileSync(path, bytes);
    };
    const shorten = (path: string) => truncateSync(path, statSync(path).size - 1);
    for (const [file, moment] of [
      [log, { version: first + 2 }],
      [newest, undefined],
    ] as const) {
      for (const damage of [flip, shorten, rmSync]) {
        const damaged = tempFolder();
        cpSync(folder, damaged, { recursive: true });
        damage(join(damaged, file));
        const base = file === log ? oldest : undefined;
        await expect(planRestore(damaged, moment, base)).rejects.toThrow(
          `is damaged: ${join(damaged, file)}`,
        );
        if (file === newest) expect((await planRestore(damaged, undefined, oldest)).version).toBe(first + 2);
      }
    }

    const data = tempFolder();
    const restore = (...flags: string[]) =>
      fails(['restore', `--from=${folder}`, `--data=${data}`, ...flags]);
    expect(await restore('--until=1')).toMatch(
      /before the start of the backup, which reaches from version \d+/,
    );
    expect(await restore('--until=2020-01-01 00:00Z')).toContain('before the start');
    expect(await restore(`--until=${first + 3}`)).toContain('past the end');
    expect(await restore(`--until=${new Date().toISOString()}`)).toContain('past the end');
    expect(await fails(['restore', `--from=${folder}`, `--data=${cluster.data}`])).toContain('is not empty');
    expect(await fails(backup(cluster.data))).toContain('name an empty folder');
    rmSync(join(folder, oldest));
    expect(await onecopy(backup(folder, '--keep=1')).exited).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(`${oldest} is missing`),
    });
    expect(readdirSync(folder).filter((name) => name.startsWith('base-')).length).toBe(1);

    const catalog = join(folder, 'backup.json');
    const text = readFileSync(catalog, 'utf8');
    writeFileSync(catalog, text.replace('"last": ', '"last": 1'));
    expect(await restore()).toContain('backup.json fails its checksum');
    writeFileSync(catalog, text.replace('"format": 1', '"format": 2'));
    expect(await restore()).toContain('has backup format 2');
    expect(readdirSync(data)).toEqual([]);
  });

  test('a restore that is killed leaves a folder that `up` refuses, and can be run again', async () => {
    const [folder, data] = [tempFolder(), tempFolder()];
    await succeeds(backup(folder));
    const args = ['restore', `--from=${folder}`, `--data=${data}`, '--replicas=1'];
    const restore = onecopy(args);
    await until(() => statSync(join(data, 'replicas/r1/postmaster.pid')));
    await restore.stop('SIGKILL');
    expect(await fails(['up', `--data=${data}`, '--port=0', '--http-port=0'])).toContain('was interrupted');
    expect(await succeeds(args)).toContain(`restored version ${await version()}`);
  });

  test('a follower outlasts a restart, has its folder to itself, and a job backs up on schedule', async () => {
    const [followed, scheduled] = [tempFolder(), tempFolder()];
    const follower = onecopy(backup(followed, '--follow'));
    onTestFinished(async () => void (await follower.stop('SIGKILL')));
    await follower.printed(/following/);
    expect(await fails(backup(followed))).toContain('another backup');
    await cluster.restart({ flags: [`--backup-to=${scheduled}`, '--backup-every=1s', '--backup-keep=1'] });
    await cluster.run('INSERT INTO ticks DEFAULT VALUES');
    const newest = await version();
    await until(async () => (await planRestore(followed)).version === newest);
    expect(readCatalog(followed)?.bases.length).toBe(1);

    await until(async () => {
      const { jobs } = (await cluster.http<JobsReport>('GET', '/v1/jobs')).body;
      return jobs.filter(({ task, state }) => task.kind === 'backup' && state === 'completed').length >= 2;
    }, 150_000);
    await cluster.process.stop();
    expect(readCatalog(scheduled)?.bases.length).toBe(1);
    expect((await planRestore(scheduled)).version).toBe(newest);
  });
});
