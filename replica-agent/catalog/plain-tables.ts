import type { SideConnection } from '../backend/side-connection.js';
import type { Relation } from './model.js';

/** Which tables are plain, as `install/sql/plain.sql` decides it. Each is asked about once for each catalog. */
export class PlainTables {
  readonly #connection: Pick<SideConnection, 'query'>;
  readonly #known = new WeakMap<Relation, boolean>();

  constructor(connection: Pick<SideConnection, 'query'>) {
    this.#connection = connection;
  }

  /** Returns no promise when it knows. */
  includeAll(relations: readonly Relation[]): boolean | Promise<boolean> {
    const unknown = relations.filter((relation) => !this.#known.has(relation));
    const answer = (): boolean => relations.every((relation) => this.#known.get(relation));
    return unknown.length === 0 ? answer() : this.#learn(unknown).then(answer);
  }

  /** If a table has been altered since its catalog was read, whoever wrote to it under that catalog will lose. */
  async #learn(relations: readonly Relation[]): Promise<void> {
    const { rows } = await this.#connection.query<{ oid: number }>(
      'SELECT oid FROM unnest($1::oid[]) AS oid WHERE pg_onecopy.is_plain(oid)',
      [relations.map(({ oid }) => oid)],
    );
    const plain = new Set(rows.map(({ oid }) => oid));
    for (const relation of relations) this.#known.set(relation, plain.has(relation.oid));
  }
}
