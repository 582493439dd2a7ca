import { afterEach, expect, it, vi } from 'vitest';
import { LocalLanes, TURN_LEASE_MS } from '../../replica-agent/cluster/local-lanes.js';

afterEach(() => vi.useRealTimers());

function newLanes() {
  vi.useFakeTimers();
  const lanes = new LocalLanes();
  let started = '';
  return {
    /** A capital stands for one that asks for its grant. */
    enter(name: string, ...names: string[]) {
      const turn = lanes.enter(names, name === name.toLowerCase());
      void Promise.resolve(turn.wait).then(() => {
        started += name;
      });
      return turn;
    },
    startedAfter: (ms = 0) => vi.advanceTimersByTimeAsync(ms).then(() => started),
  };
}

it('runs an optimistic transaction alone in its lanes, and lets others ask for their grants together', async () => {
  const { enter, startedAfter } = newLanes();
  const [a, b, c] = [enter('a', 'x'), enter('B', 'x'), enter('C', 'x')];
  enter('d', 'x', 'y');
  enter('e', 'y');
  enter('f', 'z');
  expect(await startedAfter()).toBe('af');
  a.leave();
  b.leave();
  expect(await startedAfter()).toBe('afBC');
  c.leave();
  expect(await startedAfter()).toBe('afBCd');
});

it('passes over a waiter that has left, and a transaction whose lease has ended', async () => {
  const { enter, startedAfter } = newLanes();
  enter('a', 'x');
  const b = enter('b', 'x');
  enter('c', 'x');
  b.leave();
  expect(await startedAfter(TURN_LEASE_MS - 1)).toBe('a');
  expect(await startedAfter(1)).toBe('ac');
});
