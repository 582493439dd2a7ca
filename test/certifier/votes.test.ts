import { describe, expect, it } from 'vitest';
import type { Certifier } from '../../certifier/certifier.js';
import { MAX_VOTE_MS } from '../../certifier/cluster/votes.js';
import { certifierOn, isPending, logPath, manualClock, Replica, serving, statesOf } from './harness.js';
import { inserting, request } from './requests.js';

/** Commits through `origin`, which applies its own entry. */
async function commit(certifier: Certifier, origin: Replica): Promise<number> {
  const { version } = certifier.admin.status();
  await origin.link.certify(request(version, inserting(version)));
  origin.report({ applied: version + 1 });
  return version + 1;
}

function dispute(replica: Replica, version: number, found = 'right') {
  return replica.link.dispute({ version, table: 'public.t', key: '(id)=(7)', found });
}

async function rejoin(certifier: Certifier, name: string, applied: number, fresh = false): Promise<Replica> {
  const replica = await Replica.join(certifier, name, {
    clusterId: certifier.admin.status().clusterId,
    fresh,
  });
  await replica.link.follow(applied);
  replica.report({ applied });
  return replica;
}

describe('votes on an old image', () => {
  it('dismisses the odd replica once the result cannot change', async () => {
    const certifier = await certifierOn();
    const [a, b, c] = await serving(certifier, 'a', 'b', 'c');
    const version = await commit(certifier, a);
    const ruling = dispute(b, version);
    expect(await isPending(ruling)).toBe(true);
    c.report({ applied: version });
    expect(await ruling).toBe('dismissed');
    expect(statesOf(certifier)).toMatchObject({ a: 'serving', c: 'serving' });
    expect(certifier.admin.events()[0]?.message).toContain('(id)=(7) of public.t');
  });

  it('takes no side against the log without a majority, or when time is up', async () => {
    const advance = manualClock();
    const certifier = await certifierOn();
    const [a, b, c] = await serving(certifier, 'a', 'b', 'c');
    const [first, second] = [await commit(certifier, a), await commit(certifier, a)];
    expect(await Promise.all([dispute(b, first), dispute(c, first, 'other')])).toEqual([
      'dismissed',
      'dismissed',
    ]);
    const ruling = dispute(b, second);
    await advance(MAX_VOTE_MS + 100);
    expect(await ruling).toBe('dismissed');
  });

  it('condemns an outvoted origin through restarts, until it is a fresh copy', async () => {
    const path = logPath();
    const certifier = await certifierOn(path);
    const [a, b, c] = await serving(certifier, 'a', 'b', 'c');
    const [first, second] = [await commit(certifier, a), await commit(certifier, a)];
    for (const version of [first, second]) {
      expect(await Promise.all([dispute(b, version), dispute(c, version)])).toEqual(['upheld', 'upheld']);
      expect(statesOf(certifier)).toEqual({ a: 'failed', b: 'serving', c: 'serving' });
    }
    expect(a.condemnation).toContain('(id)=(7) of public.t');
    await certifier.stop();

    const next = await certifierOn(path);
    expect((await rejoin(next, 'a', second)).condemnation).toBe(a.condemnation);
    expect(await dispute(await rejoin(next, 'b', first - 1), first)).toBe('upheld');
    expect(statesOf(next)).toMatchObject({ a: 'failed', b: 'serving' });
    expect((await rejoin(next, 'a', second, true)).condemnation).toBeNull();
    expect(statesOf(next)).toMatchObject({ a: 'serving' });
  });

  it('judges those that were away by what they make of the entry', async () => {
    const advance = manualClock();
    const certifier = await certifierOn();
    const [a, b, c, d] = await serving(certifier, 'a', 'b', 'c', 'd');
    const version = await commit(certifier, a);
    for (const replica of [a, d]) replica.link.leave();
    await advance(MAX_VOTE_MS);
    expect(await Promise.all([dispute(b, version), dispute(c, version)])).toEqual(['upheld', 'upheld']);
    const back = await rejoin(certifier, 'd', version - 1);
    expect(await dispute(back, version)).toBe('upheld');
    back.report({ applied: version });
    await rejoin(certifier, 'a', version);
    expect(statesOf(certifier)).toMatchObject({ a: 'failed', d: 'serving' });
  });
});
