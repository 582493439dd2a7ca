import { LRUCache } from 'lru-cache';
import type { CertificationRequest, StatementShape } from '../../shared/certification.js';
import type { LocalLoss } from '../../shared/links/certifier-link.js';
import type { Predicate } from '../../shared/readset.js';
import { type Column, isRelation, type TableName, type Version } from '../../shared/writeset.js';
import type { ConflictReport } from '../admin.js';
import type { CertDb } from '../certdb/certdb.js';
import type { Conflict } from '../core/conflict.js';

/** Limits of what the report remembers. Those that lost longest ago make room. */
const MAX_COUNTED = 500;
const MAX_RECENT = 100;
const MAX_WINNERS = 1024;
/** Limits of what it shows. */
const MAX_LISTED = 50;
const MAX_SHAPES = 5;
const MAX_TEXT_CHARACTERS = 1000;

type Recent = ConflictReport['recent'][number];

interface Counts {
  aborts: number;
  joinAborts: number;
}

/** Who lost to whom, by shapes and names alone. */
export class ConflictLog {
  readonly #db: CertDb;
  readonly #tables = new LRUCache<TableName, Counts>({ max: MAX_COUNTED });
  readonly #shapes = new LRUCache<string, number>({ max: MAX_COUNTED });
  readonly #recent: Recent[] = [];
  /** A ring by version. */
  readonly #winners: { readonly version: Version; readonly shapes: readonly StatementShape[] }[] = [];

  constructor(db: CertDb) {
    this.#db = db;
  }

  won({ source }: CertificationRequest, version: Version): void {
    if (source) this.#winners[version % MAX_WINNERS] = { version, shapes: source.shapes };
  }

  lost({ snapshot, source }: Pick<CertificationRequest, 'snapshot' | 'source'>, conflict: Conflict): void {
    const { table, cause, winner } = conflict;
    this.#countsOf(table).aborts += 1;
    // Extended certification helps only if every table of the join is chosen.
    for (const member of new Set(conflict.join?.reads.map((read) => read.table)))
      this.#countsOf(member).joinAborts += 1;
    const loserShapes = shapesNaming(table, source?.shapes ?? []);
    for (const shape of loserShapes) this.#shapes.set(shape, (this.#shapes.get(shape) ?? 0) + 1);

    const won = this.#winners[winner % MAX_WINNERS];
    this.#recent.unshift({
      atMs: Date.now(),
      table,
      cause,
      snapshot,
      winner,
      replica: source?.replica ?? null,
      read: this.#describe(conflict),
      loserShapes,
      winnerShapes: shapesNaming(table, won?.version === winner ? won.shapes : []),
    });
    if (this.#recent.length > MAX_RECENT) this.#recent.pop();
  }

  lostOn(replica: string, { table, snapshot, winner, shapes }: LocalLoss): void {
    const cause = isRelation(table) ? 'key' : 'schema';
    this.lost({ snapshot, source: { replica, shapes } }, { kind: 'conflict', cause, table, winner });
  }

  report(durable: Version): ConflictReport {
    return {
      tables: mostAborts([...this.#tables].map(([table, counts]) => ({ table, ...counts }))),
      shapes: mostAborts([...this.#shapes].map(([shape, aborts]) => ({ shape, aborts }))),
      recent: this.#recent.filter(({ winner }) => winner <= durable),
    };
  }

  #countsOf(table: TableName): Counts {
    const counts = this.#tables.get(table) ?? { aborts: 0, joinAborts: 0 };
    this.#tables.set(table, counts);
    return counts;
  }

  #describe({ cause, read, table }: Conflict): string {
    if (read) return printed(read.where, this.#db.history(table)?.relation?.columns ?? [], false);
    if (cause === 'key') return 'a row or constraint key';
    return cause === 'schema' ? 'the definition' : 'rows that it wrote and the winner had read';
  }
}

function mostAborts<T extends { readonly aborts: number }>(items: T[]): T[] {
  return items.sort((left, right) => right.aborts - left.aborts).slice(0, MAX_LISTED);
}

function shapesNaming(table: TableName, shapes: readonly StatementShape[]): string[] {
  const texts = shapes.filter(({ tables }) => tables.includes(table)).map(({ text }) => shortened(text));
  return [...new Set(texts)].slice(0, MAX_SHAPES);
}

function shortened(text: string): string {
  return text.length > MAX_TEXT_CHARACTERS ? `${text.slice(0, MAX_TEXT_CHARACTERS)}…` : text;
}

function printed(predicate: Predicate, columns: readonly Column[], nested: boolean): string {
  if ('terms' in predicate) {
    const terms = predicate.terms.map((term) => printed(term, columns, true));
    const text = shortened(terms.join(` ${predicate.kind.toUpperCase()} `));
    return nested ? `(${text})` : text;
  }
  if (!('column' in predicate)) return predicate.kind === 'true' ? 'every row' : 'no row';
  const column = columns[predicate.column]?.name ?? `column ${predicate.column + 1}`;
  if (predicate.kind === 'compare') return `${column} ${predicate.op} ?`;
  if (predicate.kind === 'derived') {
    const shapes = { fold: `lower(${column})`, md5: `md5(${column})`, field: `${column} ->> ?` };
    return `${shapes[predicate.by.kind]} IN (?)`;
  }
  const not = predicate.negated ? 'NOT ' : '';
  return predicate.kind === 'in' ? `${column} ${not}IN (?)` : `${column} IS ${not}NULL`;
}
