import { once } from 'node:events';
import { pino } from 'pino';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import type { Certifier } from '../../certifier/certifier.js';
import { JOBS_KEPT } from '../../certifier/jobs/history.js';
import { MAX_COPIES, startJobs } from '../../certifier/jobs/jobs.js';
import type { Job, Jobs, JobsOptions } from '../../certifier/jobs/model.js';
import { MAX_ATTEMPTS } from '../../certifier/jobs/queue-connection.js';
import { OperatorError } from '../../shared/errors.js';
import { startLoneCertifier } from '../http/certifier-server.js';
import { needs } from '../support/needs.js';
import { until } from '../support/until.js';
import { type QueueServer, startPostgresQueue, startRedisQueue } from './queue-servers.js';

let certifier: Certifier;
let jobs: Jobs;
let logged: string[];

// Each certifier is a cluster of its own, and so has a queue of its own on a shared server.
beforeEach(async () => {
  certifier = await startLoneCertifier();
  await certifier.admin.setRetention({ minVersions: 0, logVersions: 0 });
  logged = [];
});
afterEach(async () => {
  await jobs.stop();
  await certifier.stop();
});

function start(options: Partial<JobsOptions>): void {
  const logger = pino({}, { write: (line) => logged.push(JSON.parse(line).msg) });
  jobs = startJobs({ admin: certifier.admin, queue: null, logger, ...options });
}

const untilQueue = (state: string) => until(() => jobs.report().queue.state === state);
const current = ({ id }: Job) => jobs.report().jobs.find((job) => job.id === id);
const finished = (job: Job) => until(() => current(job)?.finishedAtMs !== undefined && current(job));
const copy = (replica: string) => jobs.submit({ kind: 'copy-replica', replica });

/** Commits a row, and waits until scheduled jobs have collected it and cut it from the log. */
async function expectUpkeep(): Promise<void> {
  const { admin } = certifier;
  const columns = [{ name: 'id', kind: 'int' }] as const;
  const rows = { kind: 'rows', table: '@t', columns, deleted: [], updated: [], inserted: ['(1)'] } as const;
  const first = admin.status().version + 1;
  for (const snapshot of [first - 1, first]) {
    const writeset = { steps: [rows], marks: [], altered: [] };
    const request = { id: `t${snapshot}`, snapshot, guards: [], checks: [], depends: [], writeset };
    expect(await admin.certify({ ...request, readset: { reads: [], joins: [] } }, false)).toMatchObject({
      kind: 'commit',
    });
  }
  await until(() => admin.certdb().tuples === 0 && admin.status().log.firstVersion > first);
}

const QUICK = { collect: 200, 'truncate-log': 200 };

function onQueue(startServer: () => Promise<QueueServer>, durable: boolean): void {
  let server: QueueServer;
  beforeAll(async () => {
    server = await startServer();
  });
  afterAll(() => server.stop());

  async function connect(options: Partial<JobsOptions> = {}): Promise<void> {
    start({ queue: server.address, ...options });
    await untilQueue('up');
  }

  test('killed in mid-job, the queue loses no work and repeats none, and comes back', async () => {
    const gate = new EventTarget();
    const copied: string[] = [];
    await connect({
      schedule: QUICK,
      async copyReplica(name, report) {
        copied.push(name);
        report({ fraction: 0.5, message: 'half way' });
        if (name === 'r4') await once(gate, 'open');
        report({ fraction: 1, message: 'done' });
      },
    });
    await expectUpkeep();
    const slow = copy('r4');
    await until(() => current(slow)?.progress?.message === 'half way');

    await server.kill();
    await untilQueue('down');
    await expectUpkeep();
    expect(await jobs.run({ kind: 'collect', force: true })).toMatchObject({ tuples: 0 });
    expect(await finished(copy('r5'))).toMatchObject({ state: 'completed' });
    gate.dispatchEvent(new Event('open'));
    expect(await finished(slow)).toMatchObject({ state: 'completed', attempts: 1 });

    await server.start();
    await untilQueue('up');
    await expectUpkeep();
    await finished(copy('r6'));
    expect(copied).toEqual(['r4', 'r5', 'r6']);
    expect(logged).toEqual(['the job queue is down; jobs run without it', 'the job queue is back']);
  });

  if (!durable) return;

  test('failures are retried, and the next leader finds the history and finishes what was cut short', async () => {
    let flaky = 0;
    const gate = new EventTarget();
    await connect({
      async copyReplica(name) {
        if (name === 'cut-short') return void (await once(gate, 'open'));
        if (name === 'refused') throw new OperatorError('the disk is full');
        if (name === 'hopeless' || ++flaky < 2) throw new Error('the source went away');
      },
    });
    const done = [
      await finished(copy('refused')),
      ...(await Promise.all([copy('flaky'), copy('hopeless')].map(finished))),
    ];
    expect(done).toMatchObject([
      { state: 'failed', attempts: 1, error: 'the disk is full' },
      { state: 'completed', attempts: 2 },
      { state: 'failed', attempts: MAX_ATTEMPTS, error: 'the source went away' },
    ]);
    const collection = await jobs.run({ kind: 'collect', force: true });
    // The queue takes jobs in order, so it has all of the above once it has delivered this one.
    const cutShort = copy('cut-short');
    await until(() => current(cutShort)?.state === 'running');

    const stopped = jobs.stop();
    await connect({ async copyReplica() {} });
    expect(await finished(cutShort)).toMatchObject({ state: 'completed' });
    gate.dispatchEvent(new Event('open'));
    await stopped;
    for (const job of done)
      expect(await finished(job)).toMatchObject({ state: job.state, attempts: job.attempts });
    expect(jobs.report().jobs).toContainEqual(
      expect.objectContaining({ trigger: 'request', result: collection }),
    );
  });
}

describe('on PostgreSQL', () => onQueue(startPostgresQueue, true));
describe.runIf(needs('redis-server'))('on Redis', () => onQueue(() => startRedisQueue(true), true));
describe.runIf(needs('redis-server'))('on a Redis that forgets', () =>
  onQueue(() => startRedisQueue(false), false),
);

describe('without a queue', () => {
  test('the schedule is kept', async () => {
    start({ schedule: QUICK });
    await expectUpkeep();
  });

  test('the history stays bounded, and frequent jobs do not push out rare ones', async () => {
    start({});
    const rare = await finished(jobs.submit({ kind: 'truncate-log' }));
    for (let runs = 0; runs < 3 * JOBS_KEPT; runs += 1) await jobs.run({ kind: 'collect', force: false });
    const requested = jobs.report().jobs.filter(({ trigger }) => trigger === 'request');
    expect(requested).toHaveLength(JOBS_KEPT + 1);
    expect(requested).toContainEqual(rare);
  });

  test('a copy is not started twice, copies are limited, and stopping aborts them', async () => {
    start({
      copyReplica: (_name, _report, signal) => once(signal, 'abort').then(() => signal.throwIfAborted()),
    });
    const first = copy('r0');
    expect(copy('r0').id).toBe(first.id);
    for (let more = 1; more < MAX_COPIES; more += 1) copy(`r${more}`);
    expect(() => copy('another')).toThrow('being copied already');
    await jobs.stop();
    expect(current(first)).toMatchObject({ state: 'failed' });
  });
});
