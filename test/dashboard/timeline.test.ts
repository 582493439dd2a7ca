import { expect, test } from 'vitest';
import type { ClusterStatus } from '../../certifier/admin.js';
import { MAX_POINTS, Timeline } from '../../certifier/dashboard/timeline.js';
import { predictScale } from '../../shared/scale-model.js';

const SIZE = { tuples: 0, bytes: 0 };

/** Two replicas, each of which has run 80 reads and 20 updates for each unit of `work`, at 1 ms apiece. */
function statusAfter(work: number): ClusterStatus {
  const totals = {
    readOnly: 80 * work,
    updates: 20 * work,
    localAborts: work,
    refreshes: 20 * work,
    executeMs: 100 * work,
    applyMs: 5 * work,
  };
  const replica = {
    state: 'serving',
    appliedVersion: 40 * work,
    durableVersion: 0,
    sessions: 1,
    totals,
  } as const;
  return {
    clusterId: 'c',
    mode: 'sgsi',
    epoch: 1,
    version: 40 * work,
    log: { firstVersion: 1, store: 'sqlite' },
    replicas: ['r1', 'r2'].map((name) => ({ name, ...replica })),
    totals: {
      commits: 40 * work,
      conflicts: 0,
      tooOld: 0,
      replays: 0,
      rescued: 0,
      aborts: 0,
      syncs: 0,
      certifyMs: work,
    },
    latency: { p50Ms: 1, p99Ms: 2 },
    lanes: [],
  };
}

function timelineOf(...samples: readonly (readonly [atMs: number, work: number])[]): Timeline {
  const timeline = new Timeline();
  for (const [atMs, work] of samples) timeline.record(atMs, statusAfter(work), SIZE);
  return timeline;
}

test('totals become rates, and a restart of the totals is no negative rate', () => {
  expect(timelineOf([1000, 5], [3000, 6], [4000, 0]).since(0)).toMatchObject([
    { atMs: 3000, commits: 20, reads: 80, losses: 1, p50Ms: 1 },
    { atMs: 4000, commits: 0, reads: 0, losses: 0, p50Ms: null },
  ]);
});

test('points stay bounded, and in order when the clock is set back', () => {
  const long = timelineOf(
    ...Array.from({ length: MAX_POINTS + 50 }, (_, second) => [second * 1000, second] as const),
  );
  expect(long.since(0)).toHaveLength(MAX_POINTS);
  expect(long.since((MAX_POINTS + 47) * 1000)).toHaveLength(2);
  const times = timelineOf([1000, 0], [2000, 0], [9000, 0], [3000, 0], [4000, 0]).since(0);
  expect(times.map(({ atMs }) => atMs)).toEqual([2000, 4000]);
});

test('the forecast rests on measured costs, and is absent without traffic', () => {
  expect(timelineOf([1000, 1], [2000, 1]).forecast()).toBeNull();
  expect(timelineOf([1000, 1], [2000, 2]).forecast()).toMatchObject({
    costs: { updateShare: 0.2, executeMs: 1, applyMs: 0.25 },
    now: { speedup: expect.closeTo(2 / 1.05) },
    withOneMore: { speedup: expect.closeTo(3 / 1.1), limit: 'replicas' },
  });
});

test('the model is capped by the shared components', () => {
  const costs = { updateShare: 0.5, executeMs: 1, applyMs: 0, certifyMs: 0, balanceMs: 0 };
  expect(predictScale(8, costs)).toEqual({ speedup: 8, limit: 'replicas' });
  expect(predictScale(8, { ...costs, certifyMs: 0.5 })).toEqual({ speedup: 4, limit: 'certifier' });
  expect(predictScale(8, { ...costs, certifyMs: 0.5, balanceMs: 0.5 })).toEqual({
    speedup: 2,
    limit: 'balancer',
  });
});
