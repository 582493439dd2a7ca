import type { Fields } from '../../shared/image.js';
import { mayHold } from '../../shared/meets.js';
import type { Read } from '../../shared/readset.js';
import type { Column, TableName, Version } from '../../shared/writeset.js';

/** Of older replacements, only the table is remembered. */
const MAX_KEPT = 200;

/** A transaction has given the keys of some rows to others, as by deleting and inserting them. */
export interface Replacement {
  readonly table: TableName;
  readonly columns: readonly Column[];
  /** The rows' keys, with null in all other fields. Null where we cannot tell which rows. */
  readonly keys: readonly Fields[] | null;
}

/** The replacements that committed on this server, and that a waiting statement may therefore have passed over. */
export class Replacements {
  #kept: (Replacement & { readonly version: Version })[] = [];
  readonly #dropped = new Map<TableName, Version>();

  add(version: Version, replacements: readonly Replacement[]): void {
    for (const replacement of replacements) this.#kept.push({ ...replacement, version });
    while (this.#kept.length > MAX_KEPT) {
      const oldest = this.#kept.shift();
      if (oldest) this.#dropped.set(oldest.table, oldest.version);
    }
  }

  /** One after `version` in these tables. With `readsOf`, it must be of a row that those reads may have looked for. */
  since(
    version: Version,
    tables: Iterable<TableName>,
    readsOf?: () => readonly Read[],
  ): { readonly table: TableName; readonly winner: Version } | null {
    if ((this.#kept.at(-1)?.version ?? 0) <= version) return null;
    const all = readsOf?.();
    for (const table of tables) {
      const reads = all?.filter((read) => read.table === table);
      if (reads?.length === 0) continue;
      const meets = ({ keys, columns }: Replacement): boolean =>
        !reads || !keys || keys.some((key) => reads.some(({ where }) => mayHold(where, key, columns)));
      const met = this.#kept.findLast(
        (each) => each.version > version && each.table === table && meets(each),
      );
      const winner = met?.version ?? this.#dropped.get(table) ?? 0;
      if (winner > version) return { table, winner };
    }
    return null;
  }

  forget(upTo: Version): void {
    this.#kept = this.#kept.filter(({ version }) => version > upTo);
    for (const [table, version] of this.#dropped) if (version <= upTo) this.#dropped.delete(table);
  }
}
