import { expect, test } from 'vitest';
import { amend } from '../../replica-agent/apply/mismatch.js';

const NOTHING = { kind: 'rows', table: 't', columns: [], deleted: [], updated: [], inserted: [] } as const;
const KEYED = { key: [{ name: 'id', at: 0 }], comparable: (image: string) => image };
const KEYLESS = { ...KEYED, key: null };

test.each([
  [
    'an update keeps the columns that it did not change',
    KEYED,
    { updated: [['(1,bad,0)', '(1,bad,1)']] },
    ['(1,good,0)'],
    { updated: [['(1,good,0)', '(1,good,1)']] },
  ],
  [
    'a value that may come from the damaged one is not taken',
    KEYED,
    { updated: [['(1,999,0)', '(1,1000,1)']] },
    ['(1,10,0)'],
    { updated: [['(1,10,0)', '(1,10,1)']] },
  ],
  [
    'an update of the key keeps them too',
    KEYED,
    { deleted: ['(1,bad,0)'], inserted: ['(7,new,9)', '(2,bad,0)'] },
    ['(1,good,0)'],
    { deleted: ['(1,good,0)'], inserted: ['(7,new,9)', '(2,good,0)'] },
  ],
  [
    'an update of a row that only the origin had is dropped',
    KEYED,
    { updated: [['(1,a,0)', '(1,a,1)']] },
    [],
    {},
  ],
  [
    'an insert replaces the row that the origin had lost',
    KEYED,
    { inserted: ['(1,new,0)'] },
    ['(1,old,0)'],
    { deleted: ['(1,old,0)'], inserted: ['(1,new,0)'] },
  ],
  [
    'without a key only the rows that are there are replaced',
    KEYLESS,
    { deleted: ['(1,bad,0)', '(2,b,0)'], inserted: ['(1,bad,1)', '(2,b,1)'] },
    ['(2,b,0)'],
    { deleted: ['(2,b,0)'], inserted: ['(2,b,1)'] },
  ],
])('%s', (_, target, logged, held, expected) => {
  const { changes, differences } = amend({ ...NOTHING, ...logged }, target, held);
  expect(changes).toEqual({ ...NOTHING, ...expected });
  expect(differences).toHaveLength(1);
});

test('rows that are as the log says make no difference', () => {
  const step = { ...NOTHING, deleted: ['(1,a,0)'], updated: [['(2,b,0)', '(2,b,1)']], inserted: ['(1,c,0)'] };
  expect(amend(step, KEYED, ['(1,a,0)', '(2,b,0)'])).toEqual({ changes: step, differences: [], lost: 0 });
});

test.each([
  ['a sound column', KEYED, { updated: [['(1,bad,0)', '(1,bad,1)']] }, ['(1,good,0)'], 0],
  ['the damaged column', KEYED, { updated: [['(1,bad,0)', '(1,new,0)']] }, ['(1,good,0)'], 1],
  ['a row that is not here', KEYED, { updated: [['(1,a,0)', '(1,a,1)']] }, [], 1],
  ['nothing, by deleting a row that is not here', KEYED, { deleted: ['(1,a,0)'] }, [], 0],
  ['a row without a key', KEYLESS, { deleted: ['(1,bad,0)'], inserted: ['(1,bad,1)'] }, [], 1],
  ['a row without a key, by deleting it', KEYLESS, { deleted: ['(1,bad,0)'] }, [], 1],
])('losses are counted of a change to %s', (_, target, logged, held, lost) => {
  expect(amend({ ...NOTHING, ...logged }, target, held).lost).toBe(lost);
});

test.each([
  [
    'point to two rows',
    [],
    [
      { places: [0], rows: ['(1,good,0)'] },
      { places: [1], rows: ['(2,bad,0)'] },
    ],
  ],
  ['point to a row that the log replaces too', ['(1,good,0)'], [{ places: [0], rows: ['(1,good,0)'] }]],
])('no row is taken for the damaged one if its unique values %s', (_, held, namesakes) => {
  const step = { ...NOTHING, deleted: ['(1,bad,0)', ...held], inserted: ['(1,bad,1)'] };
  expect(amend(step, KEYLESS, held, namesakes)).toMatchObject({
    changes: { deleted: held, inserted: [] },
    lost: 1,
  });
});
