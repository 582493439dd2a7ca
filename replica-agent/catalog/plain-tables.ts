import type { NetRows } from '../../shared/writeset.js';
import type { SideConnection } from '../backend/side-connection.js';
import type { Relation } from './model.js';
import type { Types } from './types.js';

/** What it takes to write a table's rows on another replica: nothing, a witness, or that and users' code. */
export type Plainness = 'plain' | 'doubtful' | 'runs code';

const PLAINNESS = `SELECT oid, CASE WHEN pg_onecopy.is_plain(oid) THEN 'plain'
  WHEN pg_onecopy.runs_code(oid) THEN 'runs code' ELSE 'doubtful' END AS plainness FROM unnest($1::oid[]) AS oid`;

/** By type, text that PostgreSQL prints and cannot read: the lowest interval, and the last timestamp rounded up. */
const UNREADABLE = new Map([
  [1186, '-2562047788:'],
  [1114, '294277-01-01'],
  [1184, '294277-01-01'],
]);
const unreadableIn = new WeakMap<Relation, readonly string[]>();

/** Whether new rows of a plain table may hold a value that is not read back after all. */
export function holdsUnreadable(relation: Relation, types: Types, { updated, inserted }: NetRows): boolean {
  let texts = unreadableIn.get(relation);
  if (!texts) {
    const parts = relation.columns.flatMap(({ typeOid }) => types.parts(typeOid));
    texts = [...new Set(parts.flatMap(({ oid }) => UNREADABLE.get(oid) ?? []))];
    unreadableIn.set(relation, texts);
  }
  return texts.some(
    (text) =>
      inserted.some((image) => image.includes(text)) || updated.some(([, after]) => after.includes(text)),
  );
}

/** Which tables are plain, as `install/sql/plain.sql` decides it. Each is asked about once, and again when DDL may have changed it. */
export class PlainTables {
  readonly #connection: Pick<SideConnection, 'query'>;
  readonly #known = new WeakMap<Relation, Plainness>();

  constructor(connection: Pick<SideConnection, 'query'>) {
    this.#connection = connection;
  }

  /** That of the least plain among them. Returns no promise when it knows. */
  of(relations: readonly Relation[]): Plainness | Promise<Plainness> {
    let least: Plainness = 'plain';
    for (const relation of relations) {
      const known = this.#known.get(relation);
      if (!known) return this.#learn(relations).then(() => this.of(relations));
      if (known !== 'plain' && least !== 'runs code') least = known;
    }
    return least;
  }

  /** If a table has been altered since its catalog was read, whoever wrote to it under that catalog will lose. */
  async #learn(relations: readonly Relation[]): Promise<void> {
    const oids = relations.map(({ oid }) => oid);
    const { rows } = await this.#connection.query<{ oid: number; plainness: Plainness }>(PLAINNESS, [oids]);
    const found = new Map(rows.map(({ oid, plainness }) => [oid, plainness]));
    for (const relation of relations) this.#known.set(relation, found.get(relation.oid) ?? 'runs code');
  }
}
