import { describe, expect, it } from 'vitest';
import { LAGGING_MS, LagLadder, SLOW_MS, THROTTLE_MS } from '../../certifier/cluster/lag-ladder.js';
import { Member } from '../../certifier/cluster/member.js';
import { WINDOW_VERSIONS } from '../../certifier/cluster/refresh-stream.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import { DamagedLog, type LogStore } from '../../certifier/log/store.js';
import { MEMBERS } from '../../shared/databases.js';
import { OperatorError } from '../../shared/errors.js';
import { BehindLog, type ClusterView } from '../../shared/links/certifier-link.js';
import { EVERYTHING } from '../../shared/writeset.js';
import { until } from '../support/until.js';
import {
  certifierOn,
  commitMany,
  isPending,
  logPath,
  manualClock,
  Replica,
  readLog,
  serving,
  statesOf,
  wrapped,
} from './harness.js';
import { inserting, request, writes } from './requests.js';

const OPEN = [{ pid: 7, user: 'ann', snapshot: 2, ageMs: 5 }];

describe('joining', () => {
  it('logs each change of the list of members, and nothing for a return', async () => {
    const path = logPath();
    const first = await certifierOn(path);
    const [, r1] = await serving(first, 'r2', 'r1', 'r3');
    r1.link.leave();
    await first.admin.remove('r1');
    await first.stop();
    const certifier = await certifierOn(path);
    expect(statesOf(certifier)).toEqual({ r2: 'offline', r3: 'offline' });
    await serving(certifier, 'r3');
    const members = (...names: string[]) =>
      writes({ steps: [{ kind: 'members', names }], altered: [EVERYTHING, MEMBERS] });
    expect((await readLog(certifier)).map(({ writeset }) => writeset)).toEqual([
      members('r2'),
      members('r2', 'r1'),
      members('r2', 'r1', 'r3'),
      members('r2', 'r3'),
    ]);
  });

  it('adopts the first server with its data, and then takes only copies', async () => {
    const certifier = await certifierOn();
    await Replica.join(certifier, 'r1', { hasData: true });
    await expect(Replica.join(certifier, 'r1')).rejects.toThrow(/run onecopy replica add/);
    // It died before it had stored the cluster's id.
    const { link } = await Replica.join(certifier, 'r1', { hasData: true });
    await expect(Replica.join(certifier, 'r2')).rejects.toThrow(/run onecopy replica add/);
    await expect(Replica.join(certifier, 'r2', { hasData: true })).rejects.toThrow(/not empty/);
    await Replica.join(certifier, 'r2', { hasData: true, clusterId: link.clusterId });
    await expect(Replica.join(certifier, 'r1', { hasData: true })).rejects.toThrow(/not empty/);
  });

  it('refuses another cluster, other traits, and a server ahead of the log or behind it', async () => {
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1');
    await expect(Replica.join(certifier, 'r2', { clusterId: 'other' })).rejects.toThrow(
      /belongs to cluster other/,
    );
    await expect(Replica.join(certifier, 'r2', { traits: { encoding: 'LATIN1' } })).rejects.toThrow(
      'r2 has encoding "LATIN1", but the cluster has "UTF8"',
    );
    await expect(Replica.join(certifier, 'two words')).rejects.toThrow(OperatorError);
    await certifier.admin.setRetention({ logVersions: 0 });
    await certifier.admin.truncateLog();
    const r2 = await Replica.join(certifier, 'r2');
    await expect(r2.link.follow(0)).rejects.toThrow(BehindLog);
    await expect(r2.link.follow(3)).rejects.toThrow(/ahead of the log/);
    expect(r1.lastView.replicas.map(({ state }) => state)).toEqual(['serving', 'failed']);
  });

  it('lets a second link under one name replace the first', async () => {
    const certifier = await certifierOn();
    const [old] = await serving(certifier, 'r1');
    const [r1] = await serving(certifier, 'r1');
    old.link.leave();
    await expect(old.link.certify(request(1, inserting(1)))).rejects.toMatchObject({ code: '57P03' });
    await commitMany(certifier, 1);
    expect([old.received, r1.received, statesOf(certifier)]).toEqual([1, 2, { r1: 'serving' }]);
    expect(old.expulsion?.message).toMatch(/another agent/);
  });
});

describe('the refresh stream', () => {
  it('runs a window ahead of what the replica has applied, and resumes from the store', async () => {
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1');
    await commitMany(certifier, WINDOW_VERSIONS + 3000);
    expect(r1.received).toBe(1 + WINDOW_VERSIONS);
    r1.report({ applied: 11 });
    await until(() => r1.received === 11 + WINDOW_VERSIONS);
    r1.report();
    await until(() => r1.received === 3001 + WINDOW_VERSIONS);
    expect(r1.refreshes.every(({ version }, at) => version === at + 1)).toBe(true);
  });

  it('outlasts a read that fails, and names damage without stopping the cluster', async () => {
    const path = logPath();
    const first = await certifierOn(path);
    await serving(first, 'r1', 'r2');
    await first.stop();
    const store = await openSqliteLog(path);
    const faults: Error[] = [];
    const chunks: LogStore['chunks'] = (...range) =>
      faults.length > 0 ? Promise.reject(faults.shift()) : store.chunks(...range);
    const certifier = await certifierOn(wrapped(store, { chunks }));

    faults.push(new Error('connection lost'));
    const [r1] = await serving(certifier, 'r1');
    await until(() => {
      r1.report();
      return r1.received === 2;
    });
    faults.push(new DamagedLog('version 1 is missing'));
    await serving(certifier, 'r2');
    await until(() => statesOf(certifier).r2 === 'failed');
    expect(certifier.admin.status().replicas[1]?.reason).toMatch(/the log is damaged/);
    expect(await r1.link.certify(request(2, inserting(1)))).toMatchObject({ version: 3 });
  });

  it('wakes an outside reader for each commit, and ends on its signal', async () => {
    const certifier = await certifierOn();
    const stop = new AbortController();
    const reader = certifier.admin.stream(0, stop.signal)[Symbol.asyncIterator]();
    const first = reader.next();
    await commitMany(certifier, 1);
    expect((await first).value).toMatchObject({ version: 1 });
    const second = reader.next();
    expect(await isPending(second)).toBe(true);
    stop.abort();
    expect((await second).done).toBe(true);
  });
});

describe('draining and removing', () => {
  it('waits for open transactions, and lasts until it is undone', async () => {
    const path = logPath();
    const first = await certifierOn(path);
    const [r1] = await serving(first, 'r1', 'r2');
    const views: ClusterView[] = [];
    first.link.watch((view) => views.push(view));
    const drained = first.admin.drain('r1');
    r1.report({ open: OPEN });
    await commitMany(first, 1);
    expect(await isPending(drained)).toBe(true);
    r1.report();
    await drained;
    expect(views.map(({ replicas }) => replicas[0]?.state)).toEqual(['serving', 'draining', 'drained']);
    await first.stop();

    const certifier = await certifierOn(path);
    await serving(certifier, 'r1');
    expect(statesOf(certifier).r1).toBe('drained');
    await certifier.admin.resume('r1');
    expect(statesOf(certifier).r1).toBe('serving');
    await expect(certifier.admin.drain('r9')).rejects.toThrow(/no replica named "r9"/);
  });

  it('keeps the last replica, and keeps a removed one out until it is copied again', async () => {
    const certifier = await certifierOn();
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    const both = Promise.allSettled([certifier.admin.remove('r2'), certifier.admin.remove('r1')]);
    r2.report();
    r1.report();
    expect((await both).map(({ status }) => status)).toEqual(['fulfilled', 'rejected']);
    expect(r2.expulsion?.message).toMatch(/removed/);
    const hello = { clusterId: r2.link.clusterId };
    await expect(Replica.join(certifier, 'r2', hello)).rejects.toThrow(/was removed/);
    certifier.admin.holdLog('r2', 1000);
    await Replica.join(certifier, 'r2', hello);
    expect(Object.keys(statesOf(certifier))).toEqual(['r1', 'r2']);
  });
});

describe('a slow replica', () => {
  it('gets less traffic, then leaves service, then returns when it has caught up', async () => {
    const pass = manualClock();
    const certifier = await certifierOn();
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    await commitMany(certifier, 1);
    const eager = r1.link.appliedEverywhere(3);
    r1.report();
    await pass(SLOW_MS + 200);
    expect(r1.lastView.replicas[1]).toMatchObject({ state: 'serving', slow: true });
    expect(await isPending(eager)).toBe(true);
    await pass(LAGGING_MS);
    expect(statesOf(certifier)).toEqual({ r1: 'serving', r2: 'lagging' });
    await eager;
    r2.report();
    await pass(100);
    expect(r1.lastView.replicas[1]).toMatchObject({ state: 'serving', slow: false });
  });

  it('slows writers more and more before it leaves, and not afterwards', () => {
    const members = [5, 4].map((applied) => {
      const member = new Member(`at ${applied}`, 0);
      member.connect({ name: member.name, port: new Replica(), stream: null, fault: null }, null);
      member.progress = { ...member.progress, state: 'serving', applied };
      return member;
    });
    const ladder = new LagLadder();
    const moments = [0, THROTTLE_MS, THROTTLE_MS + 700, LAGGING_MS - 1, LAGGING_MS];
    expect(moments.map((nowMs) => ladder.review(members, nowMs))).toEqual([0, 0, 5, 50, 0]);
  });

  it('stays when all are behind, and returns when it is the last', async () => {
    const pass = manualClock();
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1', 'r2');
    await commitMany(certifier, 1);
    await pass(3 * LAGGING_MS);
    expect(statesOf(certifier)).toEqual({ r1: 'serving', r2: 'serving' });
    r1.report();
    await pass(2 * LAGGING_MS);
    expect(statesOf(certifier).r2).toBe('lagging');
    r1.link.leave();
    await pass(100);
    expect(statesOf(certifier)).toEqual({ r1: 'offline', r2: 'serving' });
  });

  it('is given time for a large writeset that its origin already has', async () => {
    const pass = manualClock();
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1', 'r2');
    await r1.link.certify(
      request(2, writes({ steps: [{ kind: 'ddl', sql: ' '.repeat(2e7), origin: null }] })),
    );
    r1.report();
    await pass(1.5 * LAGGING_MS);
    expect(statesOf(certifier).r2).toBe('serving');
    await pass(LAGGING_MS);
    expect(statesOf(certifier).r2).toBe('lagging');
  });
});

it('hands a message to the other replicas, even if one of them fails', async () => {
  const [r1, r2, r3] = await serving(await certifierOn(), 'r1', 'r2', 'r3');
  r2.receive = () => Promise.reject(new Error('gone'));
  const message = { kind: 'listening', replica: 'r1', channels: ['jobs'] } as const;
  await r1.link.broadcast(message);
  expect([r1.messages, r3.messages]).toEqual([[], [message]]);
});
