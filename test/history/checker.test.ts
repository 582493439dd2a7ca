import { describe, expect, test } from 'vitest';
import { checkHistory } from './checker.js';
import type { Fate, Operation, Transaction } from './history.js';
import { Random } from './random.js';

const [x, y] = [0, 1];
const append = (key: number, value: number): Operation => ({ kind: 'append', key, value });
const read = (key: number, ...values: number[]): Operation => ({ kind: 'read', key, values });

/** Overlaps with every other transaction that is made this way. */
function concurrent(...operations: Operation[]): Transaction {
  return { fate: 'committed', began: 0, ended: 100, operations };
}

const during = (began: number, ended: number, ...operations: Operation[]) => ({
  ...concurrent(...operations),
  began,
  ended,
});
const told = (fate: Fate, transaction: Transaction): Transaction => ({ ...transaction, fate });

function kinds(transactions: Transaction[], lists: number[][], realTime = true): string[] {
  return checkHistory({ transactions, final: new Map(lists.entries()) }, { realTime }).map(
    ({ kind }) => kind,
  );
}

describe('finds', () => {
  test.each<[string, string, Transaction[], number[][]]>([
    [
      'write skew',
      'cycle',
      [concurrent(read(x), append(y, 1)), concurrent(read(y), append(x, 2))],
      [[2], [1]],
    ],
    [
      'a lost update',
      'cycle',
      [concurrent(read(x), append(x, 1)), concurrent(read(x), append(x, 2))],
      [[1, 2]],
    ],
    [
      'writes in two orders',
      'cycle',
      [concurrent(append(x, 1), append(y, 2)), concurrent(append(x, 3), append(y, 4))],
      [
        [1, 3],
        [4, 2],
      ],
    ],
    [
      'half a transaction read',
      'cycle',
      [concurrent(append(x, 1), append(y, 2)), concurrent(read(x, 1), read(y))],
      [[1], [2]],
    ],
    [
      'an intermediate read',
      'cycle',
      [concurrent(append(x, 1), append(x, 2)), concurrent(read(x, 1))],
      [[1, 2]],
    ],
    [
      'the read-only anomaly',
      'cycle',
      [concurrent(read(y), append(x, 1)), concurrent(append(y, 2)), concurrent(read(x), read(y, 2))],
      [[1], [2]],
    ],
    ['a lost append', 'lost', [concurrent(append(x, 1))], [[]]],
    [
      'half of a commit in doubt',
      'lost',
      [told('unknown', concurrent(append(x, 1), append(y, 2)))],
      [[1], []],
    ],
    ['a doubled append', 'doubled', [concurrent(append(x, 1))], [[1, 1]]],
    ['an aborted append', 'aborted', [told('aborted', concurrent(append(x, 1)))], [[1]]],
    ['a value from nowhere', 'unwritten', [], [[9]]],
    ['a dirty read', 'diverged', [told('aborted', concurrent(append(x, 1))), concurrent(read(x, 1))], [[]]],
    ['a missed write of its own', 'own-write', [concurrent(append(x, 1), read(x))], [[1]]],
  ])('%s', (_name, kind, transactions, lists) => {
    expect(kinds(transactions, lists, false)).toEqual([kind]);
  });

  test('a stale read, but only when real time counts', () => {
    const stale = [during(1, 2, append(x, 1)), during(3, 4, read(y)), during(5, 6, read(x))];
    expect(kinds(stale, [[1]])).toEqual(['cycle']);
    expect(kinds(stale, [[1]], false)).toEqual([]);
  });
});

describe('accepts', () => {
  test('a commit in doubt that took effect late, or never', () => {
    const doubtful = [told('unknown', during(1, 2, append(x, 1))), during(3, 4, read(x))];
    expect(kinds(doubtful, [[1]])).toEqual([]);
    expect(kinds(doubtful, [[]])).toEqual([]);
  });

  test('a long serial history whose transactions overlap', () => {
    const random = new Random('serial');
    const lists: number[][] = Array.from({ length: 200 }, () => []);
    let value = 0;
    const step = (): Operation => {
      const key = random.below(lists.length);
      if (random.below(2) === 0) return read(key, ...(lists[key] ?? []));
      value += 1;
      lists[key]?.push(value);
      return append(key, value);
    };
    const transactions = Array.from({ length: 5000 }, (_, at) =>
      during(at - random.below(9), at + random.below(9), step(), step(), step()),
    );
    expect(kinds(random.shuffled(transactions), lists)).toEqual([]);
  });
});
