import type { TableDescription } from '../../../shared/links/certifier-link.js';
import { OUTSIDE_PREFIX, type TableName } from '../../../shared/writeset.js';
import type { CertifierAdmin, OutsideTable } from '../../admin.js';
import { toImageForm, Unacceptable } from './values.js';

/** A table that a request names. */
export interface Table extends TableDescription {
  /** The places of an outside table's key columns; null for a replicated table. */
  readonly key: readonly number[] | null;
}

export type TableColumn = Table['columns'][number];

/** The name of a table or transaction as its caller knows it. Only replicated tables' names have a dot. */
export function publicName(name: TableName): string {
  return name.startsWith(OUTSIDE_PREFIX) ? name.slice(OUTSIDE_PREFIX.length) : name;
}

function outsideTable({ name, columns, key }: OutsideTable): Table {
  return {
    table: OUTSIDE_PREFIX + name,
    columns: columns.map((column) => ({ ...column, ordered: true })),
    key: key.map((part) => columns.findIndex((column) => column.name === part)),
  };
}

/** An outside table hides a replicated one of the same name, which its schema still reaches. */
export async function findTable(admin: CertifierAdmin, name: string): Promise<Table | null> {
  const outside = admin.outsideTables().find((table) => table.name === name);
  if (outside) return outsideTable(outside);
  const described = await admin.describe(name);
  return described && { ...described, key: null };
}

export function findColumn(table: Table, name: string): readonly [place: number, column: TableColumn] {
  const place = table.columns.findIndex((column) => column.name === name);
  const column = table.columns[place];
  if (column) return [place, column];
  const names = table.columns.map((other) => other.name).join(', ');
  throw new Unacceptable(`${publicName(table.table)} has no column ${JSON.stringify(name)}, only ${names}`);
}

export function valueFor(column: TableColumn, text: string): string {
  try {
    return toImageForm(column.kind, text);
  } catch (error) {
    throw error instanceof Unacceptable
      ? new Unacceptable(`${error.message} for column ${column.name}`)
      : error;
  }
}
