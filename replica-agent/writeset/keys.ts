import { createHash } from 'node:crypto';
import { type Fields, type Image, parseImage } from '../../shared/image.js';
import { equalityKey, type ValueKind } from '../../shared/values.js';
import type { TableKeys, TableName } from '../../shared/writeset.js';
import type { ForeignKeyEnd, Relation, UniqueIndex } from '../catalog/model.js';
import { joinFields } from './fields.js';
import type { Change } from './net.js';

/** Longer keys are hashed. A collision could cause only a needless abort. */
const MAX_KEY_LENGTH = 80;
/** Stands for a value that we cannot compute, and so equals every other. */
const ANY_VALUE = '*';

function shorten(key: string): string {
  return key.length <= MAX_KEY_LENGTH ? key : createHash('sha1').update(key).digest('base64');
}

/**
 * Names the row that a change replaces. Whoever else changes that row first sees the same old image,
 * so its text will do, whatever the types.
 */
export function rowKey({ identity }: Relation, before: Image, fields?: Fields): string {
  return shorten(
    `=${identity ? joinFields(fields ?? parseImage(before, Math.max(...identity) + 1), identity) : before}`,
  );
}

function valueKey(
  fields: Fields,
  columns: readonly number[],
  kindAt: (at: number) => ValueKind | undefined,
): string {
  let key = '';
  for (let at = 0; at < columns.length; at += 1) {
    const value = fields[columns[at] ?? -1] ?? null;
    const kind = kindAt(at);
    key += `\0${value === null || !kind || kind === 'opaque' ? '\0' : equalityKey(kind, value)}`;
  }
  return key;
}

function differ(before: Fields | null, after: Fields | null, columns: readonly number[]): boolean {
  return !before || !after || columns.some((column) => before[column] !== after[column]);
}

function hasNull(fields: Fields, columns: readonly number[]): boolean {
  return columns.some((column) => fields[column] === null);
}

const reaches = new WeakMap<Relation, number>();

/** How many leading fields of an image hold all of a table's keys. */
function keyReach(relation: Relation): number {
  let reach = reaches.get(relation);
  if (reach === undefined) {
    const ends = [...relation.references, ...relation.referencedBy];
    const used = [...relation.uniques.flatMap((index) => index.uses), ...ends.flatMap((end) => end.columns)];
    reach = Math.max(-1, ...used, ...(relation.identity ?? [])) + 1;
    reaches.set(relation, reach);
  }
  return reach;
}

class KeysByTable {
  readonly #keys = new Map<TableName, string[]>();

  add(table: TableName, key: string): void {
    const keys = this.#keys.get(table);
    if (!keys) this.#keys.set(table, [key]);
    else if (keys.at(-1) !== key) keys.push(key);
  }

  list(): TableKeys[] {
    const list: TableKeys[] = [];
    this.#keys.forEach((keys, table) => void list.push({ table, keys }));
    return list;
  }
}

/** New rows whose keys in one index PostgreSQL has to compute. */
export interface HashRequest {
  readonly relation: Relation;
  readonly images: Image[];
}

/** Derives from row changes the keys by which the certifier enforces constraints across replicas. */
export class KeyBuilder {
  readonly checks = new KeysByTable();
  readonly marks = new KeysByTable();
  readonly toHash = new Map<UniqueIndex, HashRequest>();

  add(relation: Relation, { before, after }: Change): void {
    const reach = keyReach(relation);
    const old = before === null ? null : parseImage(before, reach);
    const fresh = after === null ? null : parseImage(after, reach);
    if (old && before !== null) this.claim(relation, rowKey(relation, before, old));
    if (fresh && after !== null) {
      for (const index of relation.uniques) {
        if (
          index.key.kind === 'columns' ? differ(old, fresh, index.uses) : this.#mayDiffer(old, fresh, index)
        ) {
          this.#addUnique(relation, index, after, fresh);
        }
      }
      for (const end of relation.references) {
        if (differ(old, fresh, end.columns)) this.#addEnd(relation, end, fresh, '+', '-');
      }
    }
    if (!old) return;
    for (const end of relation.referencedBy) {
      if (differ(old, fresh, end.columns)) this.#addEnd(relation, end, old, '-', '+');
    }
  }

  /** Only one of any two concurrent transactions may have this key. */
  claim({ name }: Relation, key: string): void {
    this.checks.add(name, key);
    this.marks.add(name, key);
  }

  /** An expression over the whole row uses no column by name. */
  #mayDiffer(old: Fields | null, fresh: Fields, index: UniqueIndex): boolean {
    return index.uses.length === 0 || differ(old, fresh, index.uses);
  }

  #addUnique(relation: Relation, index: UniqueIndex, image: Image, fields: Fields): void {
    const { key } = index;
    if (key.kind === 'whole') {
      this.claim(relation, index.name + ANY_VALUE);
    } else if (key.kind === 'hashed') {
      const request = this.toHash.get(index);
      if (request) request.images.push(image);
      else this.toHash.set(index, { relation, images: [image] });
    } else if (!(index.nullsDistinct && hasNull(fields, key.columns))) {
      const value = valueKey(fields, key.columns, (at) => relation.columns[key.columns[at] ?? -1]?.kind);
      this.claim(relation, shorten((index.isIdentity ? '' : index.name) + value));
    }
  }

  /** A new reference (+) conflicts with the removal of its key (-), but not with another reference. */
  #addEnd(relation: Relation, end: ForeignKeyEnd, fields: Fields, mine: string, theirs: string): void {
    if (hasNull(fields, end.columns)) return;
    const { kinds } = end;
    const key = shorten(end.name + (kinds ? valueKey(fields, end.columns, (at) => kinds[at]) : ANY_VALUE));
    this.marks.add(relation.name, mine + key);
    for (const other of end.others) this.checks.add(other, theirs + key);
  }
}
