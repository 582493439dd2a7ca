import { EventEmitter, once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import type { Certifier } from '../../certifier/certifier.js';
import { Core } from '../../certifier/core/core.js';
import { type JoinRead, TRUE } from '../../shared/readset.js';
import type { Writeset } from '../../shared/writeset.js';
import { until } from '../support/until.js';
import { certifierOn, logPath, type Replica, serving } from './harness.js';
import { Dice, holds, seen, World } from './model.js';
import {
  A,
  altering,
  B,
  COLUMNS,
  changing,
  compare,
  ID,
  image,
  inserting,
  type Row,
  read,
  request,
  writes,
} from './requests.js';

const TABLES = ['t', 'u', 'v'];

function joining(snapshot: number, join: JoinRead, writeset: Writeset = writes({})) {
  return request(snapshot, writeset, { readset: { reads: [], joins: [join] } });
}

/** A chain of two or three members, perhaps of one table, each of which reads its key and its join columns. */
function randomJoin(dice: Dice, world: World): JoinRead {
  const equalities = Array.from({ length: 1 + dice.below(2) }, (_, place) => {
    const column = () => dice.pick([ID, A, B]);
    return [
      { read: dice.below(place + 1), column: column() },
      { read: place + 1, column: column() },
    ] as const;
  });
  const reads = Array.from({ length: equalities.length + 1 }, (_, place) => {
    const { table, where } = world.randomRead();
    const joined = equalities.flat().filter((side) => side.read === place);
    return read(table, dice.below(2) ? TRUE : where, [ID, ...joined.map(({ column }) => column)]);
  });
  return { reads, equalities };
}

function resultOf({ reads, equalities }: JoinRead, world: World, version: number): string {
  let combinations: Row[][] = [[]];
  for (const { table, where } of reads) {
    const members = world.rowsOf(table, version).filter((row) => holds(where, row));
    combinations = combinations.flatMap((rows) => members.map((row) => [...rows, row]));
  }
  const joined = (rows: Row[]) =>
    equalities.every(([left, right]) => {
      const value = rows[left.read]?.[left.column];
      return value !== null && value === rows[right.read]?.[right.column];
    });
  const printed = (rows: Row[]) => reads.map((each, place) => seen(each, rows[place] ?? null)).join();
  return combinations.filter(joined).map(printed).sort().join(';');
}

describe('extended certification against the join itself', () => {
  it.each([1, 2, 3])('refuses exactly the joins whose result changed, with seed %i', (seed) => {
    const dice = new Dice(seed);
    const world = new World(dice, TABLES, 7);
    const core = new Core('sgsi', 0, 2 ** 30);
    onTestFinished(() => core.close());
    const write = (count: number) => {
      for (let left = count; left > 0; left -= 1) {
        const changes = world.randomChanges(world.version, 3);
        world.commit(changes);
        core.record(changing(...changes));
      }
    };
    // Commits go on between opening a copy, reading its rows, and loading them.
    write(10);
    const slots = TABLES.map((table) => ({ table, slot: core.db.copies.open(table) }));
    write(5);
    for (const { table, slot } of slots) slot.load(15, COLUMNS, world.rowsOf(table, 15).map(image));
    write(5);
    for (const { slot } of slots) slot.finishLoading();

    let saved = 0;
    for (let step = 0; step < 600; step += 1) {
      write(1);
      if (step % 50 === 0) core.collect(world.version - 4);
      const [snapshot, join] = [world.randomSnapshot(4), randomJoin(dice, world)];
      const changed = (at: number) => resultOf(join, world, at) !== resultOf(join, world, at - 1);
      const verdict = core.certify(joining(snapshot, join));
      expect(verdict.kind, `step ${step}`).toBe(
        world.versionsAfter(snapshot).some(changed) ? 'conflict' : 'commit',
      );
      if (verdict.kind === 'conflict') expect(changed(verdict.winner)).toBe(true);
      if (core.certify(request(snapshot, writes({}), { reads: join.reads })).kind !== verdict.kind)
        saved += 1;
    }
    expect(saved).toBeGreaterThan(50);
  });
});

describe('copies', () => {
  /** The rows of `u` that belong to the rows of `t` with b = 1. */
  const join: JoinRead = {
    reads: [read('t', compare(B, '=', 1)), read('u', TRUE)],
    equalities: [
      [
        { read: 0, column: ID },
        { read: 1, column: A },
      ],
    ],
  };
  const states = ({ admin }: Certifier) =>
    admin
      .certdb()
      .extended.map(({ state }) => state)
      .join();
  let nextId = 100;

  function offerRows(replica: Replica, after?: Promise<unknown>): void {
    replica.readTable = async (table) => {
      await after;
      return {
        version: replica.received,
        columns: COLUMNS,
        rows: table === 't' ? ['(1,0,1)', '(2,0,0)'] : [],
      };
    };
  }

  /** The verdict on the join, when a row that belongs to `parent` arrives after its snapshot. */
  async function raced({ admin }: Certifier, parent: number, own = inserting(nextId++, 'other')) {
    const { version } = admin.status();
    await admin.certify(request(version, changing(['u', null, [nextId++, parent, 0]])), false);
    return (await admin.certify(joining(version, join, own), false)).kind;
  }

  async function whenReady(certifier: Certifier, replica: Replica): Promise<void> {
    await until(() => {
      replica.report();
      return states(certifier) === 'ready,ready';
    });
  }

  it('load online, and come back after an alteration and after a restart', async () => {
    const path = logPath();
    const certifier = await certifierOn(path);
    const [r1] = await serving(certifier, 'r1');
    const reading = new EventEmitter();
    offerRows(r1, once(reading, 'done'));
    await expect(certifier.admin.setExtended(['t', 'missing'])).rejects.toThrow(
      /no replicated table "missing"/,
    );
    await certifier.admin.setExtended(['t', 'u']);
    expect(await raced(certifier, 2)).toBe('conflict');
    reading.emit('done');
    await whenReady(certifier, r1);
    expect([await raced(certifier, 2), await raced(certifier, 1)]).toEqual(['commit', 'conflict']);
    expect(await raced(certifier, 3, changing(['t', null, [3, 0, 1]]))).toBe('conflict');
    expect((await certifier.admin.certify(joining(1, join), false)).kind).toBe('conflict');
    expect(certifier.admin.conflicts().tables).toEqual([
      { table: 'u', aborts: 4, joinAborts: 4 },
      { table: 't', aborts: 0, joinAborts: 4 },
    ]);

    await certifier.admin.certify(request(r1.received, altering('t')), false);
    expect([states(certifier), await raced(certifier, 2)]).toEqual(['loading,ready', 'conflict']);
    await whenReady(certifier, r1);
    expect(await raced(certifier, 2)).toBe('commit');
    await certifier.stop();

    const next = await certifierOn(path);
    expect([states(next), await raced(next, 2)]).toEqual(['loading,loading', 'conflict']);
    const [again] = await serving(next, 'r1');
    offerRows(again);
    await whenReady(next, again);
    expect(await raced(next, 2)).toBe('commit');
    await next.admin.setExtended(['u']);
    expect([states(next), await raced(next, 2)]).toEqual(['ready', 'conflict']);
  });

  it('say why they failed, and are dropped when the log contradicts them', async () => {
    const certifier = await certifierOn();
    const [r1] = await serving(certifier, 'r1');
    await certifier.admin.setExtended(['t', 'u']);
    await until(() => states(certifier) === 'failed,failed');
    expect(certifier.admin.certdb().extended[0]?.reason).toBe('no rows for t');
    offerRows(r1);
    await certifier.admin.setExtended(['t', 'u']);
    await whenReady(certifier, r1);
    await certifier.admin.certify(request(1, changing(['t', [9, 9, 9], null])), false);
    expect(await raced(certifier, 2)).toBe('conflict');
    await until(() => states(certifier) === 'failed,ready');
  });

  it('give up on a join that would visit too many rows', () => {
    const core = new Core('sgsi', 0, 2 ** 30);
    onTestFinished(() => core.close());
    const alike = Array.from({ length: 30_000 }, (_, id) => image([id, 7, 0]));
    for (const [table, rows] of [
      ['t', alike],
      ['u', []],
    ] as const) {
      const slot = core.db.copies.open(table);
      slot.load(0, COLUMNS, rows);
      slot.finishLoading();
    }
    const onA: JoinRead = {
      ...join,
      equalities: [
        [
          { read: 0, column: A },
          { read: 1, column: A },
        ],
      ],
    };
    core.record(changing(['u', null, [1, 8, 0]]));
    expect(core.certify(joining(0, onA)).kind).toBe('commit');
    core.record(changing(['u', null, [2, 7, 0]]));
    expect(core.certify(joining(0, onA))).toMatchObject({ cause: 'join', winner: 2 });
  });
});
