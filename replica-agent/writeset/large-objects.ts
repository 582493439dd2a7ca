import { ROLES } from '../../shared/databases.js';
import { type Image, parseImage } from '../../shared/image.js';
import { MAX_PREDICATE_VALUES, type Read, wholeTable } from '../../shared/readset.js';
import {
  dropsRole,
  type RowChanges,
  type Step,
  type TableName,
  type Version,
} from '../../shared/writeset.js';
import { tokensOf } from '../analysis/text/tokens.js';
import { groupBy } from '../catalog/grouping.js';
import type { KeyBuilder } from './keys.js';

/** No such tables exist. This one gets a row for each large object that a commit changes, which is all that the certifier needs. */
export const LARGE_OBJECTS: TableName = 'pg_onecopy.large_objects';
/** This one gets what was done to them, in order, as values of `pg_onecopy.large_object_change`. */
export const LARGE_OBJECT_CHANGES: TableName = 'pg_onecopy.large_object_changes';

/** A transaction that changes more objects than this conflicts with every other that uses any. */
const MAX_OBJECTS = 10_000;

export function isAboutLargeObjects(table: TableName): boolean {
  return table === LARGE_OBJECTS || table === LARGE_OBJECT_CHANGES;
}

export function readsOf(ids: readonly number[]): Read[] {
  return Array.from({ length: Math.ceil(ids.length / MAX_PREDICATE_VALUES) }, (_, at) => {
    const values = ids.slice(at * MAX_PREDICATE_VALUES, (at + 1) * MAX_PREDICATE_VALUES).map(String);
    return { table: LARGE_OBJECTS, where: { kind: 'in', column: 0, values, negated: false }, columns: 'all' };
  });
}

/** The large objects that a command may change, or may need to stay as they are. It goes by the words, and errs towards more. */
function reachOf({ sql, origin }: Extract<Step, { kind: 'ddl' }>): readonly number[] | 'all' {
  if (!origin || !/large|owned/i.test(sql)) return [];
  if (origin.settings.standard_conforming_strings === 'off') return 'all';
  const words = Array.from(tokensOf(sql), ({ kind, text, start, end }) =>
    kind === 'number' ? sql.slice(start, end) : kind === 'quoted' ? '?' : text,
  );
  const text = `${words.join(' ')} `;
  if (/\b(drop|reassign) owned /.test(text)) return 'all';
  if (!/ large objects? /.test(text)) return [];
  const lists = [...text.matchAll(/ large objects? (?:(\d+(?: , \d+)*) (?:owner|to|from|is) )?/g)];
  if (lists.some(([, list]) => list === undefined)) return 'all';
  return lists.flatMap(([, list = '']) => list.split(' , ').map(Number));
}

/**
 * Which large objects one transaction has changed. Replicas repeat what it did, and get the same result only from the same
 * start. PostgreSQL locks no more than the pages, so each object is guarded, even against transactions of the same server.
 */
export class ChangedLargeObjects {
  /** Each with the version that it was first changed at; 0 stands for the snapshot. */
  readonly #since = new Map<number, Version>();
  #all = false;
  readonly #keys: KeyBuilder;

  constructor(keys: KeyBuilder) {
    this.#keys = keys;
  }

  add(change: Image, since: Version): void {
    const [id, action] = parseImage(change, 2);
    this.#add(Number(id), since);
    // No witness tries it and no lock holds its owner, whom a transaction in any database may drop or rename.
    if (action === 'create') this.#keys.marks.add(ROLES, parseImage(change)[3] ?? '');
  }

  addCommand(step: Extract<Step, { kind: 'ddl' }>): void {
    if (dropsRole(step)) this.#keys.checks.add(ROLES, [...tokensOf(step.sql)].at(-1)?.text ?? '');
    const reach = reachOf(step);
    if (reach === 'all') this.#all = true;
    else for (const id of reach) this.#add(id, 0);
  }

  guards(): Read[] {
    if (this.#all) return [{ ...wholeTable(LARGE_OBJECTS), since: 0 }];
    const byVersion = groupBy([...this.#since], ([, since]) => since);
    return [...byVersion].flatMap(([since, changed]) =>
      readsOf(changed.map(([id]) => id)).map((read) => ({ ...read, since })),
    );
  }

  /** To the certifier, rows without columns change the whole table. */
  step(): RowChanges {
    const columns = this.#all ? [] : ([{ name: 'id', kind: 'int' }] as const);
    const inserted = this.#all ? ['()'] : Array.from(this.#since.keys(), (id) => `(${id})`);
    return { kind: 'rows', table: LARGE_OBJECTS, columns, deleted: [], updated: [], inserted };
  }

  get any(): boolean {
    return this.#all || this.#since.size > 0;
  }

  #add(id: number, since: Version): void {
    if (this.#since.size >= MAX_OBJECTS) this.#all = true;
    else this.#since.set(id, Math.min(since, this.#since.get(id) ?? since));
  }
}
