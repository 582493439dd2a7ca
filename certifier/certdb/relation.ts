import { type Fields, type Image, parseImage } from '../../shared/image.js';
import type { Predicate, Read } from '../../shared/readset.js';
import type { Column, RowChanges, Version } from '../../shared/writeset.js';
import { ChangedRows } from '../../shared/meets.js';
import { tupleCount } from './bulk.js';
import { Condition, seekOf } from './condition.js';
import type { Engine, Query } from './engine.js';
import { Timeline } from './timeline.js';
import { columnNames, placeholders, pushKeys } from './tuple.js';

/** JavaScript's bit operators work on 32 bits, one of them the sign. */
const MASK_BITS = 31;
/** Scanning this many tuples costs about as much as keeping an index. */
const MAX_SCAN_TUPLES = 64;
/** Storing this many holds other commits up for some milliseconds. */
const MAX_WAITING_TUPLES = 1000;
/** Each index slows every write to the table. */
const MAX_INDEXES = 4;
/** An open range meets many older tuples in an index, so it uses one only when this share is new. */
const OPEN_RANGE_SHARE = 1 / 4;

/** A query's WHERE clause over the alias `a`, and its parameters. */
export interface Impact {
  readonly from: string;
  readonly where: string;
  readonly parameters: unknown[];
}

/**
 * The old and new tuples of one table since the horizon. Ids rise with versions. The two tuples of
 * an update name each other as `partner`, and carry a bit for each column that differs between them.
 */
export class Relation {
  readonly columns: readonly Column[];
  /** Its running total is the id of the last tuple. */
  readonly tuples = new Timeline();
  readonly #engine: Engine;
  readonly #name: string;
  readonly #masks: readonly string[];
  readonly #insertOne: Query;
  readonly #insertPair: Query;
  readonly #indexed = new Set<number>();
  #waiting: { readonly version: Version; readonly afterId: number; readonly rows: ChangedRows }[] = [];
  #storedThrough: Version = 0;

  constructor(engine: Engine, columns: readonly Column[]) {
    this.columns = columns;
    this.#engine = engine;
    this.#masks = Array.from({ length: Math.ceil(columns.length / MASK_BITS) }, (_, word) => `m${word}`);
    const stored = ['version', 'is_new', 'partner', ...this.#masks, ...columnNames(columns)];
    this.#name = engine.createTable(stored);
    const row = placeholders(stored.length + 1);
    // OR FAIL spares SQLite the journal that it would keep to undo half a statement.
    this.#insertOne = engine.prepare(`INSERT OR FAIL INTO ${this.#name} VALUES ${row}`);
    this.#insertPair = engine.prepare(`INSERT OR FAIL INTO ${this.#name} VALUES ${row}, ${row}`);
  }

  /** The tuples wait outside SQLite until a search needs them, or there are enough to store at a small cost for each. */
  record(version: Version, changes: RowChanges): void {
    const afterId = this.tuples.total;
    this.#waiting.push({ version, afterId, rows: new ChangedRows(changes) });
    this.tuples.add(version, tupleCount(changes));
  }

  get crowded(): boolean {
    return this.tuples.total - (this.#waiting[0]?.afterId ?? this.tuples.total) > MAX_WAITING_TUPLES;
  }

  /** True only if a look at the few tuples after `snapshot` shows that none is inside the predicate. */
  surelyMisses({ where }: Read, snapshot: Version): boolean {
    const waiting = this.#waiting;
    if (snapshot < this.#storedThrough) return false;
    for (let at = waiting.length - 1; at >= 0; at -= 1) {
      const change = waiting[at];
      if (!change || change.version <= snapshot) break;
      const newer = this.tuples.total - change.afterId;
      if (newer > MAX_SCAN_TUPLES || !this.#engine.afford(sizeOf(where)) || change.rows.mayMeet(where)) return false;
    }
    return true;
  }

  /** Must precede any search. Returns the versions with an image that does not fit the columns, which have then changed the whole table. */
  store(): Version[] {
    const unfit: Version[] = [];
    for (const { version, afterId, rows } of this.#waiting) {
      const { deleted, inserted, updated } = rows.changes;
      let id = afterId;
      let fits = true;
      for (const image of deleted) fits &&= this.#addLone(++id, version, 0, image);
      for (const image of inserted) fits &&= this.#addLone(++id, version, 1, image);
      for (const [before, after] of updated) {
        fits &&= this.#addPair(id + 1, version, parseImage(before), parseImage(after));
        id += 2;
      }
      if (!fits) unfit.push(version);
      this.#storedThrough = version;
    }
    this.#waiting = [];
    return unfit;
  }

  /** A version after `snapshot` that changed what `read` saw, or 0. */
  winner(read: Read, snapshot: Version): Version {
    return this.#search(read, snapshot, false)?.[0] ?? 0;
  }

  winners(read: Read, snapshot: Version): Version[] {
    return this.#search(read, snapshot, true) ?? [];
  }

  /** Selects the tuples after `snapshot` that change what `read` saw, for use inside a join. */
  impact(read: Read, snapshot: Version): Impact {
    const inner = new Condition(read.where, this.columns);
    const outer = new Condition(read.where, this.columns, 'a.');
    return {
      from: `${this.#name} a NOT INDEXED`,
      where: this.#where(read, outer.sql, inner.sql),
      parameters: this.#parameters(read, inner, this.tuples.totalAt(snapshot)),
    };
  }

  forget(upTo: Version): void {
    if (this.tuples.heldUpTo(upTo) === 0) return;
    this.#waiting = this.#waiting.filter(({ version }) => version > upTo);
    const sql = `DELETE FROM ${this.#name} WHERE id <= ?`;
    (this.#engine.cached(sql) ?? this.#engine.cache(sql, sql)).run(this.tuples.totalAt(upTo));
    this.tuples.forget(upTo);
  }

  drop(): void {
    this.#engine.exec(`DROP TABLE ${this.#name}`);
  }

  #addLone(id: number, version: Version, isNew: 0 | 1, image: Image): boolean {
    const values: unknown[] = [id, version, isNew, null];
    for (const _ of this.#masks) values.push(0);
    if (!pushKeys(values, parseImage(image), this.columns)) return false;
    this.#insertOne.run(...values);
    return true;
  }

  #addPair(id: number, version: Version, before: Fields, after: Fields): boolean {
    const changed = this.#masks.map(() => 0);
    for (let column = 0; column < this.columns.length; column += 1) {
      if (before[column] !== after[column]) setBit(changed, 0, column);
    }
    const values: unknown[] = [id, version, 0, id + 1, ...changed];
    if (!pushKeys(values, before, this.columns)) return false;
    values.push(id + 1, version, 1, id, ...changed);
    if (!pushKeys(values, after, this.columns)) return false;
    this.#insertPair.run(...values);
    return true;
  }

  #search(read: Read, snapshot: Version, all: boolean): Version[] | undefined {
    const afterId = this.tuples.totalAt(snapshot);
    const newer = this.tuples.total - afterId;
    if (newer === 0) return undefined;
    const condition = new Condition(read.where, this.columns);
    const index = newer > MAX_SCAN_TUPLES && !condition.widened ? this.#indexFor(read, newer) : -1;
    if (index < 0 && !this.#engine.afford(newer * (1 + condition.leaves))) return [this.tuples.lastVersion];
    const key = `${this.#name}${all ? '*' : ':'}${index}${read.images ?? ''}:${condition.sql}`;
    const query =
      this.#engine.cached(key) ?? this.#engine.cache(key, this.#sql(read, condition.sql, index, all));
    const parameters = this.#parameters(read, condition, afterId);
    if (all) {
      const winners = query.all(...parameters);
      this.#engine.afford(winners.length);
      return winners;
    }
    const winner = query.get(...parameters);
    return winner === undefined ? undefined : [winner];
  }

  #sql(read: Read, condition: string, index: number, all: boolean): string {
    const access = index < 0 ? 'NOT INDEXED' : `INDEXED BY ${this.#name}_${index}`;
    const rest = `version FROM ${this.#name} a ${access} WHERE ${this.#where(read, condition, condition)}`;
    if (all) return `SELECT DISTINCT ${rest}`;
    // The newest winner is the one that a second attempt has to wait for.
    return `SELECT ${rest} ${index < 0 ? 'ORDER BY id DESC' : ''} LIMIT 1`;
  }

  /** A tuple inside the predicate counts unless its partner is inside too, with no read column changed. */
  #where({ images }: Read, outer: string, inner: string): string {
    const side = images ? `AND a.is_new = ${images === 'new' ? 1 : 0} ` : '';
    const readChanged = this.#masks.map((mask) => `a.${mask} & ?`).join(' OR ');
    const partnerInside = `EXISTS (SELECT 1 FROM ${this.#name} NOT INDEXED WHERE id = a.partner AND ${inner})`;
    return `a.id > ? ${side}AND ${outer} AND (${readChanged} OR NOT ${partnerInside})`;
  }

  #parameters(read: Read, condition: Condition, afterId: number): unknown[] {
    const parameters: unknown[] = [afterId, ...condition.values];
    const masksAt = parameters.length;
    const columns = condition.widened ? 'all' : read.columns;
    const known = columns !== 'all' && columns.every((column) => column < this.columns.length);
    for (const _ of this.#masks) parameters.push(known ? 0 : -1);
    if (known) for (const column of columns) setBit(parameters as number[], masksAt, column);
    for (const value of condition.values) parameters.push(value);
    return parameters;
  }

  /** Indexes appear when old snapshots first need them, and keep their cost independent of the window. */
  #indexFor(read: Read, newer: number): number {
    const seek = seekOf(read.where);
    if (!seek || (seek.bounds === 'open' && newer < this.tuples.held * OPEN_RANGE_SHARE)) return -1;
    if (!this.#indexed.has(seek.column)) {
      if (this.#indexed.size >= MAX_INDEXES) return -1;
      this.#engine.exec(`CREATE INDEX ${this.#name}_${seek.column} ON ${this.#name} (c${seek.column})`);
      this.#indexed.add(seek.column);
    }
    return seek.column;
  }
}

function setBit(words: number[], offset: number, column: number): void {
  const word = offset + Math.floor(column / MASK_BITS);
  words[word] = (words[word] as number) | (1 << (column % MASK_BITS));
}

function sizeOf(where: Predicate): number {
  if (where.kind === 'in') return where.values.length;
  return where.kind === 'and' || where.kind === 'or' ? where.terms.reduce((size, term) => size + sizeOf(term), 1) : 1;
}
