import { hash } from 'node:crypto';
import { type Image, parseImage } from '../../shared/image.js';
import type { Column, RowChanges, Version } from '../../shared/writeset.js';
import type { Engine, Query } from './engine.js';
import { Timeline } from './timeline.js';
import { columnNames, placeholders, pushKeys, sameKinds, TUPLE_OVERHEAD_BYTES } from './tuple.js';

const NEVER = Number.MAX_SAFE_INTEGER;
/** 132 bits of a digest find a row by its image in far less memory than the image would take. */
const DIGEST_CHARACTERS = 22;
const ROW_OVERHEAD_BYTES = TUPLE_OVERHEAD_BYTES + 3 * DIGEST_CHARACTERS;

/** Every row of a table from version `since` on. A row exists from `born` until just before `died`. */
export class VersionedCopy {
  readonly name: string;
  readonly columns: readonly Column[];
  readonly since: Version;
  readonly #engine: Engine;
  readonly #insert: Query;
  readonly #retire: Query;
  readonly #purge: Query;
  readonly #deadBytes = new Timeline();
  readonly #indexed = new Set<number>();
  #tuples = 0;
  #bytes = 0;

  constructor(engine: Engine, columns: readonly Column[], since: Version) {
    this.#engine = engine;
    this.columns = columns;
    this.since = since;
    const name = engine.createTable(['born', 'died', 'digest', ...columnNames(columns)]);
    this.name = name;
    engine.exec(`CREATE INDEX ${name}_live ON ${name} (digest) WHERE died = ${NEVER}`);
    engine.exec(`CREATE INDEX ${name}_dead ON ${name} (died) WHERE died < ${NEVER}`);
    this.#insert = engine.prepare(`INSERT INTO ${name} VALUES ${placeholders(columns.length + 4)}`);
    this.#retire = engine.prepare(
      `UPDATE ${name} SET died = ? WHERE id = (SELECT id FROM ${name} WHERE digest = ? AND died = ${NEVER})`,
    );
    this.#purge = engine.prepare(`DELETE FROM ${name} WHERE died < ${NEVER} AND died <= ?`);
  }

  get tuples(): number {
    return this.#tuples;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** False when the image does not fit the columns. */
  add(version: Version, image: Image): boolean {
    const values: unknown[] = [null, version, NEVER, digestOf(image)];
    if (!pushKeys(values, parseImage(image), this.columns)) return false;
    this.#insert.run(values);
    this.#tuples += 1;
    this.#bytes += image.length + ROW_OVERHEAD_BYTES;
    return true;
  }

  /** False when the changes do not fit the rows held, which leaves the copy useless. */
  apply(version: Version, changes: RowChanges): boolean {
    return (
      sameKinds(this.columns, changes.columns) &&
      changes.deleted.every((image) => this.#remove(version, image)) &&
      changes.updated.every(([before]) => this.#remove(version, before)) &&
      changes.updated.every(([, after]) => this.add(version, after)) &&
      changes.inserted.every((image) => this.add(version, image))
    );
  }

  /** Returns the name of an index on the column, which the first join on it builds. */
  indexOn(column: number): string {
    const index = `${this.name}_${column}`;
    if (!this.#indexed.has(column)) this.#engine.exec(`CREATE INDEX ${index} ON ${this.name} (c${column})`);
    this.#indexed.add(column);
    return index;
  }

  collect(horizon: Version): void {
    this.#tuples -= this.#purge.run(horizon).changes;
    this.#bytes -= this.#deadBytes.heldUpTo(horizon);
    this.#deadBytes.forget(horizon);
  }

  drop(): void {
    this.#engine.exec(`DROP TABLE ${this.name}`);
  }

  #remove(version: Version, image: Image): boolean {
    this.#deadBytes.add(version, image.length + ROW_OVERHEAD_BYTES);
    return this.#retire.run(version, digestOf(image)).changes === 1;
  }
}

function digestOf(image: Image): string {
  return hash('sha256', image, 'base64').slice(0, DIGEST_CHARACTERS);
}
