import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CertDb } from '../../certifier/certdb/certdb.js';
import { RecentRows } from '../../replica-agent/apply/recent-rows.js';
import { arrayLiteral, keyReader } from '../../replica-agent/writeset/fields.js';
import { changesOf, netOf } from '../../replica-agent/writeset/net.js';
import { atOnce } from '../../replica-agent/writeset/pace.js';
import { formatImage, parseImage } from '../../shared/image.js';
import type { Predicate } from '../../shared/readset.js';
import { read, rows, writes } from '../certifier/requests.js';

const SEEDED = { seed: 14, numRuns: 500 };
const image = fc
  .tuple(fc.constantFrom('1', '2', '3', 'a,b', 'a,c', '"', null), fc.constantFrom('x', 'y'))
  .map(formatImage);

test('netting keeps the multiset, leaves nothing to cancel, and pairs only rows of one key', () => {
  const change = fc.record({ before: fc.option(image), after: fc.option(image) });
  const count = (changes: ReturnType<typeof changesOf>) => {
    const counts: Record<string, number> = {};
    for (const { before, after } of changes) {
      if (before) counts[before] = (counts[before] ?? 0) - 1;
      if (after) counts[after] = (counts[after] ?? 0) + 1;
    }
    return Object.fromEntries(Object.entries(counts).filter(([, copies]) => copies !== 0));
  };
  fc.assert(
    fc.property(fc.array(change, { maxLength: 24, size: 'max' }), (changes) => {
      const net = atOnce(netOf(changes, keyReader([0])));
      expect(count(changesOf(net))).toEqual(count(changes));
      const images = net.deleted.length + net.inserted.length + 2 * net.updated.length;
      expect(images).toBe(Object.values(count(changes)).reduce((sum, copies) => sum + Math.abs(copies), 0));
      for (const [before, after] of net.updated) expect(parseImage(after)[0]).toBe(parseImage(before)[0]);
    }),
    SEEDED,
  );
});

test('an array of images escapes each quote and backslash, in short ones and long ones', () => {
  const long = `("${'"'.repeat(2000)}")`;
  expect(arrayLiteral(['(1,"a\\\\""")', '()', long])).toBe(
    `{${['(1,"a\\\\""")', '()', long].map((each) => JSON.stringify(each))}}`,
  );
});

test('recent rows pass over no change that a query of CertDB finds, and over some that it does not', () => {
  const value = fc.constantFrom('-2', '0', '1', '7', '9007199254740992', '9007199254740993');
  const column = fc.nat(2);
  const { where } = fc.letrec<{ where: Predicate }>((tie) => ({
    where: fc.oneof(
      { maxDepth: 2 },
      fc.record({
        kind: fc.constant('compare'),
        column,
        op: fc.constantFrom('=', '<>', '<', '<=', '>', '>='),
        value,
      }),
      fc.record({
        kind: fc.constant('in'),
        column,
        values: fc.array(value, { maxLength: 2 }),
        negated: fc.boolean(),
      }),
      fc.record({ kind: fc.constant('null'), column, negated: fc.boolean() }),
      fc.record({ kind: fc.constantFrom('and', 'or'), terms: fc.array(tie('where'), { maxLength: 3 }) }),
    ),
  }));
  const row = fc.array(fc.option(value), { minLength: 3, maxLength: 3 }).map(formatImage);
  const [db, recent] = [new CertDb(0), new RecentRows(0)];
  let passed = 0;
  fc.assert(
    fc.property(where, row, row, (predicate, before, after) => {
      const writeset = writes({ steps: [rows('t', { updated: [[before, after]] })] });
      const version = db.record(writeset);
      recent.add({ version, id: '', writeset });
      if (recent.mayMeet(read('t', predicate), version - 1, version)) return;
      passed += 1;
      db.startRequest();
      expect(db.readWinners(read('t', predicate), version - 1)).toEqual([]);
    }),
    SEEDED,
  );
  db.close();
  expect(passed).toBeGreaterThan(30);
});
