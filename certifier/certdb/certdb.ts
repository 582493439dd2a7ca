import type { DatabaseId } from '../../shared/databases.js';
import type { JoinRead, Read } from '../../shared/readset.js';
import { EVERYTHING, type TableName, type Version, type Writeset } from '../../shared/writeset.js';
import { bulkTables } from './bulk.js';
import { Copies } from './copies.js';
import { Engine } from './engine.js';
import { joinWinner } from './join-query.js';
import { TableHistory } from './table-history.js';

/** Creating a table in SQLite is slow enough to keep this many empty ones for their next write. */
const MAX_IDLE_TABLES = 1000;

export interface Usage {
  readonly tuples: number;
  readonly bytes: number;
}

/** What changed after the horizon, by table and version (SGSI section VI). A version of 0 means none. */
export class CertDb {
  readonly #engine = new Engine();
  readonly copies = new Copies(this.#engine);
  readonly #tables = new Map<TableName, TableHistory>();
  readonly #writtenAt = new Map<DatabaseId, Version>();
  #version: Version;
  #horizon: Version;
  #bytes = 0;
  #lastAlteration: Version = 0;

  constructor(version: Version) {
    this.#version = version;
    this.#horizon = version;
  }

  get version(): Version {
    return this.#version;
  }

  /** The oldest snapshot for which every later change is known. */
  get horizon(): Version {
    return this.#horizon;
  }

  /** An estimate, without the copies of extended certification. */
  get bytes(): number {
    return this.#bytes;
  }

  get lastAlteration(): Version {
    return this.#lastAlteration;
  }

  /**
   * The request has used up its share of work. A search that would have to scan then names the
   * table's newest version without looking, and `readWinners` is no longer complete.
   */
  get overworked(): boolean {
    return this.#engine.overworked;
  }

  startRequest(): void {
    this.#engine.startRequest();
  }

  /** Gives the writeset the next version. */
  record(writeset: Writeset): Version {
    this.#version += 1;
    const version = this.#version;
    if (writeset.database) this.#writtenAt.set(writeset.database, version);
    const bulk = bulkTables(writeset);
    for (const table of writeset.altered) this.#change(table, (history) => history.alter(version));
    for (const table of bulk) this.#change(table, (history) => history.changeWhole(version));
    for (const step of writeset.steps) {
      if (step.kind === 'clear') this.#change(step.table, (history) => history.changeWhole(version));
      if (step.kind === 'rows') this.#change(step.table, (history) => history.addRows(version, step));
    }
    for (const { table, keys } of writeset.marks) {
      this.#change(table, (history) => history.addMarks(version, keys));
    }
    this.copies.follow(version, writeset, this.#tables);
    return version;
  }

  /** Of a database other than the first. */
  lastWriteTo(database: DatabaseId): Version {
    return this.#writtenAt.get(database) ?? 0;
  }

  history(table: TableName): TableHistory | undefined {
    return this.#tables.get(table);
  }

  /** A version after `snapshot` that changed what `read` saw. */
  readWinner(read: Read, snapshot: Version): Version {
    if (read.table === EVERYTHING) return this.#version > snapshot ? this.#version : 0;
    return this.#tables.get(read.table)?.readWinner(read, snapshot) ?? 0;
  }

  /** Every such version, some perhaps twice. */
  readWinners(read: Read, snapshot: Version): Version[] {
    if (read.table !== EVERYTHING) return this.#tables.get(read.table)?.readWinners(read, snapshot) ?? [];
    return Array.from({ length: this.#version - snapshot }, (_, offset) => snapshot + 1 + offset);
  }

  /** A version that changed the join's result through its member at `place`, as far as the copies tell. */
  joinWinner(join: JoinRead, place: number, snapshot: Version): Version | 'cannot-tell' {
    const history = this.#tables.get(join.reads[place]?.table ?? '');
    const copies = join.reads.map(({ table }) => this.copies.at(table, snapshot));
    history?.store(snapshot);
    if (!history?.relation || history.wholeChangedAt > snapshot) return 'cannot-tell';
    if (!copies.every((copy) => copy !== undefined)) return 'cannot-tell';
    return joinWinner(this.#engine, { join, place, snapshot, changes: history.relation, copies });
  }

  /** What each table holds of the versions up to `upTo`. */
  usage(upTo: Version): (Usage & { readonly table: TableName })[] {
    return [...this.#tables]
      .map(([table, { relation, bytes }]) => ({
        table,
        tuples: relation?.tuples.heldUpTo(upTo) ?? 0,
        bytes: bytes.heldUpTo(upTo),
      }))
      .filter(({ bytes }) => bytes > 0);
  }

  /** The lowest horizon that leaves at most `maxBytes`. */
  horizonWithin(maxBytes: number): Version {
    let low = this.#horizon;
    let high = this.#version;
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      let left = this.#bytes;
      for (const { bytes } of this.#tables.values()) left -= bytes.heldUpTo(middle);
      if (left > maxBytes) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  collect(horizon: Version): void {
    if (horizon <= this.#horizon) return;
    this.#horizon = Math.min(horizon, this.#version);
    this.#bytes = 0;
    for (const [table, history] of this.#tables) {
      history.forget(this.#horizon);
      this.#bytes += history.bytes.held;
      if (history.changedAt > this.#horizon) continue;
      if (history.relation && this.#tables.size <= MAX_IDLE_TABLES) continue;
      history.dropRelation();
      this.#tables.delete(table);
    }
    for (const [database, version] of this.#writtenAt)
      if (version <= this.#horizon) this.#writtenAt.delete(database);
    this.copies.collect(this.#horizon);
  }

  close(): void {
    this.#engine.close();
  }

  #change(table: TableName, change: (history: TableHistory) => void): void {
    let history = this.#tables.get(table);
    if (!history) {
      history = new TableHistory(this.#engine);
      this.#tables.set(table, history);
    }
    // Once the whole table has changed at this version, the details add nothing.
    if (history.wholeChangedAt === this.#version) return;
    const before = history.bytes.held;
    change(history);
    this.#bytes += history.bytes.held - before;
    this.#lastAlteration = Math.max(this.#lastAlteration, history.alteredAt);
  }
}
