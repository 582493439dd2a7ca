import { expect, test } from 'vitest';
import { type Draw, repeats } from './oracle.js';

const DRAW: Draw = { sequence: 's', era: 0, value: 7n, committed: true, calm: 0, origin: 'r1' };

test.each<[string, Partial<Draw>, Partial<Draw>]>([
  ['two commits', {}, {}],
  ['two commits with a crash between them', {}, { calm: 1 }],
  ['two commits during a crash', { calm: undefined }, { calm: undefined }],
  ['a rollback and a commit', { committed: false }, {}],
  ['two rollbacks', { committed: false }, { committed: false }],
])('one value is reported in %s', (_, first, second) => {
  expect(repeats([first, second].map((draw) => ({ ...DRAW, ...draw })))).toHaveLength(1);
});

test.each<[string, Partial<Draw>, Partial<Draw>]>([
  ['two sequences', {}, { sequence: 't' }],
  ['two eras', {}, { era: 1 }],
  ['a rollback, and a commit after a crash', { committed: false }, { calm: 1 }],
  ['a rollback and a commit during a crash', { committed: false, calm: undefined }, { calm: undefined }],
])('one value is allowed in %s', (_, first, second) => {
  expect(repeats([first, second].map((draw) => ({ ...DRAW, ...draw })))).toEqual([]);
});
