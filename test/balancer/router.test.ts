import { describe, expect, it } from 'vitest';
import type { Replica } from '../../load-balancer/routing/replica.js';
import { Router, type Routing } from '../../load-balancer/routing/router.js';
import type { ReplicaView } from '../../shared/links/certifier-link.js';
import { stateWith } from './support/stage.js';

function cluster(routing: Routing, ...views: Partial<ReplicaView>[]) {
  const router = new Router(routing, () => undefined);
  const show = (...changes: Partial<ReplicaView>[]) => {
    const replicas = changes.map((view, at) => ({
      name: `r${at + 1}`,
      state: 'serving' as const,
      address: null,
      slow: false,
      ...view,
    }));
    router.update({ replicas });
  };
  show(...views);
  return { router, show, first: router.replicas[0] as Replica };
}

/** Clients that are always in a transaction, and start a new one on each tick. Returns how many moved. */
function work(router: Router, ticks: number): number {
  let moves = 0;
  for (let tick = 0; tick < ticks; tick += 1) {
    router.tick();
    for (const replica of router.replicas.filter(({ busy }) => busy > 0)) {
      replica.busy -= 1;
      const next = router.route(replica, stateWith()) ?? replica;
      next.busy += 1;
      if (next !== replica) moves += 1;
    }
  }
  return moves;
}

describe('least busy', () => {
  it('spreads new connections evenly, and gives a slow replica one only as a last resort', () => {
    const { router } = cluster('least-busy', {}, { slow: true }, {}, { state: 'catching-up' });
    for (let count = 0; count < 18; count += 1) (router.choose(new Set()) as Replica).connections += 1;
    expect(router.replicas.map(({ connections }) => connections)).toEqual([9, 0, 9, 0]);
    const quick = router.replicas.filter(({ view }) => !view.slow);
    expect(router.choose(new Set(quick))?.name).toBe('r2');
  });

  it('evens out a lasting imbalance, and then leaves connections alone', () => {
    const { router, first } = cluster('least-busy', {}, {}, {});
    first.busy = 8;
    work(router, 200);
    expect(router.replicas.map(({ busy }) => busy).sort()).toEqual([2, 3, 3]);
    expect(work(router, 200)).toBe(0);
  });

  it('moves a lone client only off a slow replica', () => {
    const { router, show, first } = cluster('least-busy', {}, {});
    first.busy = 1;
    expect(work(router, 200)).toBe(0);
    show({ slow: true }, {});
    expect(work(router, 200)).toBe(1);
  });
});

it('round robin gives a slow replica a quarter of the turns of another', () => {
  const { router, first } = cluster('round-robin', {}, { slow: true }, { state: 'draining' });
  const turns = Array.from({ length: 10 }, () => router.route(first, stateWith())?.name);
  expect(turns.filter((name) => name === 'r1')).toHaveLength(8);
  expect(turns.filter((name) => name === 'r2')).toHaveLength(2);
});

it('a connection that would lose something moves only when it must, and a bound one never', () => {
  const { router, show, first } = cluster('round-robin', {}, {});
  const states = [{ mobility: 'reluctant' }, { channels: ['news'] }, { mobility: 'bound' }] as const;
  const routes = () => states.map((state) => router.route(first, stateWith({}, state)));
  expect([...routes(), ...routes()]).toEqual(Array(6).fill(first));
  show({ state: 'draining' }, {});
  expect(routes()).toEqual([null, null, first]);
});

it('a lane has one home, and lanes are spread over the replicas', () => {
  const { router } = cluster('least-busy', {}, {}, {});
  const homes = (...lanes: string[]) =>
    router.replicas.map((from) => router.route(from, stateWith({ lanes })));
  expect(new Set([...homes('a', 'b'), ...homes('b', 'a')]).size).toBe(1);
  expect(new Set([...'abcdefghijklmnop'].flatMap((lane) => homes(lane))).size).toBe(3);
});

it('an offline replica keeps its sessions for ten seconds, or for as long as no other serves', () => {
  const { router, show, first } = cluster('least-busy', { state: 'offline' }, {});
  work(router, 99);
  expect(router.route(first, stateWith())).toBe(first);
  work(router, 1);
  expect(router.route(first, stateWith())).toBeNull();
  show({ state: 'offline' }, { state: 'offline' });
  expect(router.route(first, stateWith())).toBe(first);
});

it('sends home the connections that count on locks, holds them back while it drains, and lets them return', () => {
  const routed = (
    state: ReturnType<typeof stateWith>,
    homeState: ReplicaView['state'] = 'serving',
    from = 'r1',
  ) => {
    const { router, first } = cluster('home', {}, {});
    router.update({ replicas: [first.view, { ...first.view, name: 'r2', state: homeState }], home: 'r2' });
    return router.route(router.named(from) as Replica, state, first)?.name;
  };
  const locker = stateWith({ lanes: ['a'] }, { place: 'home', mobility: 'reluctant' });
  expect(routed(locker)).toBe('r2');
  expect(routed(locker, 'draining')).toBeUndefined();
  expect(routed(locker, 'serving', 'r2')).toBe('r2');
  expect(routed(stateWith({ replica: 'r1' }, { place: 'home' }))).toBe('r1');
  expect(routed(stateWith({}, { place: 'any' }))).toBe('r1');
  expect(routed(stateWith({}, { place: 'any' }), 'serving', 'r2')).toBe('r1');
  expect(routed(stateWith({}, { place: 'any', channels: ['news'] }), 'serving', 'r2')).toBe('r2');
});

it('a node keeps its first connections on its own replica, and none while that is slow', () => {
  const router = new Router('home', () => undefined, 'r2');
  const show = (slow: boolean) =>
    router.update({
      replicas: ['r1', 'r2'].map((name) => ({
        name,
        state: 'serving',
        address: null,
        slow: slow && name === 'r2',
      })),
    });
  const connect = () => {
    const replica = router.choose(new Set()) as Replica;
    replica.connections += 1;
    return replica.name;
  };
  show(true);
  expect(router.choose(new Set())?.name).toBe('r1');
  show(false);
  const chosen = Array.from({ length: 12 }, connect);
  expect(chosen.slice(0, 8)).toEqual(Array(8).fill('r2'));
  expect(chosen.slice(8).toSorted()).toEqual(['r1', 'r1', 'r2', 'r2']);
});
