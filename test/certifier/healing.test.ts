import { describe, expect, it } from 'vitest';
import { MAX_EVENTS } from '../../certifier/cluster/events.js';
import type { CollationLibrary } from '../../shared/links/certifier-link.js';
import { certifierOn, logPath, Replica, serving, statesOf } from './harness.js';

function holding(replica: Replica, digests: Record<string, string>): void {
  replica.digest = async () => ({ t: 'same', ...digests });
}

describe('verify', () => {
  it('takes the minority out of service, and says so', async () => {
    const certifier = await certifierOn();
    const [, b] = await serving(certifier, 'a', 'b', 'c');
    holding(b, { t: 'odd' });
    await certifier.admin.verify();
    expect(statesOf(certifier)).toEqual({ a: 'serving', b: 'failed', c: 'serving' });
    expect(certifier.admin.events()).toMatchObject([
      { kind: 'replica-failed', replicas: ['b'], message: b.condemnation },
      { kind: 'verify', replicas: ['b'] },
    ]);
  });

  it.each([
    ['there is no majority', [{ t: 'one' }, { t: 'other' }, {}]],
    ['each is wrong in something', [{ x: 'odd' }, { y: 'odd' }, { z: 'odd' }]],
  ])('takes none out when %s', async (_when, digests) => {
    const certifier = await certifierOn();
    for (const [at, replica] of (await serving(certifier, 'a', 'b', 'c')).entries())
      holding(replica, { ...digests[at] } as Record<string, string>);
    expect((await certifier.admin.verify()).ok).toBe(false);
    expect(Object.values(statesOf(certifier))).toEqual(['serving', 'serving', 'serving']);
  });

  it('leaves the last replica that serves', async () => {
    const certifier = await certifierOn();
    const [a, b, c] = await serving(certifier, 'a', 'b', 'c');
    const drained = Promise.all([certifier.admin.drain('b'), certifier.admin.drain('c')]);
    for (const replica of [b, c]) replica.report();
    await drained;
    holding(a, { t: 'odd' });
    await certifier.admin.verify();
    expect(statesOf(certifier).a).toBe('serving');
  });
});

describe('a rebuild', () => {
  it('needs a donor that serves, and stops when that is condemned', async () => {
    const certifier = await certifierOn();
    const [a, b, c, d] = await serving(certifier, 'a', 'b', 'c', 'd');
    for (const replica of [b, c, d]) replica.report({ state: 'catching-up' });
    await expect(a.link.beginRebuild()).rejects.toThrow('none to copy');
    for (const replica of [b, c, d]) replica.report();
    const donor = await a.link.beginRebuild();
    holding({ b, c, d }[donor] as Replica, { t: 'odd' });
    await certifier.admin.verify();
    await expect(a.link.askDonor(donor, { kind: 'close', id: '1' })).rejects.toThrow('is failed');
  });

  it('is judged alone, and keeps serving with a definition that no copy gets right', async () => {
    const certifier = await certifierOn();
    const [a, , c] = await serving(certifier, 'a', 'b', 'c');
    holding(c, { 'view v': 'odd' });
    expect(await a.link.confirmRebuild()).toBe('identical');
    expect(await c.link.confirmRebuild()).toBe('differs');
    await certifier.admin.verify();
    expect(statesOf(certifier).c).toBe('serving');
    holding(c, { 'rows of t': 'odd' });
    expect(await c.link.confirmRebuild()).toBe('differs');
    expect(statesOf(certifier).c).toBe('failed');
  });
});

it('keeps the latest events over a restart', async () => {
  const path = logPath();
  const first = await certifierOn(path);
  for (let at = 0; at <= MAX_EVENTS; at += 1) first.admin.rebuildFailed('a', String(at));
  await first.stop();
  const messages = (await certifierOn(path)).admin.events().map(({ message }) => message);
  expect([messages.length, messages[0]]).toEqual([MAX_EVENTS, String(MAX_EVENTS)]);
});

it('drains or removes the last replica that serves only by force', async () => {
  const certifier = await certifierOn();
  const { admin } = certifier;
  const [a, b] = await serving(certifier, 'a', 'b');
  await Promise.all([admin.drain('b'), b.report()]);
  await expect(admin.drain('a')).rejects.toThrow(/last replica that serves.*--force/);
  await expect(admin.remove('a')).rejects.toThrow(/last replica that serves.*--force/);
  await Promise.all([admin.remove('a', true), a.report()]);
  expect(statesOf(certifier)).toEqual({ b: 'drained' });
  await expect(admin.remove('b', true)).rejects.toThrow('no other replica has the data');
});

it('holds replicas to the collation libraries in use, until the operator moves on', async () => {
  const certifier = await certifierOn();
  const join = (name: string, version: string, facts: Partial<CollationLibrary> = {}) =>
    Replica.join(certifier, name, {
      libraries: [{ library: 'libc', version, used: true, accepted: false, ...facts }],
    });
  await Replica.join(certifier, 'of-the-last-release');
  await join('a', '2.31', { used: false });
  await join('b', '2.36');
  await expect(join('c', '2.41', { used: false })).rejects.toThrow('--accept-collation 2.41');
  await join('c', '2.41', { accepted: true });
  await join('a', '2.41');
  await expect(join('b', '2.36')).rejects.toThrow('but the cluster with 2.41');
});
