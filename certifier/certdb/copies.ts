import { scoped, scopeOf } from '../../shared/databases.js';
import type { Image } from '../../shared/image.js';
import { imageBytes } from '../../shared/row-sizes.js';
import {
  type Column,
  EVERYTHING,
  type RowChanges,
  type TableName,
  type Version,
  type Writeset,
} from '../../shared/writeset.js';
import type { Engine } from './engine.js';
import type { TableHistory } from './table-history.js';
import { VersionedCopy } from './versioned-copy.js';

/** All copies together, with the changes that wait for those still loading. */
export const MAX_COPY_BYTES = 128 * 2 ** 20;

/** One attempt to hold a table. It ends for good once `ended` is set. */
export class CopySlot {
  /** `outdated`: the table changed as a whole, so a fresh load will do. `too-large` and `unfit` may last. */
  ended: 'outdated' | 'too-large' | 'unfit' | null = null;
  copy: VersionedCopy | null = null;
  readonly #engine: Engine;
  /** What was committed while the rows were on their way; null once the copy has caught up. */
  #backlog: { readonly version: Version; readonly changes: RowChanges }[] | null = [];
  #backlogBytes = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  get ready(): boolean {
    return this.#backlog === null && this.ended === null;
  }

  get bytes(): number {
    return (this.copy?.bytes ?? 0) + this.#backlogBytes;
  }

  /** Adds some of the rows at `version`, which must not be older than this slot. */
  load(version: Version, columns: readonly Column[], rows: readonly Image[]): void {
    if (this.ended) return;
    this.copy ??= new VersionedCopy(this.#engine, columns, version);
    const { copy } = this;
    if (!rows.every((image) => copy.add(version, image))) this.end('unfit');
  }

  finishLoading(): void {
    const backlog = this.#backlog ?? [];
    this.#backlog = null;
    this.#backlogBytes = 0;
    for (const { version, changes } of backlog) this.follow(version, changes);
  }

  follow(version: Version, changes: RowChanges): void {
    if (this.#backlog) {
      this.#backlog.push({ version, changes });
      this.#backlogBytes += imageBytes(changes);
    } else if (this.copy && version > this.copy.since && !this.copy.apply(version, changes)) {
      this.end('unfit');
    }
  }

  end(reason: NonNullable<CopySlot['ended']>): void {
    this.ended ??= reason;
    this.copy?.drop();
    this.copy = null;
    this.#backlog = null;
    this.#backlogBytes = 0;
  }
}

/** The whole tables that extended certification keeps (SGSI section VI-E). */
export class Copies {
  readonly #engine: Engine;
  readonly #slots = new Map<TableName, CopySlot>();

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  get freeBytes(): number {
    let free = MAX_COPY_BYTES;
    for (const slot of this.#slots.values()) free -= slot.bytes;
    return free;
  }

  /** From now on the slot hears of every change to the table. */
  open(table: TableName): CopySlot {
    this.close(table);
    const slot = new CopySlot(this.#engine);
    this.#slots.set(table, slot);
    return slot;
  }

  close(table: TableName): void {
    this.#slots.get(table)?.end('outdated');
    this.#slots.delete(table);
  }

  /** The table's copy, if it knows every version from `snapshot` on. */
  at(table: TableName, snapshot: Version): VersionedCopy | undefined {
    const slot = this.#slots.get(table);
    return slot?.ready && slot.copy && slot.copy.since <= snapshot ? slot.copy : undefined;
  }

  follow(version: Version, writeset: Writeset, histories: ReadonlyMap<TableName, TableHistory>): void {
    if (this.#slots.size === 0) return;
    for (const [table, slot] of this.#slots) {
      const everything = histories.get(scoped(scopeOf(table), EVERYTHING))?.alteredAt === version;
      histories.get(table)?.store(version - 1);
      if (everything || histories.get(table)?.wholeChangedAt === version) slot.end('outdated');
    }
    for (const step of writeset.steps) {
      if (step.kind !== 'rows') continue;
      const slot = this.#slots.get(step.table);
      slot?.follow(version, step);
      if (slot && this.freeBytes < 0) slot.end('too-large');
    }
  }

  collect(horizon: Version): void {
    for (const slot of this.#slots.values()) slot.copy?.collect(horizon);
  }
}
