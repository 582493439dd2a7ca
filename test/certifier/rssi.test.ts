import { describe, expect, it, onTestFinished } from 'vitest';
import { Core } from '../../certifier/core/core.js';
import { MAX_REMEMBERED_READERS } from '../../certifier/core/rssi.js';
import type { CertificationMode } from '../../shared/certification.js';
import type { Read } from '../../shared/readset.js';
import { certifierOn, logPath } from './harness.js';
import { Dice, impacts, World } from './model.js';
import {
  altering,
  type Change,
  changing,
  compare,
  ID,
  inserting,
  read,
  request,
  writes,
} from './requests.js';

interface Transaction {
  readonly snapshot: number;
  /** Null for one that wrote nothing. */
  readonly version: number | null;
  readonly reads: readonly Read[];
  readonly changes: readonly Change[];
}

function newCore(mode: CertificationMode = 'rssi'): Core {
  const core = new Core(mode, 0, 2 ** 30);
  onTestFinished(() => core.close());
  return core;
}

const row = (id: number) => read('t', compare(ID, '=', id));
const sees = (reader: Transaction, writer: Transaction) => (writer.version ?? Infinity) <= reader.snapshot;
const misses = (reader: Transaction, writer: Transaction) =>
  reader !== writer && !sees(reader, writer) && impacts(writer.changes, reader.reads);

function precedes(first: Transaction, second: Transaction): boolean {
  const sameRow = ([table, before, after]: Change) =>
    second.changes.some(
      (other) => other[0] === table && (other[1] ?? other[2])?.[ID] === (before ?? after)?.[ID],
    );
  const builtOn =
    sees(second, first) && (impacts(first.changes, second.reads) || first.changes.some(sameRow));
  return builtOn || misses(first, second);
}

/** Removes transactions that nothing precedes until none is left, or only cycles. */
function isSerializable(history: readonly Transaction[]): boolean {
  const before = new Map(history.map((each) => [each, history.filter((other) => precedes(other, each))]));
  for (let removed = true; removed; ) {
    removed = false;
    for (const [each, others] of before) {
      if (!others.some((other) => before.has(other))) removed = before.delete(each);
    }
  }
  return before.size === 0;
}

/** The paper's definition, over the edges between transactions that overlapped. */
function hasDescendingStructure(history: readonly Transaction[]): boolean {
  const edge = (from: Transaction, to: Transaction) =>
    misses(from, to) && (from.version === null ? from.snapshot >= to.snapshot : !sees(to, from));
  return history.some((peak) =>
    history.some(
      (follow) =>
        follow.snapshot <= peak.snapshot &&
        edge(peak, follow) &&
        history.some((trailing) => trailing.snapshot <= peak.snapshot && edge(follow, trailing)),
    ),
  );
}

/** Runs random transactions, and returns those that committed. `verify` sees each before it is added. */
function run(
  seed: number,
  core: Core,
  { hideReads = false, verify = (_: readonly Transaction[], _committed: boolean) => {} } = {},
): Transaction[] {
  const dice = new Dice(seed, 15_000);
  const world = new World(dice, ['t', 'u'], 6);
  const history: Transaction[] = [];
  for (let step = 0; step < 250; step += 1) {
    if (step % 20 === 0) core.collect(Math.max(0, world.version - 4));
    const snapshot = world.randomSnapshot(4);
    const changes = dice.below(4) === 0 ? [] : world.randomChanges(snapshot, 2);
    const reads = dice.some(2, () => world.randomRead());
    const verdict = core.certify(request(snapshot, changing(...changes), { reads: hideReads ? [] : reads }));
    const transaction = { snapshot, version: changes.length > 0 ? world.version + 1 : null, reads, changes };
    if (world.overwrites(changes, snapshot)) expect(verdict.kind).toBe('conflict');
    else verify([...history.slice(-40), transaction], verdict.kind === 'commit');
    if (verdict.kind !== 'commit') continue;
    history.push(transaction);
    if (changes.length > 0) world.commit(changes);
  }
  return history;
}

describe('RSSI against a dependency graph', () => {
  it.each([1, 2, 3, 4, 5, 6, 7, 8])('refuses exactly the descending structures, with seed %i', (seed) => {
    const verify = (recent: readonly Transaction[], committed: boolean) =>
      expect(committed).toBe(!hasDescendingStructure(recent));
    const history = run(seed, newCore(), { verify });
    expect(isSerializable(history)).toBe(true);
    const missedEarlier = (each: Transaction, at: number) =>
      history.slice(0, at).some((old) => misses(each, old));
    expect(history.filter(missedEarlier).length).toBeGreaterThan(5);
  });

  it('finds no cycle under SGSI either, and finds one when reads go unchecked', () => {
    expect(isSerializable(run(1, newCore('sgsi')))).toBe(true);
    expect(isSerializable(run(1, newCore(), { hideReads: true }))).toBe(false);
  });
});

/** After the paper's ssibench, with writers only: read 100 rows of one table, and update 5 of the next. */
function ssibenchAborts(mode: CertificationMode): number {
  const [transactions, clients, tableRows] = [1200, 80, 100_000];
  const dice = new Dice(1, 7 * transactions);
  const core = newCore(mode);
  const snapshots: number[] = Array(clients).fill(0);
  let aborts = 0;
  for (let count = 0; count < transactions; count += 1) {
    const [table, from] = [dice.below(3), dice.below(tableRows)];
    const range = read(`t${table}`, {
      kind: 'and',
      terms: [compare(ID, '>=', from), compare(ID, '<', from + 100)],
    });
    const ids = Array.from({ length: 5 }, () => dice.below(tableRows));
    const updates = ids.map((id): Change => [`t${(table + 1) % 3}`, [id, 0, 0], [id, 1, 0]]);
    const verdict = core.certify(request(snapshots.shift() ?? 0, changing(...updates), { reads: [range] }));
    if (verdict.kind !== 'commit') aborts += 1;
    snapshots.push(core.db.version);
  }
  return aborts;
}

describe('RSSI', () => {
  it('aborts at most half as often as SGSI on ssibench', () => {
    const sgsi = ssibenchAborts('sgsi');
    expect(sgsi).toBeGreaterThan(50);
    expect(ssibenchAborts('rssi')).toBeLessThanOrEqual(sgsi / 2);
  });

  it('commits a lone read-write conflict, but not on a guard', () => {
    const core = newCore();
    core.certify(request(0, inserting(1)));
    expect(core.certify(request(0, inserting(2), { guards: [row(1)] })).kind).toBe('conflict');
    expect(core.certify(request(0, inserting(2), { reads: [row(1)] })).kind).toBe('commit');
  });

  it.each([
    ['a read', { reads: [row(2)] }, inserting(2)],
    ['a guard', { guards: [row(2)] }, inserting(2)],
    ['a check', { checks: inserting(2).marks }, inserting(2)],
    ['a dependency', { depends: ['view'] }, altering('view')],
    [
      'a readset too large to keep',
      { reads: Array.from({ length: 2000 }, (_, n) => row(n + 2)) },
      inserting(2),
    ],
  ])('refuses write skew through %s of the first', (_, observed, writeset) => {
    const core = newCore();
    expect(core.certify(request(0, inserting(1), observed)).kind).toBe('commit');
    expect(core.certify(request(0, writeset, { reads: [row(1)] }))).toMatchObject({ cause: 'structure' });
  });

  describe('refuses the read-only anomaly', () => {
    const deposit = () => request(0, inserting(1));
    const withdrawal = () => request(0, inserting(2), { reads: [row(1), row(2)] });
    const report = (reads = [row(1), row(2)]) => request(1, writes({}), { reads });

    it('when the reader comes last', () => {
      const core = newCore();
      const verdicts = [deposit(), withdrawal(), report()].map((each) => core.certify(each).kind);
      expect(verdicts).toEqual(['commit', 'commit', 'conflict']);
    });

    it.each([0, 2 * MAX_REMEMBERED_READERS])(
      'when the writer comes last, after %i other readers',
      (others) => {
        const core = newCore();
        core.certify(deposit());
        expect(core.certify(report()).kind).toBe('commit');
        for (let count = 0; count < others; count += 1)
          core.certify(report([read('u', compare(ID, '=', 1))]));
        expect(core.certify(withdrawal()).kind).toBe('conflict');
      },
    );

    it('but does not remember a dry run', () => {
      const core = newCore();
      core.certify(deposit());
      core.certify(report(), true);
      expect(core.certify(withdrawal()).kind).toBe('commit');
    });
  });

  it('refuses earlier snapshots after a restart, which SGSI accepts', async () => {
    const path = logPath();
    const first = await certifierOn(path, { mode: 'rssi' });
    await first.admin.certify(request(0, inserting(1)), false);
    await first.stop();
    const second = await certifierOn(path, { mode: 'rssi' });
    expect(await second.admin.certify(request(0, inserting(2)), false)).toEqual({
      kind: 'too-old',
      horizon: 1,
    });
    await second.stop();
    const { admin } = await certifierOn(path, { mode: 'sgsi' });
    expect(await admin.certify(request(0, inserting(2)), false)).toEqual({ kind: 'commit', version: 2 });
  });
});
