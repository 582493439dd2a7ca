import { expect, test } from 'vitest';
import { Homes } from '../../certifier/cluster/homes.js';
import type { ReplicaState } from '../../shared/links/certifier-link.js';

const homesFrom = (home: string | null) => new Homes({ home, homes: {}, databases: [] }, 0);

function homeAfter(home: Homes, nowMs: number, ...states: ReplicaState[]) {
  home.review(
    states.map((state, at) => ({ name: `r${at + 1}`, state, address: null, slow: false })),
    nowMs,
  );
  return home.view.home;
}

test('the home stays while it serves, and leaves a dead replica at once', () => {
  const home = homesFrom(null);
  expect(homeAfter(home, 0, 'catching-up', 'serving')).toBe('r2');
  expect(homeAfter(home, 1, 'serving', 'serving')).toBe('r2');
  expect(homeAfter(home, 2, 'offline', 'offline')).toBe('r2');
  expect(homeAfter(home, 3, 'serving', 'offline')).toBe('r1');
});

test('a draining home moves once it has drained, or has had its time', () => {
  for (const [nowMs, state] of [
    [20, 'drained'],
    [5010, 'draining'],
  ] as const) {
    const home = homesFrom('r1');
    expect(homeAfter(home, 0, 'serving', 'serving')).toBe('r1');
    expect(homeAfter(home, 10, 'draining', 'serving')).toBe('r1');
    expect(homeAfter(home, nowMs, state, 'serving')).toBe('r2');
  }
});

test('a new certifier gives the home a while to rejoin', () => {
  const home = homesFrom('r2');
  expect(homeAfter(home, 1999, 'serving', 'offline')).toBe('r2');
  expect(homeAfter(home, 2000, 'serving', 'offline')).toBe('r1');
});

test("databases get their homes where there are fewest, and a dead replica's are spread", () => {
  const homes = homesFrom('r1');
  homes.setDatabases(
    ['a', 'b', 'c', 'd'].map((name) => ({ id: name, name })),
    0,
  );
  const all = () => [homes.view.home, ...homes.view.databases.map(({ home }) => home)];
  homeAfter(homes, 0, 'serving', 'serving', 'serving');
  expect(all()).toEqual(['r1', 'r2', 'r3', 'r1', 'r2']);
  homeAfter(homes, 1, 'offline', 'serving', 'serving');
  expect(all()).toEqual(['r3', 'r2', 'r3', 'r2', 'r2']);
});
