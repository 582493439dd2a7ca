import { expect, test } from 'vitest';
import { Home } from '../../certifier/cluster/home.js';
import type { ReplicaState } from '../../shared/links/certifier-link.js';

function homeAfter(home: Home, nowMs: number, ...states: ReplicaState[]) {
  home.review(
    states.map((state, at) => ({ name: `r${at + 1}`, state, address: null, slow: false })),
    nowMs,
  );
  return home.name;
}

test('the home stays while it serves, and leaves a dead replica at once', () => {
  const home = new Home(null, 0);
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
    const home = new Home('r1', 0);
    expect(homeAfter(home, 0, 'serving', 'serving')).toBe('r1');
    expect(homeAfter(home, 10, 'draining', 'serving')).toBe('r1');
    expect(homeAfter(home, nowMs, state, 'serving')).toBe('r2');
  }
});

test('a new certifier gives the home a while to rejoin', () => {
  const home = new Home('r2', 0);
  expect(homeAfter(home, 1999, 'serving', 'offline')).toBe('r2');
  expect(homeAfter(home, 2000, 'serving', 'offline')).toBe('r1');
});
