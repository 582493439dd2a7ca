import { type Fields, type Image, parseImage } from '../../shared/image.js';
import { ChangedRows } from '../../shared/meets.js';
import type { Predicate, Read } from '../../shared/readset.js';
import { MAX_RECORDED_ROWS } from '../../shared/row-sizes.js';
import type { Column, RowChanges, Version } from '../../shared/writeset.js';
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
const STORED_AT_ONCE = 1000;
/** Each index slows every write to the table. */
const MAX_INDEXES = 4;
/** An open range meets many older tuples in an index, so it uses one only when this share is new. */
const OPEN_RANGE_SHARE = 1 / 4;

interface Recent {
  readonly version: Version;
  readonly afterId: number;
  readonly changes: RowChanges;
  /** Only while it is among the newest. */
  rows: ChangedRows | null;
  stored: boolean;
}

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
  /** The changes after `#droppedThrough`, oldest first. */
  readonly #recent: Recent[] = [];
  #droppedThrough: Version = 0;
  /** All versions after the first, up to the second, are in SQLite. */
  #storedRun: readonly [Version, Version] = [0, 0];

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

  /** The tuples wait outside SQLite until a search needs them. Most are forgotten first. */
  record(version: Version, changes: RowChanges): void {
    this.#recent.push({ version, afterId: this.tuples.total, changes, rows: null, stored: false });
    this.tuples.add(version, tupleCount(changes));
    const aged = this.#recent[this.#recent.length - 1 - MAX_SCAN_TUPLES];
    if (aged) aged.rows = null;
  }

  /** The version up to which tuples must now be stored, lest one search have too many to store. */
  get overdue(): Version | null {
    const oldest = this.#recent[0];
    if (!oldest || this.tuples.total - oldest.afterId <= MAX_RECORDED_ROWS) return null;
    const goal = this.tuples.total - MAX_RECORDED_ROWS + STORED_AT_ONCE;
    return (this.#recent.find(({ afterId }) => afterId >= goal)?.version ?? Number.POSITIVE_INFINITY) - 1;
  }

  /** True only if a look at the few tuples after `snapshot` shows that none is inside the predicate. */
  surelyMisses({ where }: Read, snapshot: Version): boolean {
    const recent = this.#recent;
    const newer = this.tuples.total - this.tuples.totalAt(snapshot);
    if (
      snapshot < this.#droppedThrough ||
      newer > MAX_SCAN_TUPLES ||
      !this.#engine.afford(newer * sizeOf(where))
    )
      return false;
    for (let at = recent.length - 1; at >= 0; at -= 1) {
      const change = recent[at];
      if (!change || change.version <= snapshot) break;
      change.rows ??= new ChangedRows(change.changes);
      if (change.rows.mayMeet(where)) return false;
    }
    return true;
  }

  /**
   * Must precede a search from `after`. Returns the versions with an image that does not fit the columns,
   * which have then changed the whole table.
   */
  store(after: Version, through = Number.POSITIVE_INFINITY): Version[] {
    const recent = this.#recent;
    const unfit: Version[] = [];
    const known = after >= this.#storedRun[0] ? Math.max(after, this.#storedRun[1]) : after;
    let at = recent.length;
    while ((recent[at - 1]?.version ?? 0) > known) at -= 1;
    for (let change = recent[at]; change && change.version <= through; change = recent[++at]) {
      if (!change.stored && !this.#insert(change)) unfit.push(change.version);
      change.stored = true;
    }
    if (through === Number.POSITIVE_INFINITY)
      this.#storedRun = [known > after ? this.#storedRun[0] : after, this.tuples.lastVersion];
    else this.#drop(through);
    return unfit;
  }

  #insert({ version, afterId, changes }: Recent): boolean {
    let id = afterId;
    let fits = true;
    for (const image of changes.deleted) fits &&= this.#addLone(++id, version, 0, image);
    for (const image of changes.inserted) fits &&= this.#addLone(++id, version, 1, image);
    for (const pair of changes.updated) {
      fits &&= this.#addPair(id + 1, version, parseImage(pair[0]), parseImage(pair[1]));
      id += 2;
    }
    return fits;
  }

  #drop(through: Version): void {
    const count = this.#recent.findIndex(({ version }) => version > through);
    const dropped = this.#recent.splice(0, count < 0 ? this.#recent.length : count);
    this.#droppedThrough = dropped.at(-1)?.version ?? this.#droppedThrough;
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
    this.#drop(upTo);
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
  return where.kind === 'and' || where.kind === 'or'
    ? where.terms.reduce((size, term) => size + sizeOf(term), 1)
    : 1;
}
