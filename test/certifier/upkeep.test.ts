import { describe, expect, it, vi } from 'vitest';
import { MAX_ABSENCE_MS } from '../../certifier/upkeep/log-cutter.js';
import { certifierOn, commitMany, logPath, manualClock, serving } from './harness.js';
import { COLUMNS, inserting, request } from './requests.js';

describe('collection', () => {
  const transaction = { pid: 7, user: 'ann', snapshot: 5, ageMs: 5 };

  it('keeps what an open transaction needs, unless it is forced', async () => {
    const certifier = await certifierOn();
    const { admin } = certifier;
    await admin.setRetention({ minVersions: 2 });
    const [r1] = await serving(certifier, 'r1');
    await commitMany(certifier, 19);
    expect(admin.certdb()).toMatchObject({
      tuples: 19,
      heldBy: { kind: 'replica', replica: 'r1', snapshot: 1 },
    });
    r1.report({ open: [transaction] });
    expect(admin.collect(false)).toMatchObject({ horizon: 5, tuples: 4, aborts: [] });
    expect(admin.certdb()).toMatchObject({ tuples: 15, heldBy: { kind: 'transaction', pid: 7 } });

    const preview = admin.previewCollection(true);
    expect(preview).toMatchObject({ horizon: 20, tuples: 15, aborts: [{ ...transaction, replica: 'r1' }] });
    expect(admin.collect(true)).toEqual(preview);
    expect(admin.certdb()).toMatchObject({ tuples: 0, bytes: 0, tables: [], heldBy: { kind: 'retention' } });
    expect(await r1.link.certify(request(5, inserting(1)))).toEqual({ kind: 'too-old', horizon: 20 });
  });

  it('runs by itself, and waits only briefly for a member that is gone', async () => {
    const pass = manualClock();
    const certifier = await certifierOn();
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    await commitMany(certifier, 12_000);
    r1.report();
    r2.report({ open: [transaction] });
    r2.link.leave();
    await pass(10_000);
    expect(certifier.admin.certdb().horizon).toBe(0);
    await pass(30_000);
    expect(certifier.admin.certdb().tuples).toBeLessThan(6000);
  });

  it('applies a lower limit at once, and refuses one that makes no sense', async () => {
    const certifier = await certifierOn();
    await commitMany(certifier, 1000);
    await certifier.admin.setRetention({ maxBytes: 100_000 });
    expect(certifier.admin.certdb().bytes).toBeLessThanOrEqual(100_000);
    await expect(certifier.admin.setRetention({ minVersions: -1 })).rejects.toThrow(/minVersions must be/);
  });
});

describe('cutting the log', () => {
  it('stops at what every member holds durably, and at a copy in progress', async () => {
    const pass = manualClock();
    const certifier = await certifierOn();
    const { admin } = certifier;
    await admin.setRetention({ logVersions: 0 });
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    await commitMany(certifier, 8);
    r1.report();
    r2.report({ durable: 4 });
    r2.report({ applied: 99 });
    admin.holdLog('r3', 1000);
    expect(await admin.truncateLog()).toEqual({ firstVersion: 1, removed: 0 });
    await pass(1000);
    expect(await admin.truncateLog()).toEqual({ firstVersion: 5, removed: 4 });
  });

  it('passes a dead member in the end, but never what no replica is known to hold', async () => {
    const path = logPath();
    const first = await certifierOn(path);
    await first.admin.setRetention({ logVersions: 0 });
    await serving(first, 'r1', 'r2');
    await commitMany(first, 8);
    await first.stop();
    manualClock();
    const certifier = await certifierOn(path);
    const cut = async () => (await certifier.admin.truncateLog()).firstVersion;
    const [r1] = await serving(certifier, 'r1');
    r1.report({ applied: 10, durable: 7 });
    r1.link.leave();
    expect(await cut()).toBe(1);
    vi.spyOn(performance, 'now').mockReturnValue(MAX_ABSENCE_MS + 1);
    expect(await cut()).toBe(8);
  });
});

describe('verification', () => {
  it('names the replica and object outside the majority', async () => {
    const certifier = await certifierOn();
    const [, r2] = await serving(certifier, 'r1', 'r2', 'r3');
    expect(await certifier.admin.verify()).toMatchObject({ ok: true, version: 3, objects: 1 });
    r2.digest = async () => ({ t: 'changed', extra: 'table' });
    expect(await certifier.admin.verify()).toMatchObject({
      ok: false,
      differences: [
        { object: 'extra', replicas: ['r2'] },
        { object: 't', replicas: ['r2'] },
      ],
    });
  });

  it('names all without a majority, and is not ok while a member is away', async () => {
    const certifier = await certifierOn();
    const [, r2, r3] = await serving(certifier, 'r1', 'r2', 'r3');
    r3.link.leave();
    expect(await certifier.admin.verify()).toMatchObject({ ok: false, unreachable: ['r3'], differences: [] });
    r2.digest = async () => ({ t: 'changed' });
    expect((await certifier.admin.verify()).differences).toEqual([{ object: 't', replicas: ['r1', 'r2'] }]);
  });

  it('holds writers back while snapshots open, and tries again if one is overtaken', async () => {
    const certifier = await certifierOn();
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    const commits: Promise<unknown>[] = [];
    const judged: number[] = [];
    r1.openSnapshot = async (version) => {
      await null;
      commits.push(r2.link.certify(request(version, inserting(version))));
      judged.push(certifier.admin.status().totals.commits);
      return commits.length === 1 ? null : 'open';
    };
    expect(await certifier.admin.verify()).toMatchObject({ ok: true, version: 3 });
    expect(judged).toEqual([0, 1]);
    expect(await Promise.all(commits)).toMatchObject([{ version: 3 }, { version: 4 }]);
  });
});

it('accepts the same outside table twice, and no other under its name', async () => {
  const { admin } = await certifierOn();
  const table = { name: 'seats', columns: COLUMNS, key: ['id'] };
  await admin.declareTable(table);
  await admin.declareTable(table);
  await expect(admin.declareTable({ ...table, key: ['a'] })).rejects.toThrow(/already declared/);
  await expect(admin.declareTable({ ...table, name: 'other', key: ['z'] })).rejects.toThrow(/not a column/);
  expect([admin.outsideTables(), admin.status().version]).toEqual([[table], 0]);
});
