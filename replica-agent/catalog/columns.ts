import type { TableName } from '../../shared/writeset.js';
import { groupBy } from './grouping.js';
import type { CatalogColumn } from './model.js';
import { codeOf, isNextval } from './node-tree.js';
import type { AttributeRow, CollationRow, ObjectRows, RelationRows } from './rows.js';
import type { Types } from './types.js';

const DEFAULT_COLLATION = 100;

export class Collations {
  readonly #special: ReadonlyMap<number, CollationRow>;
  readonly #database: ObjectRows['database'][number] | undefined;

  constructor(rows: ObjectRows) {
    this.#special = new Map(rows.collations.map((collation) => [collation.oid, collation]));
    this.#database = rows.database[0];
  }

  /** The qualified name of a collation under which different texts can be equal; else null. */
  nondeterministic(oid: number): string | null {
    const collation = this.#special.get(oid);
    return collation && !collation.deterministic ? collation.name : null;
  }

  /** Whether it sorts as UTF-8 bytes do. */
  bytewise(oid: number): boolean {
    if (!this.#database?.utf8) return false;
    return (oid === DEFAULT_COLLATION ? this.#database : this.#special.get(oid))?.bytewise === true;
  }
}

/** Returns what turns a stored attribute into a column. */
export function columnBuilder(
  rows: RelationRows,
  types: Types,
  collations: Collations,
  nameOf: (oid: number) => TableName | undefined,
): (attribute: AttributeRow) => CatalogColumn {
  const defaults = groupBy(rows.defaults, (row) => row.table);
  const identities = groupBy(rows.identities, (row) => row.table);
  return (attribute) => {
    const isOwn = (row: { number: number }) => row.number === attribute.number;
    const stored = defaults.get(attribute.table)?.find(isOwn);
    const sequence =
      stored && isNextval(stored.tree)
        ? stored.sequence
        : identities.get(attribute.table)?.find(isOwn)?.sequence;
    const kind = collations.nondeterministic(attribute.collation)
      ? 'opaque'
      : types.valueKind(attribute.type);
    const family = types.family(attribute.type);
    const baseType = types.base(attribute.type);
    return {
      name: attribute.name,
      kind,
      typeOid: attribute.type,
      ordered:
        kind !== 'opaque' &&
        family !== 'enum' &&
        (family !== 'string' || collations.bytewise(attribute.collation)),
      collated: attribute.collation !== 0 && attribute.collation !== DEFAULT_COLLATION,
      generated: attribute.generated === 's' ? 'stored' : attribute.generated === 'v' ? 'virtual' : null,
      sequence: nameOf(sequence ?? 0) ?? null,
      baseType,
      rounds: attribute.typmod >= 0 || baseType !== attribute.type,
      default: stored ? codeOf(stored.tree) : null,
    };
  };
}
