import { describe, expect, it } from 'vitest';
import { MAX_BEHIND_HOLDER_MS, MAX_PARKED_MS } from '../../certifier/commit/parking.js';
import { FENCE_LEASE_MS, LANE_LEASE_MS, Lanes, MAX_STALL_MS } from '../../certifier/coordination/lanes.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import { EVERYTHING } from '../../shared/writeset.js';
import { certifierOn, faultyDisk, isPending, logPath, manualClock, serving } from './harness.js';
import { Dice } from './model.js';
import { altering, inserting, request } from './requests.js';

const lanes = (holder: string, ...names: string[]) => ({ holder, lanes: names, fences: [] });
const fences = (holder: string, ...tables: string[]) => ({ holder, lanes: [], fences: tables });

function newLanes() {
  const clock = { ms: 0 };
  const table = new Lanes({ nowMs: () => clock.ms, fenceLifted: () => {}, laneFreed: () => {} });
  const answered: string[] = [];
  return {
    table,
    answered,
    ask: (holder: string, ...names: string[]) =>
      table.acquire(lanes(holder, ...names), table, () => answered.push(holder)),
    pass(ms: number) {
      clock.ms += ms;
      table.expire();
    },
  };
}

describe('lanes', () => {
  it('are granted all at once, in order of arrival', () => {
    const { table, ask, answered } = newLanes();
    ask('a', 'x');
    ask('b', 'y', 'x');
    ask('c', 'y');
    ask('d', 'z');
    expect(answered).toEqual(['a', 'd']);
    table.release('a');
    expect(answered).toEqual(['a', 'd', 'b']);
    expect(table.status()[0]).toEqual({ name: 'y', held: true, waiting: 1, grants: 1 });
    table.release('b');
    expect(answered).toEqual(['a', 'd', 'b', 'c']);
  });

  it('let a holder add to its lanes, and give up at once where that would deadlock', () => {
    const { table, ask, answered } = newLanes();
    ask('a', 'x');
    ask('b', 'y');
    ask('c', 'x', 'y');
    ask('a', 'y');
    ask('b', 'x');
    expect(answered).toEqual(['a', 'b', 'b']);
    table.release('b');
    expect(answered).toEqual(['a', 'b', 'b', 'a']);
  });

  it('pass on when a lease ends, and keep waiters for as long as the queue moves', () => {
    const { ask, answered, pass } = newLanes();
    for (const holder of 'abcd') ask(holder, 'x');
    for (const expected of ['ab', 'abc', 'abcd']) {
      pass(LANE_LEASE_MS);
      expect(answered.join('')).toBe(expected);
    }
  });

  it('let a waiter go without the lane when its holder only renews', () => {
    const { table, ask, answered, pass } = newLanes();
    ask('a', 'x');
    ask('b', 'x');
    pass(LANE_LEASE_MS - 1);
    ask('a', 'x');
    pass(MAX_STALL_MS - LANE_LEASE_MS + 1);
    expect([answered, table.status()]).toEqual([
      ['a', 'a', 'b'],
      [{ name: 'x', held: true, waiting: 0, grants: 1 }],
    ]);
  });

  it.each([1, 2, 3])('exclude and never deadlock under random claims, with seed %i', (seed) => {
    const dice = new Dice(seed, 10_000);
    const { table } = newLanes();
    const claims = new Map<string, { first: string[]; waiting: boolean; granted: boolean }>();
    const runnable = () => [...claims].filter(([, claim]) => !claim.waiting).map(([holder]) => holder);
    const names = () => dice.some(3, () => dice.pick([...'vwxyz']));
    for (let step = 0; step < 1500 || claims.size > 0; step += 1) {
      const holder = step < 1500 && claims.size < 6 ? `h${step}` : dice.pick(runnable());
      const claim = claims.get(holder) ?? { first: names(), waiting: true, granted: false };
      if (claim.granted && dice.below(3) > 0) {
        claims.delete(holder);
        table.release(holder);
      } else {
        claims.set(holder, Object.assign(claim, { waiting: true }));
        const wanted = claim.granted ? names() : claim.first;
        table.acquire(lanes(holder, ...wanted), table, () =>
          Object.assign(claim, { waiting: false, granted: true }),
        );
      }
      const held = [...claims.values()].flatMap(({ granted, first }) => (granted ? [...new Set(first)] : []));
      expect(new Set(held).size).toBe(held.length);
      expect(claims.size === 0 || runnable().length > 0, `deadlock at step ${step}`).toBe(true);
    }
    expect(table.status().filter(({ held, waiting }) => held || waiting > 0)).toEqual([]);
  });

  it('pass on at the verdict, before its sync, and when a link is lost', async () => {
    const disk = faultyDisk(await openSqliteLog(logPath()));
    const [r1, r2] = await serving(await certifierOn(disk.store), 'r1', 'r2');
    await r1.link.acquireLanes(lanes('a', 'x'));
    const second = r2.link.acquireLanes(lanes('b', 'x'));
    const third = r1.link.acquireLanes(lanes('c', 'x'));
    const sync = disk.hold();
    const verdict = r1.link.certify(request(2, inserting(1), { holder: 'a' }));
    expect([await second, await isPending(verdict), await isPending(third)]).toEqual([3, true, true]);
    r2.link.leave();
    expect(await third).toBe(3);
    sync.release();
  });
});

describe('a request that ran without its grant', () => {
  it('is judged after the holder of its lane, and before those who wait for the lane', async () => {
    const [r1, r2] = await serving(await certifierOn(), 'r1', 'r2');
    await r1.link.acquireLanes(lanes('holder', 'x'));
    const next = r1.link.acquireLanes(lanes('next', 'x'));
    const early = r2.link.certify(request(2, inserting(1), { lanes: ['w', 'x'] }));
    expect(await r2.link.certify(request(2, inserting(2), { lanes: ['w'] }))).toMatchObject({ version: 3 });
    expect(await isPending(early)).toBe(true);
    const own = await r1.link.certify(request(2, inserting(3), { holder: 'holder' }));
    expect([own, await early, await next]).toMatchObject([{ version: 4 }, { version: 5 }, 5]);
  });

  it('is refused rather than judged while the holder stays, and at once if it holds a fence', async () => {
    const pass = manualClock();
    const [r1] = await serving(await certifierOn(), 'r1');
    await r1.link.acquireLanes(lanes('holder', 'x'));
    await r1.link.acquireLanes(fences('migration', 'u'));
    const fencing = request(1, inserting(1), { lanes: ['x'], holder: 'migration' });
    expect(await r1.link.certify(fencing)).toEqual({ kind: 'barred' });
    const early = r1.link.certify(request(1, inserting(2), { lanes: ['x'] }));
    await pass(MAX_BEHIND_HOLDER_MS - 200);
    expect(await isPending(early)).toBe(true);
    await pass(200);
    expect(await early).toEqual({ kind: 'barred' });
  });
});

describe('fences', () => {
  it('hold back writers of the table until the holder is judged, and before the next holder', async () => {
    const [r1, r2] = await serving(await certifierOn(), 'r1', 'r2');
    await r1.link.acquireLanes(fences('migration', 't'));
    const writer = r2.link.certify(request(2, inserting(1)));
    const next = r2.link.acquireLanes(fences('next', 't'));
    expect(await r2.link.certify(request(2, inserting(1, 'u')))).toEqual({ kind: 'commit', version: 3 });
    expect(await isPending(writer)).toBe(true);
    const own = await r1.link.certify(request(2, inserting(2), { holder: 'migration' }));
    expect([own, await writer, await next]).toMatchObject([{ version: 4 }, { version: 5 }, 5]);
  });

  it('never hold back the holder of another fence', async () => {
    const [r1] = await serving(await certifierOn(), 'r1');
    await r1.link.acquireLanes(fences('a', EVERYTHING));
    await r1.link.acquireLanes(fences('b', 'u'));
    const other = r1.link.certify(request(1, inserting(1, 'v')));
    expect(await r1.link.certify(request(1, altering('t'), { holder: 'b' }))).toMatchObject({ version: 2 });
    r1.link.releaseLanes('a');
    expect(await other).toMatchObject({ version: 3 });
  });

  it('let a waiting request be barred, or judged in the end', async () => {
    const pass = manualClock();
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1');
    await r1.link.acquireLanes(fences('migration', 't'));
    const asked = request(1, inserting(1));
    const [barred, patient] = [r1.link.certify(asked), r1.link.certify(request(1, inserting(2)))];
    expect([await certifier.link.outcome(asked.id), await barred]).toEqual([
      { kind: 'aborted' },
      { kind: 'barred' },
    ]);
    await pass(MAX_PARKED_MS - 200);
    expect(certifier.admin.status().totals.commits).toBe(0);
    await pass(200);
    expect([await patient, certifier.admin.status().lanes]).toMatchObject([{ version: 2 }, [{ held: true }]]);
    await pass(FENCE_LEASE_MS);
    expect(certifier.admin.status().lanes).toEqual([]);
  });

  it('refuse those who wait when the certifier stops', async () => {
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1');
    await r1.link.acquireLanes(fences('migration', 't'));
    const waiting = [r1.link.certify(request(1, inserting(1))), r1.link.acquireLanes(fences('next', 't'))];
    const refused = waiting.map((call) => expect(call).rejects.toMatchObject({ code: '57P03' }));
    await Promise.all([certifier.stop(), ...refused]);
  });
});
