import { expect, test } from 'vitest';
import { runUntilLevel } from '../../bench/measure/warm-up.js';

function warm(rates: number[], runSeconds: number, capSeconds: number): Promise<number[]> {
  return runUntilLevel(async () => rates.shift() ?? 0, runSeconds, capSeconds);
}

test('warming ends once two runs in a row agree', async () => {
  expect(await warm([100, 200, 205, 900], 1, 20)).toEqual([100, 200, 205]);
  expect(await warm([200, 100, 98, 900], 1, 20)).toEqual([200, 100, 98]);
});

test('a rate that never levels is warmed only up to the caps', async () => {
  expect(await warm([1, 2, 3, 4, 5], 1, 20)).toEqual([1, 2, 3, 4]);
  expect(await warm([1, 2, 3, 4, 5], 5, 12)).toEqual([1, 2]);
  expect(await warm([1, 2, 3, 4, 5], 5, 1)).toEqual([1]);
});
