import { setImmediate as nextTurn } from 'node:timers/promises';
import { invariant } from '../../shared/errors.js';
import type { Image } from '../../shared/image.js';
import { type NetRows, type RowChanges, slicesOf, type TableName } from '../../shared/writeset.js';
import { call, type RowHandler } from '../backend/caller.js';
import { arrayLiteral } from '../writeset/fields.js';
import { isAboutLargeObjects } from '../writeset/large-objects.js';
import { dueForTurn, paced } from '../writeset/pace.js';
import type { ApplyConnection } from './apply-connection.js';
import { type AmendedLargeObjects, amendLargeObjects, applyLargeObjects } from './large-objects.js';
import { netRows, type TableRun } from './merge.js';
import { type ReadSlice, readAhead } from './slices.js';
import { csvOf, type RowStatement, type Target, targetOf } from './target.js';
import { type TableDescription, type UniqueValues, uniqueValuesOf } from './unique-values.js';

/** One statement takes this many rows or bytes at most, so that memory stays flat. */
const CHUNK_ROWS = 10_000;
const CHUNK_BYTES = 8 * 2 ** 20;
/** Fewer do not repay an exchange of their own. */
const MIN_COPIED_ROWS = 1000;
/** Without a key each statement scans the whole table, so there had better be few. */
const KEYLESS_CHUNKS = 16;
const KEYLESS_SLICES = 64;

const ALLOW_SCANS = call(
  "SELECT set_config('enable_hashjoin', $1, true), set_config('enable_seqscan', $1, true)",
  'scans',
);
const DESCRIBE = call('SELECT pg_onecopy.describe_target($1::text::regclass)::text');
const STRIP = call('SELECT pg_onecopy.strip($1::text::regclass)', 'strip');
const RESTORE = call('SELECT pg_onecopy.restore()', 'restore');
const RUN_AS_OWNER = call('SELECT pg_onecopy.run_as_owner($1::text::regclass, $2, $3, $4, $5, $6, $7)');
const NO_LIMIT = String(Number.MAX_SAFE_INTEGER);

/** One row's change. Where it has only one image, that is the same for both. */
type Images = Image | readonly [before: Image, after: Image];

const beforeOf = (images: Images): Image => (typeof images === 'string' ? images : images[0]);
const afterOf = (images: Images): Image => (typeof images === 'string' ? images : images[1]);

/** Writes row images into tables. */
export class TableWriter {
  readonly #connection: ApplyConnection;
  readonly #targets = new Map<TableName, Target>();
  readonly #readSlice: ReadSlice;
  #targetsMade = 0;

  constructor(connection: ApplyConnection, readSlice: ReadSlice) {
    this.#readSlice = readSlice;
    this.#connection = connection;
  }

  /** The schema has changed, so what we know of tables may be wrong. */
  forgetTables(): void {
    if (this.#targets.size === 0) return;
    this.#targets.clear();
    this.#connection.forgetStatements();
  }

  async targetOf(table: TableName): Promise<Target> {
    const known = this.#targets.get(table);
    if (known) return known;
    const target = targetOf(table, await this.#describe(table), this.#targetsMade++);
    this.#targets.set(table, target);
    return target;
  }

  async uniqueValuesOf(table: TableName): Promise<UniqueValues[]> {
    return uniqueValuesOf(table, await this.#describe(table));
  }

  /** The runs are of different tables, and have no other step between them. */
  async write(runs: readonly TableRun[]): Promise<void> {
    const work: { readonly run: TableRun; readonly target: Target }[] = [];
    for (const run of runs) {
      if (isAboutLargeObjects(run.table)) await applyLargeObjects(this.#connection, run);
      else work.push({ run, target: this.#targets.get(run.table) ?? (await this.targetOf(run.table)) });
    }
    // An extension's type may look into the extension's tables as it reads a value, as geography does.
    const turnOf = ({ run, target }: (typeof work)[number]): number => {
      if (!target.inExtension) return 0;
      return run.steps.some((step) => step.slices || step.inserted.length + step.updated.length > 0) ? -1 : 1;
    };
    for (const { run, target } of work.sort((a, b) => turnOf(a) - turnOf(b))) await this.#write(run, target);
  }

  async clear(table: TableName): Promise<void> {
    const target = await this.targetOf(table);
    // Stripped of its triggers, a table can be truncated whatever refers to it.
    this.#connection.queue(STRIP, [table]);
    // Readers of a materialized view are not to wait, nor to find it empty.
    const sql = `WITH gone AS (DELETE FROM ${table}) SELECT ''`;
    if (target.materialized) this.#queue(target, { sql, call: call(sql), parameters: [] }, [], NO_LIMIT);
    else this.#connection.queue(call(`TRUNCATE ONLY ${table}`));
    this.#connection.queue(RESTORE);
  }

  /** What the table holds under the keys of these images. */
  async find(target: Target, images: readonly Image[], statement = target.find): Promise<Image[]> {
    const found: Image[] = [];
    if (!target.key) this.#connection.queue(ALLOW_SCANS, ['on']);
    if (target.bare) this.#connection.queue(STRIP, [target.table]);
    this.#queue(target, statement, images, '0', ([image]) => found.push(String(image)));
    if (target.bare) this.#connection.queue(RESTORE);
    if (!target.key) this.#connection.queue(ALLOW_SCANS, ['off']);
    await this.#connection.send();
    return found;
  }

  amendLargeObjects(step: RowChanges): Promise<AmendedLargeObjects> {
    return amendLargeObjects(this.#connection, step);
  }

  async #describe(table: TableName): Promise<TableDescription> {
    const description = await this.#connection.value(DESCRIBE, [table]);
    invariant(description, 'describe_target returns a value');
    return JSON.parse(description.toString());
  }

  async #write(run: TableRun, described: Target): Promise<void> {
    // A writeset that has settings is applied alone, and all its steps have the same.
    const settings = run.steps[0]?.settings;
    const { ownersSettings } = described;
    const target =
      settings && ownersSettings
        ? { ...described, ownersSettings: { ...settings, ...ownersSettings } }
        : described;
    const connection = this.#connection;
    const slices = slicesOf(run);
    invariant(slices.length === 0 || run.steps.length === 1, 'a change in slices is applied by itself');
    if (target.bare) connection.queue(STRIP, [target.table]);
    if (slices.length === 0) await this.#writeRows(target, run.steps);
    const gathered: NetRows[] = [];
    let removed = 0;
    for await (const rows of readAhead(slices, this.#readSlice)) {
      gathered.push(rows);
      removed += rows.deleted.length + rows.updated.length;
      const scans = !target.key && removed > 0;
      if (scans && gathered.length < KEYLESS_SLICES && removed < CHUNK_ROWS * (KEYLESS_CHUNKS - 1)) continue;
      await this.#writeRows(target, gathered.splice(0));
      await connection.send();
      removed = 0;
    }
    if (gathered.length > 0) await this.#writeRows(target, gathered);
    if (target.bare) connection.queue(RESTORE);
  }

  async #writeRows(target: Target, steps: readonly NetRows[]): Promise<void> {
    const connection = this.#connection;
    const { deleted, updated, inserted } = await paced(netRows(steps, target.pairKey));
    // Deletions go first and insertions last, so that no unique value is ever there twice.
    if (deleted.length > 0 && !target.key) {
      connection.queue(ALLOW_SCANS, ['on']);
      await this.#writeChunks(target, target.delete, deleted, KEYLESS_CHUNKS);
      connection.queue(ALLOW_SCANS, ['off']);
    } else if (deleted.length > 0) {
      await this.#writeChunks(target, target.delete, deleted);
    }
    if (updated.length > 0) await this.#writeChunks(target, target.update, updated);
    if (inserted.length > 0) await this.#writeChunks(target, target.insert, inserted);
  }

  async #writeChunks(
    target: Target,
    statement: RowStatement,
    rows: readonly Images[],
    scale = 1,
  ): Promise<void> {
    let start = 0;
    let bytes = 0;
    for (let row = 0; row < rows.length; row += 1) {
      const images = rows[row] ?? '';
      bytes += Math.max(beforeOf(images).length, afterOf(images).length);
      if (dueForTurn(row)) await nextTurn();
      const full = row + 1 - start >= CHUNK_ROWS * scale || bytes >= CHUNK_BYTES * scale;
      if (!full && row + 1 < rows.length) continue;
      const chunk = rows.slice(start, row + 1);
      if (statement === target.insert && target.copy && chunk.length >= MIN_COPIED_ROWS) {
        const tag = await this.#connection.copy(target.copy, csvOf(chunk.map(afterOf)));
        invariant(tag === `COPY ${chunk.length}`, 'COPY stores a row for each image');
      } else {
        this.#queue(target, statement, chunk, String(chunk.length));
        if (full) await this.#connection.send();
      }
      start = row + 1;
      bytes = 0;
    }
  }

  #queue(
    target: Target,
    statement: RowStatement,
    rows: readonly Images[],
    changes: string,
    onRow?: RowHandler,
  ): void {
    const values = statement.parameters.map((parameter) =>
      arrayLiteral(
        parameter === 'found' ? rows.map((row) => target.comparable(beforeOf(row))) : rows.map(afterOf),
      ),
    );
    if (target.ownersSettings === null) {
      this.#connection.queue(statement.call, values, onRow);
      return;
    }
    const [first = null, second = null, third = null] = values;
    const { table, ownersSettings } = target;
    this.#connection.queueUsersCode(
      RUN_AS_OWNER,
      [table, JSON.stringify(ownersSettings), statement.sql, changes, first, second, third],
      onRow,
    );
  }
}
