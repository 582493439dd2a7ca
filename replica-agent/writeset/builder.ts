import pg from 'pg';
import { ROLES } from '../../shared/databases.js';
import { type Fields, type Image, parseImage } from '../../shared/image.js';
import { CODE, EVERYTHING, SCHEMA, type Step, type TableName } from '../../shared/writeset.js';
import type { Replacement } from '../apply/replacements.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Relation, UniqueIndex } from '../catalog/model.js';
import type { Changes, Rewritten } from './changes.js';
import { type CapturedStep, DdlTexts, type Setval } from './ddl-texts.js';
import { arrayLiteral } from './fields.js';
import { KeyBuilder } from './keys.js';
import { ChangedLargeObjects, LARGE_OBJECT_CHANGES } from './large-objects.js';
import { heirsOf, netOf } from './net.js';
import { dueForTurn, type Paced } from './pace.js';
import { Run } from './run.js';
import { shapeOf } from './shape.js';
import type { Upload } from './upload.js';

const REACHES = { code: CODE, roles: ROLES, everything: EVERYTHING };
/** Commands that are replayed by their text, and may change what all databases share. */
const ABOUT_SERVER = /\b(on\s+parameter|alter\s+database|(reassign|drop)\s+owned)\b/i;
const HASH_CHUNK_ROWS = 10_000;
/** Runs a query in the client's backend. Null when it could not. */
export type HashQuery = (sql: string) => Promise<string | null>;

/** Puts one transaction's captured changes, given in order, together into steps and keys. */
export class WritesetBuilder {
  readonly keys = new KeyBuilder();
  readonly altered = new Set<TableName>();
  readonly depends = new Set<TableName>();
  ranDdl = false;
  readonly setvals: Setval[] = [];
  /** Null unless it has used DDL or changed some. */
  largeObjects: ChangedLargeObjects | null = null;
  /** The object ids of the tables whose rows each replica works out for itself. */
  readonly computed = new Set<number>();
  /** `steps` fills it. */
  readonly replaced: Replacement[] = [];
  readonly #catalog: Catalog;
  readonly #changes: Changes | null;
  readonly #uploading: Changes['uploading'];
  #steps: (Step | Run)[] = [];
  readonly #runs = new Map<TableName, Run>();
  #ddl: DdlTexts | null = null;
  /** Object ids of the relations that the transaction's DDL has locked. */
  readonly #lockedByDdl: ReadonlySet<number>;

  constructor(catalog: Catalog, lockedByDdl: ReadonlySet<number>, changes: Changes | null = null) {
    this.#changes = changes;
    this.#uploading = changes?.uploading ?? null;
    this.#catalog = catalog;
    this.#lockedByDdl = lockedByDdl;
  }

  /** All of these come before any that the trigger captured. */
  addRewritten(changes: readonly Rewritten[]): void {
    const upload = this.#changes?.upload;
    for (const change of changes) {
      const run = this.#runOf(change.relation.name, change.relation);
      if (!('slice' in change)) run.add(change);
      else if (upload) run.addSlice(change.slice, upload);
    }
  }

  /** `table` is the name that the table had at the time. */
  addCaptured(oid: number, table: TableName, before: Image | null, after: Image | null): void {
    if (table === LARGE_OBJECT_CHANGES && after !== null) {
      this.largeObjects ??= new ChangedLargeObjects(this.keys);
      this.largeObjects.add(after, Number(before));
      this.#runOf(table, null).add({ before: null, after });
      return;
    }
    const relation = this.#catalog.byOid(oid);
    const intact =
      relation?.name === table && !this.altered.has(table) && !(this.ranDdl && this.#lockedByDdl.has(oid));
    if (!intact) this.altered.add(table);
    const run = this.#runOf(table, intact ? relation : null);
    const change = { before, after };
    this.#changes?.hold(change);
    const sent = run.addCaptured(change, this.#uploading);
    if (sent) this.#changes?.moved(sent, -1);
  }

  addStep(captured: CapturedStep): void {
    if (captured.kind === 'clear') {
      // Rows that the same TRUNCATE's triggers wrote come before it, and again after it.
      const overtaken = this.#runs.get(captured.table);
      if (overtaken) this.#steps = this.#steps.filter((step) => step !== overtaken);
      this.#runs.delete(captured.table);
      this.#steps.push(captured);
      this.altered.add(captured.table);
      return;
    }
    if (captured.kind === 'setval') {
      this.setvals.push(captured);
      return;
    }
    if (captured.kind === 'owner') {
      this.#runs.clear();
      this.#steps.push(captured);
      this.altered.add(captured.name);
      return;
    }
    for (const oid of captured.computed ?? []) this.computed.add(oid);
    this.#ddl ??= new DdlTexts();
    const step = this.#ddl.stepOf(captured);
    if (!captured.temporary) this.depends.add(SCHEMA);
    if (!step) return;
    this.#runs.clear();
    this.#steps.push(step);
    this.largeObjects ??= new ChangedLargeObjects(this.keys);
    if (step.kind === 'ddl') this.largeObjects.addCommand(step);
    this.ranDdl = true;
    this.altered.add(SCHEMA);
    if (captured.reach) this.altered.add(REACHES[captured.reach]);
    if (step.kind === 'ddl' && ABOUT_SERVER.test(step.sql)) this.altered.add(ROLES);
  }

  /** Has PostgreSQL compute the unique keys that we cannot. */
  async hashKeys(query: HashQuery): Promise<void> {
    for (const [index, { relation, images }] of this.keys.toHash) {
      for (let at = 0; at < images.length && !this.altered.has(relation.name); at += HASH_CHUNK_ROWS) {
        const hashes = await query(hashSql(relation, index, images.slice(at, at + HASH_CHUNK_ROWS)));
        // Without the keys, the only sound claim is one on the whole table.
        if (hashes === null) this.altered.add(relation.name);
        else if (hashes !== '')
          for (const hash of hashes.split(',')) this.keys.claim(relation, `${index.name}#${hash}`);
      }
    }
  }

  /** Leaves each table's rows either all in slices or all in memory. Throws `tooLarge` if there is no room for the second. */
  async settleSlices(changes: Changes, upload: Upload, tooLarge: () => Error): Promise<void> {
    const sliced = this.#steps
      .filter((step) => step.kind === 'run')
      .filter(({ slices }) => slices.length > 0);
    for (const run of sliced) if (run.sliceable) run.sliceRest(upload);
    await upload.settled();
    for (const run of sliced.filter(({ sliceable }) => !sliceable)) {
      await run.unslice(upload, (tally) => {
        changes.moved(tally, 1);
        if (changes.overLimit) throw tooLarge();
      });
    }
  }

  /** Nets the changes, once their keys have been derived. */
  *steps(): Paced<Step[]> {
    const steps: Step[] = [];
    for (const step of this.#steps) {
      if (step.kind !== 'run') {
        steps.push(step);
        continue;
      }
      const { table, changes, slices } = step;
      const relation = this.altered.has(table) ? undefined : this.#catalog.byName(table);
      const shape = relation && shapeOf(relation);
      const [columns, keyOf] = [shape?.columns ?? [], shape?.keyOf ?? null];
      if (shape?.holdsNames) this.depends.add(SCHEMA);
      if (slices.length > 0) {
        if (!step.onlyInserts) this.replaced.push({ table, columns, keys: null });
        const versions = slices.map(({ version }) => version ?? 0);
        steps.push({
          kind: 'rows',
          table,
          columns,
          deleted: [],
          updated: [],
          inserted: [],
          slices: versions,
        });
        continue;
      }
      const heirs = heirsOf(changes, keyOf);
      if (heirs?.length !== 0) {
        const keys = heirs?.map((image) => keyFields(image, relation?.identity ?? [])) ?? null;
        this.replaced.push({ table, columns, keys });
      }
      const { deleted, updated, inserted } = yield* netOf(changes, keyOf);
      if (deleted.length + updated.length + inserted.length > 0)
        steps.push({ kind: 'rows', table, columns, deleted, updated, inserted });
    }
    if (this.largeObjects?.any) steps.push(this.largeObjects.step());
    return steps;
  }

  /** Of the rows that are in memory, once all have been added. */
  *deriveKeys(): Paced<void> {
    let row = 0;
    for (const step of this.#steps) {
      if (step.kind !== 'run' || !step.relation) continue;
      for (const change of step.changes) {
        this.keys.add(step.relation, change);
        if (dueForTurn(row++)) yield;
      }
    }
  }

  #runOf(table: TableName, relation: Relation | null): Run {
    let run = this.#runs.get(table);
    if (!run) {
      run = new Run(table, relation);
      this.#runs.set(table, run);
      this.#steps.push(run);
    }
    return run;
  }
}

function keyFields(image: Image, identity: readonly number[]): Fields {
  return parseImage(image, Math.max(...identity) + 1).map((field, at) =>
    identity.includes(at) ? field : null,
  );
}

function hashSql(relation: Relation, { key, nullsDistinct }: UniqueIndex, images: readonly Image[]): string {
  if (key.kind !== 'hashed') return "SELECT ''";
  const conditions = [key.predicate ?? 'true'];
  if (nullsDistinct) conditions.push(`num_nulls(${key.expressions.join(', ')}) = 0`);
  const rows = `${pg.escapeLiteral(arrayLiteral(images))}::${relation.name}[]`;
  return `SELECT string_agg(hash_record_extended(ROW(${key.expressions.join(', ')}), 0)::text, ',')
    FROM unnest(${rows}) AS changed WHERE (${conditions.join(') AND (')})`;
}
