import { describe, expect, it, onTestFinished } from 'vitest';
import { Core } from '../../certifier/core/core.js';
import type { CertificationRequest } from '../../shared/certification.js';
import { formatImage } from '../../shared/image.js';
import { FALSE, type Predicate, type Read, TRUE, wholeTable } from '../../shared/readset.js';
import { MAX_RECORDED_ROWS } from '../../shared/row-sizes.js';
import { type Column, EVERYTHING } from '../../shared/writeset.js';
import { Dice, impacts, World } from './model.js';
import {
  A,
  altering,
  B,
  changing,
  compare,
  ID,
  image,
  inserting,
  read,
  request,
  rows,
  writes,
} from './requests.js';

function newCore(maxBytes = 2 ** 30): Core {
  const core = new Core('sgsi', 0, maxBytes);
  onTestFinished(() => core.close());
  return core;
}

function verdictOn(core: Core, ...reads: Read[]): string {
  return core.certify(request(0, writes({}), { reads })).kind;
}

function times<T>(length: number, make: (index: number) => T): T[] {
  return Array.from({ length }, (_, index) => make(index));
}

describe('CertDB against a naive evaluator', () => {
  // The old snapshots of the larger world make CertDB use its indexes.
  it.each([
    { seed: 1, size: 6, maxAge: 3 },
    { seed: 2, size: 12, maxAge: 10 },
    { seed: 3, size: 300, maxAge: 150 },
  ])('agrees on every verdict, with seed $seed', ({ seed, size, maxAge }) => {
    const dice = new Dice(seed);
    const world = new World(dice, ['t', 'u'], size);
    const core = newCore();
    const counts = { commit: 0, conflict: 0, 'too-old': 0 };
    for (let step = 0; step < 2000; step += 1) {
      if (dice.below(100) === 0) core.collect(world.randomSnapshot(3 * maxAge));
      const snapshot = dice.below(3) === 0 ? world.version : world.randomSnapshot(maxAge);
      const changes = world.randomChanges(snapshot, 3);
      const reads = dice.some(2, () => world.randomRead());
      const winners = world.versionsAfter(snapshot).filter((at) => impacts(world.changes[at] ?? [], reads));
      const loses = winners.length > 0 || world.overwrites(changes, snapshot);
      const tooOld = snapshot < core.db.horizon;
      if (!tooOld) {
        const found = new Set(reads.flatMap((each) => core.db.readWinners(each, snapshot)));
        expect(found, `step ${step}`).toEqual(new Set(winners));
      }
      const verdict = core.certify(request(snapshot, changing(...changes), { reads }));
      expect(verdict.kind, `step ${step}`).toBe(tooOld ? 'too-old' : loses ? 'conflict' : 'commit');
      if (verdict.kind === 'conflict' && verdict.cause === 'read') expect(winners).toContain(verdict.winner);
      if (verdict.kind === 'commit') world.commit(changes);
      counts[verdict.kind] += 1;
    }
    expect(Math.min(counts.commit, counts.conflict)).toBeGreaterThan(200);
    core.collect(world.version);
    expect([core.bytes, core.db.usage(world.version)]).toEqual([0, []]);
  });
});

describe('precision', () => {
  it('conflicts when a row enters or leaves the predicate, or a read column changes inside it', () => {
    const core = newCore();
    core.record(changing(['t', [1, 5, 5], [1, 6, 5]]));
    expect(verdictOn(core, read('t', compare(ID, '=', 1), [B]))).toBe('commit');
    expect(verdictOn(core, read('t', compare(A, '>', 0), [B]))).toBe('commit');
    expect(verdictOn(core, read('t', compare(ID, '=', 1), [A]))).toBe('conflict');
    expect(verdictOn(core, read('t', compare(A, '=', 5), []))).toBe('conflict');
    expect(verdictOn(core, read('t', compare(A, '=', 6), []))).toBe('conflict');
  });

  it('tells apart integers that one double would hold', () => {
    const core = newCore();
    core.record(writes({ steps: [rows('t', { inserted: ['(9007199254740993,999999999999999,0)'] })] }));
    expect(verdictOn(core, read('t', compare(ID, '=', '9007199254740992')))).toBe('commit');
    expect(verdictOn(core, read('t', compare(ID, '=', '9007199254740993')))).toBe('conflict');
    expect(verdictOn(core, read('t', compare(A, '<', '1000000000000000')))).toBe('conflict');
  });

  it('keeps each of 1600 columns apart', () => {
    const core = newCore();
    const columns = times(1600, (index): Column => ({ name: `c${index}`, kind: 'int' }));
    const after = times(1600, (index) => (index === 1599 ? 1 : 0));
    core.record(
      writes({ steps: [rows('t', { columns, updated: [[image(times(1600, () => 0)), image(after)]] })] }),
    );
    const others = times(1599, (index) => index);
    expect(verdictOn(core, read('t', TRUE, others))).toBe('commit');
    expect(verdictOn(core, read('t', TRUE, [1599]))).toBe('conflict');
    expect(verdictOn(core, read('t', compare(1599, '=', 2)))).toBe('commit');
  });

  it('evaluates the largest predicates exactly', () => {
    const core = newCore();
    core.record(inserting(5000));
    const points = (from: number) => times(1000, (index) => compare(ID, '=', from + index));
    expect(verdictOn(core, read('t', { kind: 'or', terms: points(0) }))).toBe('commit');
    expect(verdictOn(core, read('t', { kind: 'or', terms: points(4001) }))).toBe('conflict');
    const values = times(1000, String);
    expect(verdictOn(core, read('t', { kind: 'in', column: ID, values, negated: false }))).toBe('commit');
  });
});

describe('widening', () => {
  const nested = (depth: number): Predicate =>
    depth === 0 ? compare(A, '=', 6) : { kind: 'and', terms: [nested(depth - 1)] };

  // Each is true of the new row alone, so widening must also stop trusting the list of columns.
  it.each<[string, Predicate]>([
    ['a value that is not printed as in an image', compare(A, '=', '6.0')],
    ['a value out of range', compare(A, '<', '9999999999999999999')],
    ['a column that does not exist', compare(9, '=', 6)],
    ['too long a list', { kind: 'in', column: A, values: times(40_000, (n) => `${n + 6}`), negated: false }],
    ['too many terms', { kind: 'or', terms: times(40_000, (n) => compare(A, '=', n + 6)) }],
    ['too deep a nesting', nested(400)],
  ])('takes a predicate with %s as the whole table', (_, where) => {
    const core = newCore();
    core.record(changing(['t', [1, 5, 5], [1, 6, 5]]));
    expect(verdictOn(core, read('t', where, []))).toBe('conflict');
  });

  it('sees changes to an opaque column, and its nulls', () => {
    const core = newCore();
    const columns: Column[] = [{ name: 'doc', kind: 'opaque' }];
    core.record(writes({ steps: [rows('t', { columns, updated: [['(x)', '(y)']] })] }));
    expect(verdictOn(core, read('t', TRUE, [0]))).toBe('conflict');
    expect(verdictOn(core, read('t', compare(0, '=', 'z'), []))).toBe('conflict');
    expect(verdictOn(core, read('t', { kind: 'null', column: 0, negated: false }))).toBe('commit');
  });

  it.each([
    ['an image that is not a number', rows('t', { inserted: ['(x,0,0)'] })],
    ['an image that is too short', rows('t', { updated: [['(1,0,0)', '(1)']] })],
    ['rows without columns', rows('t', { columns: [], inserted: ['()'] })],
    ['a cleared table', { kind: 'clear', table: 't' } as const],
    ['too many rows', rows('t', { inserted: times(MAX_RECORDED_ROWS + 1, (id) => image([id, 0, 0])) })],
  ])('takes %s as a change to the whole table, and to no other', (_, step) => {
    const core = newCore();
    core.record(writes({ steps: [step, rows('u', { inserted: ['(1,0,0)'] })] }));
    expect(verdictOn(core, read('t', compare(ID, '=', -1)))).toBe('conflict');
    expect(core.certify(request(0, inserting(-1)))).toMatchObject({ cause: 'key', winner: 1 });
    expect(verdictOn(core, read('t', FALSE), read('u', compare(ID, '=', 2)))).toBe('commit');
    expect(core.certify(request(0, writes({}), { depends: ['t'] })).kind).toBe('commit');
    expect(core.bytes).toBeLessThan(1000);
  });

  it.each(['sgsi', 'rssi'] as const)(
    'lets a request lose under %s rather than hold up all others',
    (mode) => {
      const core = new Core(mode, 0, 2 ** 30);
      onTestFinished(() => core.close());
      core.certify(
        request(0, writes({ steps: [rows('t', { inserted: times(20_000, (id) => image([id, 0, 0])) })] })),
      );
      const anyOf = (count: number) =>
        read('t', { kind: 'or', terms: times(count, (n) => compare(A, '=', n + 1)) });
      expect([verdictOn(core, anyOf(1000)), verdictOn(core, anyOf(10))]).toEqual(['conflict', 'commit']);
    },
  );

  it('judges a million checks one by one', () => {
    const core = newCore();
    const checks = [{ table: 't', keys: times(1_000_000, (id) => `id=${id}`) }];
    core.record(inserting(1_000_000));
    expect(core.certify(request(0, writes({}), { checks })).kind).toBe('commit');
    core.record(inserting(999_999));
    expect(core.certify(request(0, writes({}), { checks }))).toMatchObject({ key: 'id=999999', winner: 2 });
  });
});

describe('alterations', () => {
  const other = inserting(1, 'other');
  it.each<[string, CertificationRequest]>([
    ['a read', request(0, other, { reads: [read('t', FALSE)] })],
    [
      'a join',
      request(0, other, { readset: { reads: [], joins: [{ reads: [read('t', FALSE)], equalities: [] }] } }),
    ],
    ['a guard', request(0, other, { guards: [read('t', FALSE)] })],
    ['a check', request(0, other, { checks: [{ table: 't', keys: [] }] })],
    ['a dependency', request(0, other, { depends: ['t'] })],
    ['a row', request(0, writes({ steps: [rows('t', { inserted: ['(1,1,1)'] })] }))],
    ['a mark', request(0, inserting(1), { checks: [] })],
    ['a sequence', request(0, writes({ steps: [{ kind: 'sequence', name: 't', last: '1', reset: false }] }))],
    ['an alteration', request(0, altering('t'))],
  ])('defeat an older request that has %s of that name', (_, asked) => {
    const core = newCore();
    core.record(altering('t'));
    expect(core.certify(asked)).toMatchObject({ cause: 'schema', table: 't', winner: 1 });
    expect(core.certify({ ...asked, snapshot: 1 }).kind).toBe('commit');
  });

  it('spare other names, unless they alter everything', () => {
    const core = newCore();
    core.record(altering('t'));
    expect(core.certify(request(0, other)).kind).toBe('commit');
    expect(verdictOn(core, wholeTable(EVERYTHING))).toBe('conflict');
    core.record(altering(EVERYTHING));
    expect(core.certify(request(2, inserting(2, 'other')))).toMatchObject({ table: EVERYTHING, winner: 3 });
  });

  it('let a table come back with other columns', () => {
    const core = newCore();
    core.record(inserting(1));
    core.record(altering('t'));
    const columns: Column[] = [{ name: 'name', kind: 'text' }];
    core.record(writes({ steps: [rows('t', { columns, inserted: ['(10)'] })] }));
    const below = (name: string) => request(2, writes({}), { reads: [read('t', compare(0, '<', name))] });
    expect([core.certify(below('9')).kind, core.certify(below('1')).kind]).toEqual(['conflict', 'commit']);
  });
});

it('stays under its hard limit, and calls the snapshots that it dropped too old', () => {
  const core = newCore(100_000);
  for (let id = 0; id < 5000; id += 1) {
    core.record(inserting(id, `t${id % 7}`));
    expect(core.bytes).toBeLessThanOrEqual(100_000);
  }
  const { horizon } = core.db;
  expect(horizon).toBeLessThan(4900);
  expect(core.certify(request(horizon - 1, inserting(-1)))).toEqual({ kind: 'too-old', horizon });
  expect(core.certify(request(horizon, inserting(horizon, `t${horizon % 7}`))).kind).toBe('conflict');
});

describe('a condition on a field of JSON', () => {
  const columns: Column[] = [{ name: 'data', kind: 'opaque' }];
  const field = (value: string) =>
    read('t', { kind: 'derived', column: 0, by: { kind: 'field', path: ['a'] }, values: [value] }, [0]);
  const holding = (...documents: (string | null)[]) => {
    const core = newCore();
    const inserted = documents.map((document) => formatImage([document]));
    core.record(writes({ steps: [rows('t', { columns, inserted })] }));
    return core;
  };

  it.each([
    ['{"a": "x"}', 'X', 'conflict'],
    ['{"a": "x"}', 'y', 'commit'],
    ['{"a": "y", "\\u0061": "x"}', 'x', 'conflict'],
    ['{"a": 1.50}', '1.50', 'conflict'],
    ['{"a": 1.50}', '2', 'commit'],
    ['{"a": [1]}', '[1]', 'conflict'],
    ['{"b": "x"}', 'x', 'commit'],
    [' {"a": "x"}', 'x', 'conflict'],
    [null, 'x', 'commit'],
  ])('in %s, looked up by %s, is a %s', (document, value, verdict) => {
    expect(verdictOn(holding(document), field(value))).toBe(verdict);
  });

  it('loses when there is too much to examine', () => {
    const core = holding(...times(100, () => `{"a": "${'x'.repeat(8000)}"}`));
    expect(verdictOn(core, field('y'))).toBe('commit');
    expect(verdictOn(core, ...times(20, (at) => field(`y${at}`)))).toBe('conflict');
  });
});
