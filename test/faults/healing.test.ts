import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import type { ClusterEvent } from '../../certifier/admin.js';
import { Traffic } from '../history/traffic.js';
import { serverWithPgDump } from '../replica-copy/pg-dump.js';
import { until } from '../support/until.js';
import { tamper } from './damage.js';
import { Deployment, RECOVERY_TIMEOUT_MS } from './deployment.js';
import { shortLog } from './short-log.js';

const bin = serverWithPgDump();

// The tests follow one cluster through its life, in order, while clients keep writing.
describe.runIf(bin)('between separate servers', () => {
  const cluster = new Deployment();
  let traffic: Traffic;

  beforeAll(async () => {
    vi.stubEnv('ONECOPY_PG_BIN', bin);
    await cluster.start({ certifiers: 1, replicas: 3, balancers: 1, certifierEnv: shortLog() });
    await (await cluster.connect({ commit: 'applied' })).run(
      'CREATE TABLE notes (id int PRIMARY KEY, note text)',
      `INSERT INTO notes VALUES (1, 'right')`,
      'CREATE DATABASE shop',
    );
    await (await cluster.connect({}, 0, 'shop')).run('CREATE TABLE item AS SELECT 1 AS id');
    traffic = await Traffic.start((settings) => cluster.connect(settings));
  });
  afterAll(async () => {
    await cluster.stop();
    await traffic?.load.stop();
  });

  const direct = (name: string) => {
    const { server } = cluster.replica(name);
    return server.connect(server.agentAddress);
  };

  async function eventsOf(name: string): Promise<ClusterEvent[]> {
    const { events } = await cluster.admin<{ events: ClusterEvent[] }>('GET', '/v1/events');
    return events.filter(({ replicas }) => replicas.includes(name));
  }

  const untilLatest = (name: string, kind: ClusterEvent['kind']) =>
    until(async () => (await eventsOf(name))[0]?.kind === kind, RECOVERY_TIMEOUT_MS).catch(async () => {
      throw new Error(`no ${kind}: ${JSON.stringify(await eventsOf(name))}\n${cluster.logs()}`);
    });

  async function expectHealed(name: string): Promise<void> {
    await untilLatest(name, 'rebuild-finished');
    const db = await direct(name);
    const leftovers = `SELECT (SELECT count(*) FROM pg_database WHERE datname ~ '^onecopy') +
      (SELECT count(*) FROM pg_authid WHERE rolname ~ 'stray') = 0`;
    await until(() => db.value(leftovers));
    await cluster.untilServing();
    await cluster.expectConverged();
  }

  test('a replica that verify puts in the minority is rebuilt, roles and all', async () => {
    await tamper(await direct('r3'), 'notes', `UPDATE notes SET note = 'wrong'`);
    await tamper(await direct('r3'), 'notes', 'CREATE ROLE stray; GRANT SELECT ON notes TO stray');
    expect((await cluster.cli('verify')).stdout).toContain('differs on r3: rows of public.notes');
    await expectHealed('r3');
    const kinds = (await eventsOf('r3')).map(({ kind }) => kind).reverse();
    expect(kinds).toEqual(['verify', 'replica-failed', 'rebuild-begun', 'rebuild-finished']);
  });

  test('one that cannot apply loses nothing to a rebuild that fails or is killed', async () => {
    const { server, service } = cluster.replica('r2');
    await service.kill();
    const hampered = await cluster.startAgent('r2', server, { ONECOPY_PG_BIN: '/nowhere' });
    await cluster.untilServing();
    await tamper(await direct('r2'), 'notes', `INSERT INTO notes VALUES (2, 'only here')`);
    await (await cluster.connect({ replica: 'r1' })).run(`INSERT INTO notes VALUES (2, 'right')`);
    const attempts = async () =>
      (await eventsOf('r2'))
        .map(({ kind }) => kind)
        .reverse()
        .join();
    await until(async () => (await attempts()).includes('rebuild-failed,rebuild-begun'), RECOVERY_TIMEOUT_MS);
    expect(await cluster.stateOf('r2')).toBe('failed');
    await hampered.service.kill();
    expect(await (await direct('r2')).value('SELECT note FROM notes WHERE id = 2')).toBe('only here');

    await cluster.startAgent('r2', server);
    await expectHealed('r2');
  });

  test('one that is behind the log is rebuilt', async () => {
    const { service } = cluster.replica('r1');
    await cluster.admin('PATCH', '/v1/certdb/retention', { logVersions: 0 });
    await service.kill();
    const { version } = await cluster.status();
    await until(async () => (await cluster.status()).log.firstVersion > version + 1);
    service.start();
    await expectHealed('r1');
    await until(traffic.load.everyClientCommits());
    expect(await traffic.anomalies(await cluster.connect({ replica: 'r1' }))).toEqual([]);
  });
});
