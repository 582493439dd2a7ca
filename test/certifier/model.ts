import fc from 'fast-check';
import type { Comparison, Predicate, Read } from '../../shared/readset.js';
import type { Version } from '../../shared/writeset.js';
import { A, B, type Change, compare, ID, type Row, read } from './requests.js';

/** Seeded choices. A failure names its seed, and replays from it. */
export class Dice {
  readonly #rolls: number[];
  #next = 0;

  constructor(seed: number, rolls = 60_000) {
    this.#rolls = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: rolls });
  }

  below(limit: number): number {
    return (this.#rolls[this.#next++ % this.#rolls.length] as number) % limit;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)] as T;
  }

  some<T>(atMost: number, make: () => T): T[] {
    return Array.from({ length: this.below(atMost + 1) }, make);
  }
}

const COMPARE: Record<Comparison, (left: number, right: number) => boolean> = {
  '=': (left, right) => left === right,
  '<>': (left, right) => left !== right,
  '<': (left, right) => left < right,
  '<=': (left, right) => left <= right,
  '>': (left, right) => left > right,
  '>=': (left, right) => left >= right,
};

export function holds(predicate: Predicate, row: Row | null): boolean {
  if (row === null) return false;
  if ('terms' in predicate) {
    return predicate.terms[predicate.kind === 'and' ? 'every' : 'some']((term) => holds(term, row));
  }
  if (!('column' in predicate)) return predicate.kind === 'true';
  const value = row[predicate.column] ?? null;
  if (predicate.kind === 'null') return (value === null) !== predicate.negated;
  if (value === null) return false;
  if (predicate.kind === 'in') return predicate.values.includes(String(value)) !== predicate.negated;
  if (predicate.kind === 'derived') throw new Error('the model has only numbers');
  return COMPARE[predicate.op](value, Number(predicate.value));
}

/** What a read sees of a row. */
export function seen({ where, columns }: Read, row: Row | null): string | null {
  if (!row || !holds(where, row)) return null;
  return JSON.stringify(columns === 'all' ? row : columns.map((column) => row[column]));
}

export function impacts(changes: readonly Change[], reads: readonly Read[]): boolean {
  return changes.some(([table, before, after]) =>
    reads.some((each) => each.table === table && seen(each, before) !== seen(each, after)),
  );
}

/** Every version of a small database, kept in the plainest way, and random work against it. */
export class World {
  /** By version. */
  readonly changes: (readonly Change[])[] = [[]];
  readonly #states = [new Map<string, Row>()];
  readonly #dice: Dice;
  readonly #tables: readonly string[];
  readonly #size: number;

  constructor(dice: Dice, tables: readonly string[], size: number) {
    this.#dice = dice;
    this.#tables = tables;
    this.#size = size;
  }

  get version(): Version {
    return this.changes.length - 1;
  }

  rowsOf(table: string, version: Version): Row[] {
    return [...(this.#states[version] ?? [])]
      .filter(([key]) => key.startsWith(`${table} `))
      .map(([, row]) => row);
  }

  commit(changes: readonly Change[]): void {
    const state = new Map(this.#states.at(-1));
    for (const [table, before, after] of changes) {
      if (after) state.set(`${table} ${after[ID]}`, after);
      else state.delete(`${table} ${before?.[ID]}`);
    }
    this.#states.push(state);
    this.changes.push(changes);
  }

  versionsAfter(snapshot: Version): Version[] {
    return Array.from({ length: this.version - snapshot }, (_, offset) => snapshot + 1 + offset);
  }

  /** Whether a version after the snapshot wrote one of the same rows. */
  overwrites(changes: readonly Change[], snapshot: Version): boolean {
    const keyOf = ([table, before, after]: Change) => `${table} ${(before ?? after)?.[ID]}`;
    const written = new Set(changes.map(keyOf));
    return this.changes
      .slice(snapshot + 1)
      .some((others) => others.some((other) => written.has(keyOf(other))));
  }

  randomSnapshot(maxAge: number): Version {
    return Math.max(0, this.version - this.#dice.below(maxAge + 1));
  }

  randomChanges(snapshot: Version, atMost: number, tables = this.#tables): Change[] {
    const dice = this.#dice;
    const changes = new Map<string, Change>();
    for (let left = 1 + dice.below(atMost); left > 0; left -= 1) {
      const [table, id] = [dice.pick(tables), dice.below(this.#size)];
      const before = this.#states[snapshot]?.get(`${table} ${id}`) ?? null;
      const cell = (column: number) => (before && dice.below(2) ? (before[column] ?? null) : this.#cell());
      const after = before && dice.below(5) === 0 ? null : [id, cell(A), cell(B)];
      changes.set(`${table} ${id}`, [table, before, after]);
    }
    return [...changes.values()];
  }

  randomRead(table = this.#dice.pick(this.#tables)): Read {
    const dice = this.#dice;
    const columns = dice.below(3) === 0 ? 'all' : dice.some(2, () => dice.pick([ID, A, B]));
    return read(table, this.#predicate(2), columns);
  }

  #cell(): number | null {
    return this.#dice.below(8) === 0 ? null : this.#dice.below(this.#size);
  }

  #predicate(depth: number): Predicate {
    const dice = this.#dice;
    const column = dice.pick([ID, A, B]);
    const value = () => dice.below(this.#size);
    const negated = dice.below(4) === 0;
    const kind = dice.pick(['point', 'point', 'range', 'compare', 'in', 'null', 'and', 'and', 'or'] as const);
    if (kind === 'in') return { kind, column, negated, values: dice.some(3, () => String(value())) };
    if (kind === 'null') return { kind, column, negated };
    if (kind === 'compare') return compare(column, dice.pick(Object.keys(COMPARE) as Comparison[]), value());
    if (kind === 'point' || depth === 0) return compare(column, '=', value());
    if (kind !== 'range') return { kind, terms: dice.some(3, () => this.#predicate(depth - 1)) };
    const low = value();
    return { kind: 'and', terms: [compare(column, '>=', low), compare(column, '<', low + 2)] };
  }
}
