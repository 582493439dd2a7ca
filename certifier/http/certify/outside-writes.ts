import { type Fields, formatImage, type Image } from '../../../shared/image.js';
import { equalityKey } from '../../../shared/values.js';
import type { RowChanges, TableKeys } from '../../../shared/writeset.js';
import { findColumn, type Table, valueFor } from './tables.js';
import { Unacceptable } from './values.js';

export type Row = Readonly<Record<string, string | null>>;

/** Gathers one outside table's changes, and pairs old and new rows by their key. */
export class OutsideWrites {
  readonly #table: Table;
  readonly #rows = { old: new Map<string, Image>(), new: new Map<string, Image>() };

  constructor(table: Table) {
    this.#table = table;
  }

  /** Returns the length of the row's image. */
  add(side: 'old' | 'new', row: Row): number {
    const fields = this.#fieldsOf(row);
    const key = this.#keyOf(fields);
    if (this.#rows[side].has(key)) {
      throw new Unacceptable(`another ${side} row has the same key; send only the net change to each row`);
    }
    const image = formatImage(fields);
    this.#rows[side].set(key, image);
    return image.length;
  }

  /** Each key is both checked and marked, so of two concurrent writers of a row only the first commits. */
  keys(): TableKeys {
    return {
      table: this.#table.table,
      keys: [...new Set([...this.#rows.old.keys(), ...this.#rows.new.keys()])],
    };
  }

  changes(): RowChanges {
    const deleted: Image[] = [];
    const updated: [Image, Image][] = [];
    for (const [key, before] of this.#rows.old) {
      const after = this.#rows.new.get(key);
      if (after === undefined) deleted.push(before);
      else updated.push([before, after]);
    }
    const inserted = [...this.#rows.new]
      .filter(([key]) => !this.#rows.old.has(key))
      .map(([, image]) => image);
    const columns = this.#table.columns.map(({ name, kind }) => ({ name, kind }));
    return { kind: 'rows', table: this.#table.table, columns, deleted, updated, inserted };
  }

  /** A column left out is an error and not a null: a wrong old row would hide a conflict. */
  #fieldsOf(row: Row): Fields {
    const given = new Map(Object.entries(row));
    const fields = this.#table.columns.map((column) => {
      const value = given.get(column.name);
      if (value === undefined) throw new Unacceptable(`column ${column.name} is missing; send whole rows`);
      given.delete(column.name);
      return value === null ? null : valueFor(column, value);
    });
    for (const unknown of given.keys()) findColumn(this.#table, unknown);
    return fields;
  }

  #keyOf(fields: Fields): string {
    const parts = (this.#table.key ?? []).map((place) => {
      const { name, kind } = this.#table.columns[place] ?? { name: '', kind: 'text' };
      const value = fields[place] ?? null;
      if (value === null) throw new Unacceptable(`key column ${name} is null`);
      return kind === 'opaque' ? value : equalityKey(kind, value);
    });
    return formatImage(parts);
  }
}
