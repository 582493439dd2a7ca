import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Verification } from '../../certifier/admin.js';
import { connectCertifier } from '../../shared/channel/certifier/client.js';
import { OPTIONS } from '../channel/harness.js';
import { plant } from '../history/plant.js';
import { Traffic } from '../history/traffic.js';
import { until } from '../support/until.js';
import { Deployment } from './deployment.js';
import { freeze } from './faults.js';
import { TOKEN } from './service.js';

const cluster = new Deployment();

beforeAll(() => cluster.start({ certifiers: 1, replicas: 2, balancers: 1 }));
afterAll(() => cluster.stop());

test('a slow replica gets less traffic, then leaves service, and returns once it has caught up', async () => {
  const urls = cluster.certifiers.map(({ port }) => `127.0.0.1:${port}`);
  const watcher = connectCertifier({ ...OPTIONS, token: TOKEN, urls });
  const rungs: string[] = [];
  watcher.watch(({ replicas }) => {
    const r2 = replicas.find(({ name }) => name === 'r2');
    const rung = r2?.slow ? 'slow' : r2?.state;
    if (rung && rung !== rungs.at(-1)) rungs.push(rung);
  });
  const writer = await cluster.connect({ replica: 'r1' });
  await writer.run('SET onecopy.commit = applied', 'CREATE TABLE ticks ()', 'RESET onecopy.commit');
  const writeUntil = (rung: string) =>
    until(async () => (await writer.run('INSERT INTO ticks DEFAULT VALUES')) && rungs.at(-1) === rung);

  const thaw = await freeze(cluster.replica('r2').server);
  try {
    await writeUntil('slow');
    const newcomers = await Promise.all([1, 2, 3].map(() => cluster.connect()));
    for (const db of newcomers) expect(await db.value('SHOW onecopy.replica')).toBe('r1');
    await writeUntil('lagging');
    // A replica that has left service no longer holds up an eager commit.
    await writer.run('SET onecopy.commit = applied', 'INSERT INTO ticks DEFAULT VALUES');
  } finally {
    await thaw();
  }
  await writeUntil('serving').finally(() => watcher.close());
  expect(rungs).toEqual(['serving', 'slow', 'lagging', 'serving']);
  await cluster.expectConverged();
});

test('a replica that skips a refresh on purpose is caught', async () => {
  const traffic = await Traffic.start((settings) => cluster.connect({ ...settings, replica: 'r1' }));
  const { server, service } = cluster.replica('r2');
  await service.kill();
  const skipped = '{ ...entry, writeset: { steps: [], marks: [], altered: [] } }';
  const isTransfer = `entry.writeset.steps.some(({ kind, table }) => kind === 'rows' && table === 'public.ledger')`;
  const bug = plant({
    file: 'shared/channel/certifier/membership.js',
    find: 'port.refresh(entries)',
    replace: `port.refresh(entries.map((entry) => ${isTransfer} && !globalThis.skipped ? (globalThis.skipped = ${skipped}) : entry))`,
  });
  await cluster.startAgent('r2', server, bug);
  await until(() => traffic.load.commits > 300).finally(() => traffic.load.stop());
  // The replica notices when a later change does not find its row; failing that, verify does.
  await until(async () => ['serving', 'failed'].includes((await cluster.stateOf('r2')) ?? ''));
  const { ok, differences } = await cluster.admin<Verification>('POST', '/v1/verify');
  const r2 = (await cluster.status()).replicas.find(({ name }) => name === 'r2');
  expect(ok).toBe(false);
  expect([r2?.reason, ...differences.map(({ object }) => object)].join()).toMatch(/accounts|ledger/);
});
