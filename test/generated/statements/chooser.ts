import type { Random } from '../../history/random.js';
import { type Catalog, type Column, isComparable, type PartKind, type Relation } from '../catalog.js';

export const SCHEMAS = ['app', '"Other Side"'] as const;
/** Triggers and rules write here. No migration touches it. */
export const JOURNAL = 'app.journal';

const STEMS = [
  'item',
  'item',
  'item',
  'Mixed Case',
  'a"b',
  "it's",
  'naïve☃',
  'a.b',
  '$1',
  'x;--',
  '%s',
  'a\\b',
];
/** Words that code which builds SQL or PL/pgSQL around a table tends to use for itself. */
const WORDS = 'new old found named version key value row t r n table select excluded tg_op __proto__'.split(
  ' ',
);

/** Writes one statement, or several that belong together. */
export type Maker = (choose: Chooser) => string | readonly string[];
export type Weighted = readonly (readonly [weight: number, maker: Maker])[];

/** The catalog has nothing that the statement could be about. Another is tried. */
export class NothingToChoose extends Error {}

/** Random choices among what the catalog holds now. */
export class Chooser {
  catalog: Catalog;
  readonly #random: Random;
  #names = 0;
  #ids = 0;

  constructor(random: Random, catalog: Catalog) {
    this.#random = random;
    this.catalog = catalog;
  }

  below(limit: number): number {
    return this.#random.below(limit);
  }

  chance(percent: number): boolean {
    return this.below(100) < percent;
  }

  maybe(percent: number, text: string): string {
    return this.chance(percent) ? text : '';
  }

  among<Item>(items: readonly Item[]): Item {
    if (items.length === 0) throw new NothingToChoose();
    return this.#random.pick(items);
  }

  of(...texts: readonly string[]): string {
    return this.among(texts);
  }

  /** At least one, and no more than `most`. */
  some<Item>(items: readonly Item[], most: number): Item[] {
    if (items.length === 0) throw new NothingToChoose();
    return this.#random.shuffled(items).slice(0, 1 + this.below(most));
  }

  times<Item>(most: number, make: () => Item): Item[] {
    return Array.from({ length: 1 + this.below(most) }, make);
  }

  /** Gives up on a statement that this version of PostgreSQL does not have. */
  since(major: number, text: string): string {
    if (this.catalog.major < major) throw new NothingToChoose();
    return text;
  }

  make(makers: Weighted): string[] {
    const tickets = makers.flatMap(([weight, maker]) => Array<Maker>(weight).fill(maker));
    for (let attempt = 0; attempt < 50; attempt++) {
      try {
        return [this.among(tickets)(this)].flat();
      } catch (error) {
        if (!(error instanceof NothingToChoose)) throw error;
      }
    }
    throw new NothingToChoose();
  }

  name(prefix = ''): string {
    return `"${prefix}${this.among(STEMS).replaceAll('"', '""')}${++this.#names}"`;
  }

  columnName(): string {
    return this.chance(12) ? `"${this.among(WORDS)}"` : this.name();
  }

  qualifiedName(): string {
    return `${this.chance(75) ? SCHEMAS[0] : SCHEMAS[1]}.${this.name()}`;
  }

  /** The first of `count` ids that no row has had. */
  freshId(count = 1): number {
    this.#ids += count;
    return this.#ids - count + 1;
  }

  usedId(): number {
    return 1 + this.below(this.#ids + 1);
  }

  role(): string {
    return this.among(this.catalog.roles);
  }

  relation(kinds: string, fits: (relation: Relation) => unknown = () => true): Relation {
    const all = this.catalog.relations.filter(({ name, kind }) => name !== JOURNAL && kinds.includes(kind));
    return this.among(all.filter(fits));
  }

  /** A table that the session may alter. Seldom a partition, which takes few changes of its own. */
  table(fits: (relation: Relation) => unknown = () => true): Relation {
    const partitions = this.chance(12);
    return this.relation('rp', (table) => table.owned && (partitions || !table.bound) && fits(table));
  }

  /** A column other than `id` whose values are the same on both sides. */
  column(relation: Relation, fits: (column: Column) => unknown = () => true): Column {
    return this.among(relation.columns.filter((it) => it.name !== 'id' && isComparable(it) && fits(it)));
  }

  part(kind: PartKind, fits: (bare: string) => boolean = () => true) {
    const parts = (table: Relation) => table.parts.filter((part) => part.kind === kind && fits(part.bare));
    const table = this.table((it) => parts(it).length > 0);
    return { table, ...this.among(parts(table)) };
  }
}

export function comparableColumns(relation: Relation): string[] {
  return relation.columns.filter(isComparable).map(({ name }) => name);
}
