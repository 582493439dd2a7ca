import { describe, expect, it } from 'vitest';
import { RECLAIM_GRACE_MS } from '../../certifier/coordination/reclaim-grace.js';
import { certifierOn, isPending, logPath, manualClock, type Replica, serving } from './harness.js';

const FOREVER = Number.POSITIVE_INFINITY;

function session({ link }: Replica, holder: string) {
  const claim = (key: string, shared: boolean) => ({ holder, key, shared });
  const held = async (lock: Promise<number | null>) => (await lock) !== null;
  return {
    lock: (key: string, waitMs = FOREVER) => held(link.lock(claim(key, false), waitMs)),
    share: (key: string, waitMs = FOREVER) => held(link.lock(claim(key, true), waitMs)),
    reclaim: (key: string) => held(link.lock({ ...claim(key, false), reclaim: true }, 0)),
    unlock: (key: string, shared = false) => link.unlock(claim(key, shared)),
  };
}

async function threeSessions() {
  const [r1, r2] = await serving(await certifierOn(), 'r1', 'r2');
  // Holders on different replicas differ, even under one name.
  return { r1, a: session(r1, '1'), b: session(r2, '1'), c: session(r2, '2') };
}

describe('advisory locks', () => {
  it('are shared or exclusive, in order of arrival', async () => {
    const { a, b, c } = await threeSessions();
    expect([await a.share('k'), await b.share('k'), await c.lock('k', 0)]).toEqual([true, true, false]);
    b.unlock('k', true);
    const [writer, lateReader] = [c.lock('k'), b.share('k')];
    expect([await isPending(writer), await isPending(lateReader)]).toEqual([true, true]);
    expect(await a.lock('k')).toBe(true);
    a.unlock('k');
    a.unlock('k', true);
    expect([await writer, await isPending(lateReader)]).toEqual([true, true]);
    c.unlock('k');
    expect(await lateReader).toBe(true);
  });

  it('time out, can be given up, and are freed with the link', async () => {
    const pass = manualClock();
    const { r1, a, b, c } = await threeSessions();
    await a.lock('k');
    const [brief, cancelled] = [b.lock('k', 500), c.lock('k')];
    await pass(600);
    c.unlock('k');
    expect([await brief, await cancelled]).toEqual([false, false]);
    const patient = b.lock('k');
    r1.link.leave();
    expect(await patient).toBe(true);
  });

  it('refuse the one that closes a cycle', async () => {
    const { a, b, c } = await threeSessions();
    await Promise.all([a.lock('x'), b.lock('y'), c.lock('z')]);
    const [first, second] = [a.lock('y'), b.lock('z')];
    await expect(c.lock('x')).rejects.toMatchObject({ code: '40P01' });
    c.unlock('z');
    await second;
    b.unlock('y');
    expect(await first).toBe(true);
  });

  it('change the order of a queue rather than refuse anybody', async () => {
    const { a, b, c } = await threeSessions();
    await Promise.all([a.share('x'), c.lock('y')]);
    const waiting = [b.lock('x'), a.lock('y')];
    expect(await c.share('x')).toBe(true);
    c.unlock('y');
    c.unlock('x', true);
    a.unlock('x', true);
    expect(await Promise.all(waiting)).toEqual([true, true]);
  });

  it.each([
    { returns: true, waitMs: 1100 },
    { returns: false, waitMs: RECLAIM_GRACE_MS },
  ])('wait after a restart for their holder, who returns: $returns', async ({ returns, waitMs }) => {
    const path = logPath();
    const first = await certifierOn(path);
    await serving(first, 'r1', 'r2');
    await first.stop();
    const pass = manualClock();
    const certifier = await certifierOn(path);
    const [r2] = await serving(certifier, 'r2');
    const [taken, free] = [session(r2, 'b').lock('k', 0), session(r2, 'c').lock('other', 0)];
    await pass(1000);
    expect([await isPending(taken), await isPending(free)]).toEqual([true, true]);
    if (returns) expect(await session((await serving(certifier, 'r1'))[0], 'a').reclaim('k')).toBe(true);
    await pass(waitMs);
    expect([await taken, await free]).toEqual([!returns, true]);
    expect(await session(r2, 'late').reclaim('k')).toBe(false);
  });
});
