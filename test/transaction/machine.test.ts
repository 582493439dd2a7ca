import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  type Event,
  isPerStatement,
  lossOf,
  type State,
  snapshotOf,
  step,
} from '../../replica-agent/transaction/machine.js';

const BLOCK: State = {
  explicit: true,
  isolation: 'serializable',
  raises: true,
  changedOver: false,
  readOnly: undefined,
  phase: { kind: 'pending' },
};
const loss = new Error('lost');
const commit = { abandon() {} };
const mark = (changes: number) => ({ changes, bytes: 0, writers: 0, executed: 0 });
const statement = (snapshot: number | null): Event => ({ kind: 'statement', snapshot });

function run(events: Event[], state = BLOCK) {
  const work = events.map((event) => {
    const [next, work] = step(state, event);
    state = next;
    return work;
  });
  return { state, work };
}

test('the backend is entered once, and the snapshot is that of the first statement to take one', () => {
  const { state, work } = run([
    statement(null),
    statement(5),
    statement(9),
    { kind: 'isolation', isolation: 'repeatable read' },
  ]);
  expect(work).toEqual([
    { kind: 'enter', begin: true, snapshot: false },
    { kind: 'enter', begin: false, snapshot: true },
    { kind: 'none' },
    { kind: 'refuse-isolation' },
  ]);
  expect(snapshotOf(state.phase)).toBe(5);
});

test('a changeover keeps the first snapshot, and restarts the backend only if that has begun', () => {
  const raised: State = { ...BLOCK, isolation: 'read committed' };
  const changeOver: Event = { kind: 'change-over' };
  const late = run([statement(5), changeOver, statement(9), changeOver], raised);
  expect(late.work.map(({ kind }) => kind)).toEqual(['enter', 'restart', 'none', 'none']);
  expect([snapshotOf(late.state.phase), isPerStatement(late.state)]).toEqual([5, true]);
  const early = run(
    [changeOver, statement(null), { kind: 'isolation', isolation: 'repeatable read' }],
    raised,
  );
  expect(early.work.map(({ kind }) => kind)).toEqual(['none', 'enter', 'switch-level']);
  expect(isPerStatement(early.state)).toBe(false);
});

test('an error frees the locks at once, unless a savepoint can undo it', () => {
  const error: Event = { kind: 'error', loss: null };
  expect(run([statement(1), error]).work[1]).toEqual({ kind: 'release' });
  expect(run([statement(1), error], { ...BLOCK, explicit: false }).work[1]).toEqual({ kind: 'end' });
  const { state, work } = run([
    statement(1),
    { kind: 'savepoint', name: 's', mark: mark(1) },
    { kind: 'savepoint', name: 's', mark: mark(2) },
    { kind: 'release-savepoint', name: 's' },
    error,
    { kind: 'rollback-to', name: 's' },
  ]);
  expect(work.slice(-2)).toEqual([{ kind: 'none' }, { kind: 'rewind', mark: mark(1) }]);
  expect(state.phase.kind).toBe('open');
});

test('a transaction that loses its locks while it commits is not doomed', () => {
  const { state, work } = run([statement(1), { kind: 'committing', commit }, { kind: 'lost', loss }]);
  expect(work[2]).toEqual({ kind: 'abandon', commit });
  expect(lossOf(state.phase)).toBeNull();
});

test('once it has lost, nothing lets it commit', () => {
  const event = fc.constantFrom<Event>(
    statement(2),
    { kind: 'begin' },
    { kind: 'leave-block' },
    { kind: 'savepoint', name: 's', mark: mark(0) },
    { kind: 'rollback-to', name: 's' },
    { kind: 'release-savepoint', name: 's' },
    { kind: 'error', loss: null },
    { kind: 'committing', commit },
  );
  const lost: Event[] = [
    statement(1),
    { kind: 'savepoint', name: 's', mark: mark(0) },
    { kind: 'lost', loss },
  ];
  fc.assert(
    fc.property(fc.array(event), (events) => {
      expect(run([...lost, ...events]).state.phase).toMatchObject({ kind: 'doomed', loss });
    }),
    { seed: 1 },
  );
});
