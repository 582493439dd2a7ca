import { expect, test } from 'vitest';
import { Liveness, SILENCE_MS, TICK_MS } from '../../shared/channel/liveness.js';

function silentTicksSurvived(liveness: Liveness, bytesRead = 0): number {
  let ticks = 0;
  while (liveness.tick(bytesRead)) ticks += 1;
  return ticks;
}

test('a peer that says nothing is given up after the limit', () => {
  expect(silentTicksSurvived(new Liveness())).toBe(SILENCE_MS / TICK_MS - 1);
});

test('a message that trickles in keeps the peer alive', () => {
  const liveness = new Liveness();
  for (let bytes = 1; bytes < 1000; bytes += 1) expect(liveness.tick(bytes)).toBe(true);
});

test('a large writeset excuses a long silence, but not an endless one', () => {
  const liveness = new Liveness();
  liveness.excuse(256 * 2 ** 20);
  expect(Math.round((silentTicksSurvived(liveness) * TICK_MS) / 1000)).toBe(68);
});
