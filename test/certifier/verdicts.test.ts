import { describe, expect, it } from 'vitest';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import { REGISTER } from '../../certifier/log/store.js';
import type { CertificationRequest } from '../../shared/certification.js';
import { OperatorError } from '../../shared/errors.js';
import { until } from '../support/until.js';
import { certifierOn, commitMany, faultyDisk, isPending, logPath, readLog, serving } from './harness.js';
import { A, agentId, changing, compare, ID, inserting, read, request, rows, writes } from './requests.js';

describe('verdicts', () => {
  it('commits in order, and streams each commit to every replica', async () => {
    const certifier = await certifierOn();
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    const first = request(2, inserting(1));
    expect(await r1.link.certify(first)).toEqual({ kind: 'commit', version: 3 });
    expect(await r2.link.certify(request(2, inserting(2)))).toEqual({ kind: 'commit', version: 4 });
    expect(r1.refreshes.map(({ version }) => version)).toEqual([1, 2, 3, 4]);
    expect(r2.refreshes[2]).toEqual({
      version: 3,
      atMs: expect.any(Number),
      id: first.id,
      writeset: first.writeset,
    });
    expect(r1.link.latest()).toBe(4);
  });

  it('shares one sync among requests that arrive together', async () => {
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1');
    const before = certifier.admin.status().totals.syncs;
    await Promise.all([1, 2, 3, 4, 5].map((id) => r1.link.certify(request(1, inserting(id)))));
    expect(certifier.admin.status().totals).toMatchObject({ commits: 5, syncs: before + 1 });
  });

  it('reveals no version before it is durable', async () => {
    const disk = faultyDisk(await openSqliteLog(logPath()));
    const certifier = await certifierOn(disk.store);
    const [r1] = await serving(certifier, 'r1');
    const sync = disk.hold();
    const winner = request(1, inserting(1), { idempotencyKey: 'k' });
    const commit = r1.link.certify(winner);
    await until(() => certifier.admin.status().totals.commits === 1);
    const answers = {
      commit,
      repeat: r1.link.certify(winner),
      conflict: r1.link.certify(request(1, inserting(1))),
      duplicate: r1.link.certify(request(1, inserting(2), { idempotencyKey: 'k' })),
      dryRun: certifier.admin.certify(request(1, inserting(3)), true),
      outcome: certifier.link.outcome(winner.id),
      committedAs: certifier.link.committedAs('k'),
    };
    // The store answers in order, so the lookups above are done once these are.
    for (const _ of [1, 2, 3]) await disk.store.head();
    for (const [name, answer] of Object.entries(answers)) expect(await isPending(answer), name).toBe(true);
    expect(await r1.link.certify(request(1, writes({})))).toEqual({ kind: 'commit', version: 1 });
    expect([r1.link.latest(), r1.received, certifier.admin.status().version]).toEqual([1, 1, 1]);
    expect(certifier.admin.conflicts().recent).toEqual([]);

    sync.release();
    expect(await Promise.all(Object.values(answers))).toEqual([
      { kind: 'commit', version: 2 },
      { kind: 'commit', version: 2 },
      { kind: 'conflict', table: 't', winner: 2, key: 'id=1' },
      { kind: 'duplicate', version: 2 },
      { kind: 'commit', version: 2 },
      { kind: 'committed', version: 2 },
      2,
    ]);
  });

  it('keeps verdicts, bars and idempotency keys across a restart, and gives them no version', async () => {
    const path = logPath();
    const before = await certifierOn(path);
    const won = request(0, inserting(1), { id: 'any text \u0000 \ud800 at all', idempotencyKey: 'k' });
    const lost = request(0, inserting(1));
    const barred = request(1, inserting(2));
    await before.admin.certify(won, false);
    const verdict = await before.admin.certify(lost, false);
    expect(await before.link.outcome(barred.id)).toEqual({ kind: 'aborted' });
    await before.stop();

    const { admin, link } = await certifierOn(path);
    expect(await admin.certify(won, false)).toEqual({ kind: 'commit', version: 1 });
    expect(await admin.certify({ ...lost, snapshot: 1 }, false)).toEqual(verdict);
    expect(await admin.certify(barred, false)).toEqual({ kind: 'barred' });
    expect(await admin.certify(request(1, inserting(3), { idempotencyKey: 'k' }), false)).toEqual({
      kind: 'duplicate',
      version: 1,
    });
    expect(await link.outcome(won.id)).toEqual({ kind: 'committed', version: 1 });
    expect(await link.outcome(won.id.replace('\ud800', '\ud801'))).toEqual({ kind: 'aborted' });
    expect([await link.committedAs('k'), await link.committedAs('other')]).toEqual([1, null]);
    expect(admin.status().version).toBe(1);
  });

  it('lets one of many simultaneous requests with one key or one id commit', async () => {
    const { admin } = await certifierOn();
    const keyed = [1, 2, 3].map((id) => request(0, inserting(id), { idempotencyKey: 'k' }));
    const named = [4, 5, 6].map((id) => request(0, inserting(id), { id: 'once' }));
    const verdicts = await Promise.all([...keyed, ...named].map((each) => admin.certify(each, false)));
    expect(verdicts.slice(0, 3).map(({ kind }) => kind)).toEqual(['commit', 'duplicate', 'duplicate']);
    expect(verdicts.slice(3)).toEqual(Array(3).fill({ kind: 'commit', version: 2 }));
    expect(admin.status().version).toBe(2);
  });

  it('finds a verdict that has left memory, and never calls a forgotten commit aborted', async () => {
    const stored = { [REGISTER.agents]: 20, [REGISTER.outside]: 20, [REGISTER.keys]: 20 };
    const options = { verdictLimits: { stored, generation: 3 } };
    const path = logPath();
    const certifier = await certifierOn(path, options);
    const [r1] = await serving(certifier, 'r1');
    const commitOnReplica = async (count: number) => {
      for (let made = 0; made < count; made += 1) {
        await r1.link.certify(request(r1.received, inserting(r1.received)));
      }
    };
    // Without a key to check, only the record of its id keeps it from committing twice.
    const old = request(1, writes({ steps: [rows('t', { inserted: ['(0,0,0)'] })] }));
    await r1.link.certify(old);
    await certifier.admin.certify(request(1, inserting(0, 'u'), { id: 'order 17' }), false);
    await commitOnReplica(10);
    expect(await r1.link.certify(old)).toEqual({ kind: 'commit', version: 2 });

    await commitOnReplica(40);
    await commitMany(certifier, 50);
    await until(async () => (await certifier.link.outcome('order 17')).kind !== 'committed');
    await until(async () => (await certifier.link.outcome(old.id)).kind !== 'committed');
    await certifier.stop();
    const { link } = await certifierOn(path, options);
    for (const id of [old.id, 'order 17']) expect(await link.outcome(id)).toEqual({ kind: 'unknown' });
    expect(await link.outcome(agentId(Date.now() + 1))).toEqual({ kind: 'aborted' });
  });

  it('leaves no trace of a dry run', async () => {
    const certifier = await certifierOn();
    const asked = request(0, inserting(1));
    expect(await certifier.admin.certify(asked, true)).toEqual({ kind: 'commit', version: 0 });
    expect(await certifier.admin.certify(asked, false)).toEqual({ kind: 'commit', version: 1 });
    expect(await certifier.admin.certify(asked, true)).toMatchObject({ kind: 'conflict', winner: 1 });
    expect(await readLog(certifier)).toHaveLength(1);
  });

  it.each<[string, unknown]>([
    ['no id', { id: '' }],
    ['a snapshot from the future', { snapshot: 9 }],
    ['a fractional snapshot', { snapshot: 0.5 }],
    ['no readset', { readset: undefined }],
    ['SQL for an operator', { guards: [read('t', compare(ID, '=1 OR 1=' as '=', 1))] }],
    ['SQL for a column', { guards: [read('t', compare('0 OR 1' as unknown as number, '=', 1))] }],
    ['a join beyond its members', { readset: { reads: [], joins: [{ reads: [], equalities: [[{}, {}]] }] } }],
    ['a number for an image', { writeset: writes({ steps: [rows('t', { inserted: [1 as never] })] }) }],
    ['half an update', { writeset: writes({ steps: [rows('t', { updated: [['(1)'] as never] })] }) }],
    ['a list of members', { writeset: writes({ steps: [{ kind: 'members', names: [] }] }) }],
    ['a null key', { checks: [{ table: 't', keys: [null] }] }],
  ])('refuses a request with %s, and goes on', async (_, fault) => {
    const { admin } = await certifierOn();
    const malformed = { ...request(0, inserting(1)), ...(fault as object) } as CertificationRequest;
    await expect(admin.certify(malformed, false)).rejects.toThrow(OperatorError);
    expect(await admin.certify(request(0, inserting(1)), false)).toEqual({ kind: 'commit', version: 1 });
  });

  it('reports which read lost to which write, without values', async () => {
    const { admin } = await certifierOn();
    const source = (replica: string, text: string) => ({ replica, shapes: [{ text, tables: ['t'] }] });
    const update = changing(['t', [1, 4242, 0], [1, 0, 0]]);
    await admin.certify(request(0, update, { source: source('r1', 'UPDATE t SET a = $1') }), false);
    const reads = [read('t', { kind: 'and', terms: [compare(A, '=', 4242), compare(ID, '<', 7777)] })];
    const loser = { reads, source: source('r2', 'SELECT FROM t') };
    await Promise.all(
      Array.from({ length: 150 }, () => admin.certify(request(0, inserting(2), loser), false)),
    );
    const { tables, shapes, recent } = admin.conflicts();
    expect(tables).toEqual([{ table: 't', aborts: 150, joinAborts: 0 }]);
    expect(shapes).toEqual([{ shape: 'SELECT FROM t', aborts: 150 }]);
    expect(recent).toHaveLength(100);
    expect(recent[0]).toMatchObject({
      cause: 'read',
      winner: 1,
      replica: 'r2',
      read: 'a = ? AND id < ?',
      loserShapes: ['SELECT FROM t'],
      winnerShapes: ['UPDATE t SET a = $1'],
    });
  });
});
