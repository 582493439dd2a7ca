import { setImmediate as nextTurn } from 'node:timers/promises';
import pg from 'pg';
import { ROLES } from '../../shared/databases.js';
import { type Fields, type Image, parseImage } from '../../shared/image.js';
import { CODE, EVERYTHING, SCHEMA, type Step, type TableName } from '../../shared/writeset.js';
import type { Replacement } from '../apply/replacements.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Relation, UniqueIndex } from '../catalog/model.js';
import { type CapturedStep, DdlTexts, type Setval } from './ddl-texts.js';
import { arrayLiteral, keyReader } from './fields.js';
import { KeyBuilder, type RowChange } from './keys.js';
import { ChangedLargeObjects, LARGE_OBJECT_CHANGES } from './large-objects.js';
import { dueForTurn, NetChange } from './net.js';

const REACHES = { code: CODE, roles: ROLES, everything: EVERYTHING };
/** Commands that are replayed by their text, and may change what all databases share. */
const ABOUT_SERVER = /\b(on\s+parameter|alter\s+database|(reassign|drop)\s+owned)\b/i;
const HASH_CHUNK_ROWS = 10_000;
/** The object ids of regproc, regclass and their kin, whose values are names that DDL can take away. */
const NAMING_TYPES = new Set([24, 2202, 2203, 2204, 2205, 2206, 3734, 3769, 4089, 4096, 4191]);

/** The changes to one table between two steps of another kind. */
interface Run {
  readonly kind: 'run';
  readonly table: TableName;
  readonly change: NetChange;
}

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
  #steps: (Step | Run)[] = [];
  readonly #runs = new Map<TableName, Run>();
  #ddl: DdlTexts | null = null;
  /** Object ids of the relations that the transaction's DDL has locked. */
  readonly #lockedByDdl: ReadonlySet<number>;

  constructor(catalog: Catalog, lockedByDdl: ReadonlySet<number>) {
    this.#catalog = catalog;
    this.#lockedByDdl = lockedByDdl;
  }

  addChange(change: RowChange): void {
    this.keys.add(change);
    this.#runOf(change.relation.name).add(change.before, change.after);
  }

  /** `table` is the name that the table had at the time. */
  addCaptured(oid: number, table: TableName, before: Image | null, after: Image | null): void {
    if (table === LARGE_OBJECT_CHANGES && after !== null) {
      this.largeObjects ??= new ChangedLargeObjects(this.keys);
      this.largeObjects.add(after, Number(before));
      this.#runOf(table).add(null, after);
      return;
    }
    const relation = this.#catalog.byOid(oid);
    if (
      relation?.name === table &&
      !this.altered.has(table) &&
      !(this.ranDdl && this.#lockedByDdl.has(oid))
    ) {
      this.addChange({ relation, before, after });
    } else {
      this.altered.add(table);
      this.#runOf(table).add(before, after);
    }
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

  async steps(): Promise<Step[]> {
    const steps: Step[] = [];
    for (const step of this.#steps) {
      if (step.kind !== 'run') {
        steps.push(step);
        continue;
      }
      const { table, change } = step;
      const relation = this.altered.has(table) ? undefined : this.#catalog.byName(table);
      const shape = relation && shapeOf(relation);
      const heirs = change.heirs(shape?.keyOf ?? null);
      if (heirs?.length !== 0) {
        const keys = heirs?.map((image) => keyFields(image, relation?.identity ?? [])) ?? null;
        this.replaced.push({ table, columns: shape?.columns ?? [], keys });
      }
      const rows = await change.rows(shape?.keyOf ?? null);
      if (shape?.holdsNames) this.depends.add(SCHEMA);
      if (rows.deleted.length + rows.updated.length + rows.inserted.length === 0) continue;
      steps.push({ kind: 'rows', table, columns: shape?.columns ?? [], ...rows });
    }
    if (this.largeObjects?.any) steps.push(this.largeObjects.step());
    return steps;
  }

  #runOf(table: TableName): NetChange {
    let run = this.#runs.get(table);
    if (!run) {
      run = { kind: 'run', table, change: new NetChange() };
      this.#runs.set(table, run);
      this.#steps.push(run);
    }
    return run.change;
  }
}

export async function addChanges(builder: WritesetBuilder, changes: readonly RowChange[]): Promise<void> {
  let row = 0;
  for (const change of changes) {
    builder.addChange(change);
    if (dueForTurn(row++)) await nextTurn();
  }
}

function keyFields(image: Image, identity: readonly number[]): Fields {
  return parseImage(image, Math.max(...identity) + 1).map((field, at) =>
    identity.includes(at) ? field : null,
  );
}

interface Shape {
  readonly columns: Extract<Step, { kind: 'rows' }>['columns'];
  readonly keyOf: ((image: Image) => string) | null;
  readonly holdsNames: boolean;
}

const shapes = new WeakMap<Relation, Shape>();

function shapeOf(relation: Relation): Shape {
  let shape = shapes.get(relation);
  if (!shape) {
    shape = {
      columns: relation.columns.map(({ name, kind }) => ({ name, kind })),
      keyOf: relation.identity && keyReader(relation.identity),
      holdsNames: relation.columns.some((column) => NAMING_TYPES.has(column.typeOid)),
    };
    shapes.set(relation, shape);
  }
  return shape;
}

function hashSql(relation: Relation, { key, nullsDistinct }: UniqueIndex, images: readonly Image[]): string {
  if (key.kind !== 'hashed') return "SELECT ''";
  const conditions = [key.predicate ?? 'true'];
  if (nullsDistinct) conditions.push(`num_nulls(${key.expressions.join(', ')}) = 0`);
  const rows = `${pg.escapeLiteral(arrayLiteral(images))}::${relation.name}[]`;
  return `SELECT string_agg(hash_record_extended(ROW(${key.expressions.join(', ')}), 0)::text, ',')
    FROM unnest(${rows}) AS changed WHERE (${conditions.join(') AND (')})`;
}
