import type { ValueKind } from '../../shared/values.js';
import { append } from './grouping.js';
import {
  type Cascade,
  type CatalogColumn,
  FIRST_USER_OID,
  type ForeignKeyEnd,
  type Relation,
} from './model.js';
import type { ConstraintRow } from './rows.js';

export interface Table extends Pick<Relation, 'oid' | 'name' | 'kind' | 'columns' | 'descendants'> {
  /** The attribute number of each column. */
  readonly numbers: readonly number[];
}

/** Each by the object id of a table that stores rows. */
export interface ForeignKeys {
  readonly references: Map<number, ForeignKeyEnd[]>;
  readonly referencedBy: Map<number, ForeignKeyEnd[]>;
  readonly cascades: Map<number, Cascade[]>;
  readonly deferrable: Set<number>;
}

interface End {
  readonly key: readonly CatalogColumn[];
  readonly stores: readonly Table[];
}

/** CASCADE, SET NULL and SET DEFAULT. */
const WRITING_ACTIONS = ['c', 'n', 'd'];

export function foreignKeysFrom(
  constraints: readonly ConstraintRow[],
  tableOf: (oid: number) => Table | undefined,
): ForeignKeys {
  const found: ForeignKeys = {
    references: new Map(),
    referencedBy: new Map(),
    cascades: new Map(),
    deferrable: new Set(),
  };
  const endOf = (table: Table, numbers: readonly number[] | null): End => ({
    key: (numbers ?? []).flatMap((number) => table.columns[table.numbers.indexOf(number)] ?? []),
    // A foreign key covers a table's partitions, but not its inheritance children.
    stores: (table.kind === 'partitioned' ? table.descendants : [table.oid])
      .flatMap((oid) => tableOf(oid) ?? [])
      .filter((store) => store.kind === 'table'),
  });
  for (const row of constraints) {
    const [holder, target] = [tableOf(row.table), tableOf(row.referenced)];
    if (!holder || !target) continue;
    const [child, parent] = [endOf(holder, row.keys), endOf(target, row.referencedKeys)];
    const common = { name: `${holder.name}.${row.name}`, kinds: sharedKinds(row, child, parent) };
    addEnds(found.references, common, child, parent);
    addEnds(found.referencedBy, common, parent, child);
    for (const store of parent.stores) {
      for (const cascade of cascadesOf(row, parent)) append(found.cascades, store.oid, cascade);
    }
    if (row.deferrable)
      for (const store of [...child.stores, ...parent.stores]) found.deferrable.add(store.oid);
  }
  return found;
}

function addEnds(
  ends: Map<number, ForeignKeyEnd[]>,
  common: Pick<ForeignKeyEnd, 'name' | 'kinds'>,
  near: End,
  far: End,
): void {
  const others = far.stores.map((store) => store.name).sort();
  for (const store of near.stores) {
    const columns = near.key.map(({ name }) => store.columns.findIndex((column) => column.name === name));
    append(ends, store.oid, { ...common, columns, others });
  }
}

function cascadesOf(row: ConstraintRow, parent: End): Cascade[] {
  const common = { key: parent.key.map((column) => column.name), table: row.table };
  const cascades: Cascade[] = [];
  if (WRITING_ACTIONS.includes(row.onUpdate)) cascades.push({ ...common, on: 'update', performs: 'update' });
  if (WRITING_ACTIONS.includes(row.onDelete)) {
    cascades.push({ ...common, on: 'delete', performs: row.onDelete === 'c' ? 'delete' : 'update' });
  }
  return cascades;
}

function sharedKinds(row: ConstraintRow, child: End, parent: End): ForeignKeyEnd['kinds'] {
  if (row.period || row.operators?.some((operator) => operator >= FIRST_USER_OID)) return null;
  const kinds = child.key.map((column, at) => sharedKind(column, parent.key[at]));
  return kinds.every((kind) => kind !== 'opaque') ? kinds : null;
}

function sharedKind(child: CatalogColumn, parent: CatalogColumn | undefined): ValueKind {
  if (child.kind === 'int' && parent?.kind === 'numeric') return 'numeric';
  if (child.kind !== parent?.kind) return 'opaque';
  // A date and a timestamp print differently, and meet a timestamptz in the session's time zone.
  return child.kind === 'time' && child.baseType !== parent.baseType ? 'opaque' : child.kind;
}
