import type { Definition, Definitions } from './definitions.js';
import { foreignKeysFrom, type Table } from './foreign-keys.js';
import { append } from './grouping.js';
import type { ForeignKeyEnd, Relation } from './model.js';

const byName = (ends: ForeignKeyEnd[] = []) => ends.sort((a, b) => (a.name < b.name ? -1 : 1));

/** Adds to definitions what inheritance and foreign keys make of them. */
export class Links {
  readonly #definitions: Definitions;
  readonly #children = new Map<number, number[]>();
  readonly #tables = new Map<number, Table>();

  constructor(definitions: Definitions) {
    this.#definitions = definitions;
    for (const { own, parents } of definitions.values())
      for (const parent of parents) append(this.#children, parent, own.oid);
  }

  /** The relations whose links can differ because these have changed from what is in `before`. */
  around(changed: readonly number[], before: Definitions): Set<number> {
    const former = changed.flatMap((oid) => before.get(oid) ?? []);
    const near = this.#kin([...changed, ...former.flatMap(({ parents }) => parents)]);
    const keys = [...this.#keysOf(near), ...former.flatMap(({ foreignKeys }) => foreignKeys)];
    return this.#kin([...near, ...keys.flatMap(({ table, referenced }) => [table, referenced])]);
  }

  /** With each relation, `oids` must have all its ancestors. Leaves out those that do not exist. */
  relations(oids: ReadonlySet<number>): Relation[] {
    const keys = foreignKeysFrom(this.#keysOf(oids), (oid) => this.#tableOf(oid));
    return [...oids].flatMap((oid) => {
      const own = this.#definitions.get(oid)?.own;
      if (!own) return [];
      return Object.assign({}, own, {
        descendants: this.#tableOf(oid)?.descendants ?? [],
        references: byName(keys.references.get(oid)),
        referencedBy: byName(keys.referencedBy.get(oid)),
        cascades: keys.cascades.get(oid) ?? [],
        deferrable: own.deferrable || keys.deferrable.has(oid),
      });
    });
  }

  /** These, and all that inheritance ties to them in either direction. */
  #kin(oids: readonly number[]): Set<number> {
    const kin = new Set(oids);
    for (const oid of kin) {
      for (const parent of this.#definitions.get(oid)?.parents ?? []) kin.add(parent);
      for (const child of this.#children.get(oid) ?? []) kin.add(child);
    }
    return kin;
  }

  /** The foreign keys that have an end among these. */
  #keysOf(oids: ReadonlySet<number>): Definition['foreignKeys'] {
    const found = [];
    for (const { foreignKeys } of this.#definitions.values())
      for (const key of foreignKeys) if (oids.has(key.table) || oids.has(key.referenced)) found.push(key);
    return found;
  }

  #tableOf(oid: number): Table | undefined {
    const definition = this.#definitions.get(oid);
    if (!definition || this.#tables.has(oid)) return this.#tables.get(oid);
    const family = new Set([oid]);
    for (const parent of family) for (const child of this.#children.get(parent) ?? []) family.add(child);
    const { name, kind, columns } = definition.own;
    const table = {
      oid,
      name,
      kind,
      columns,
      numbers: definition.numbers,
      descendants: [...family].slice(1),
    };
    this.#tables.set(oid, table);
    return table;
  }
}
