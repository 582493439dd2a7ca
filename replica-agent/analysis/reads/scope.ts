import type { Alias } from 'libpg-query';
import type { Names } from '../names.js';
import type { Source } from '../text/source.js';
import { strings } from '../text/tree.js';
import type { Constant } from '../values/constant.js';
import type { Origin, Scan } from './scan.js';

/** A column as a query sees it. */
export interface Field {
  /** Null when PostgreSQL makes one up. */
  readonly name: string | null;
  /** Set when it is a table's column unchanged, so that a condition on it holds for the table. */
  readonly origin: Origin | null;
  /** Set when each value comes from this column, though conditions cannot reach it. */
  readonly drawnFrom?: Origin | null;
  /** Set when its values are written out, as in VALUES. */
  readonly constants?: readonly Constant[] | null;
  /** Records that the result depends on its value. */
  use(): void;
}

export interface Row {
  readonly fields: readonly Field[];
  /** It has more fields, at unknown places, which need no recording when they are used. */
  readonly open: boolean;
  /** The scans that conditions on this row may restrict. */
  readonly scans: readonly Scan[];
}

export const UNKNOWN_ROW: Row = { fields: [], open: true, scans: [] };

/** A row under the name that qualifies its fields. */
export interface Range {
  readonly name: string | null;
  /** Set for a relation without an alias, which its schema may qualify too. */
  readonly schema: string | null;
  readonly row: Row;
}

/** One member of a FROM list. A join has one row, but may have several ranges. */
export interface Item {
  readonly row: Row;
  readonly ranges: readonly Range[];
}

export interface Scope {
  readonly parent: Scope | null;
  readonly items: readonly Item[];
  /** Each call stands for one reference to the CTE. */
  readonly ctes: ReadonlyMap<string, () => Row>;
  readonly names: Names;
  /** Null inside a view, whose text is not the statement's. */
  readonly source: Source | null;
  /** Set inside a trigger's function. */
  readonly variables?: Variables;
}

export interface Variables {
  /** Where a column or a range has one of these names too, a setting decides which is meant. */
  readonly names: ReadonlySet<string>;
  /** For a field of NEW or OLD whose value we will learn. */
  constant(path: readonly string[]): Constant | null;
}

export const SYSTEM_COLUMNS = new Set(['ctid', 'xmin', 'xmax', 'cmin', 'cmax', 'tableoid']);

const NO_CTES: Scope['ctes'] = new Map();

export function rootScope(names: Names, source: Source | null): Scope {
  return { parent: null, items: [], ctes: NO_CTES, names, source };
}

export function within(parent: Scope, items: readonly Item[], ctes = NO_CTES): Scope {
  return { ...parent, parent, items, ctes };
}

export function itemOf(row: Row, name: string | null, schema: string | null = null): Item {
  return { row, ranges: [{ name, schema, row }] };
}

export function computed(name: string | null): Field {
  return { name, origin: null, use() {} };
}

export function rowOf(scan: Scan): Row {
  const fields = scan.relation.columns.map(({ name }, position) => ({
    name,
    origin: scan.origin(position),
    use: () => scan.use(position),
  }));
  return { fields, open: false, scans: [scan] };
}

export function useAll(row: Row): void {
  for (const field of row.fields) field.use();
}

/** The row of a query that limits, ranks or otherwise keeps outer conditions from reaching its tables. */
export function sealed(row: Row): Row {
  useAll(row);
  return { fields: row.fields.map((field) => computed(field.name)), open: row.open, scans: [] };
}

/** As `sealed`, for a query that only leaves some of its rows out. */
export function limited(row: Row): Row {
  useAll(row);
  const fields = row.fields.map((field) => ({
    ...computed(field.name),
    drawnFrom: field.origin ?? field.drawnFrom ?? null,
  }));
  return { fields, open: row.open, scans: [] };
}

export function renamed(row: Row, names: readonly string[]): Row {
  if (names.length === 0) return row;
  if (row.open) return { ...sealed(row), fields: names.map(computed) };
  return { ...row, fields: row.fields.map((field, at) => ({ ...field, name: names[at] ?? field.name })) };
}

export function aliased(row: Row, alias: Alias): Item {
  return itemOf(renamed(row, strings(alias.colnames)), alias.aliasname ?? null);
}

export function hasUnknownNames(row: Row): boolean {
  return row.open || row.fields.some((field) => field.name === null);
}

export function findCte(scope: Scope, name: string): (() => Row) | undefined {
  return scope.ctes.get(name) ?? (scope.parent ? findCte(scope.parent, name) : undefined);
}

/** `qualifier` is a range's name, perhaps after a schema and a database. */
export function findRange(scope: Scope, qualifier: readonly string[]): Range | undefined {
  const [name, schema] = [qualifier.at(-1), qualifier.at(-2)];
  for (let level: Scope | null = scope; level; level = level.parent) {
    const ranges = level.items.flatMap((item) => item.ranges);
    const found = ranges.find(
      (range) => range.name === name && (schema === undefined || range.schema === schema),
    );
    const shadowed = qualifier.some((part) => scope.variables?.names.has(part));
    if (found) return shadowed ? { ...found, row: { ...sealed(found.row), open: true } } : found;
    // A function without an alias has a name that we may not know, and it would hide outer ones.
    if (ranges.some((range) => range.name === null && range.row.open)) {
      const hidden = level.parent && findRange(level.parent, qualifier);
      return hidden ? { ...hidden, row: { ...sealed(hidden.row), open: true } } : undefined;
    }
  }
  return undefined;
}

/** The field that a name means, as PostgreSQL resolves it. It has no origin where there is any doubt. */
export function findField(scope: Scope, path: readonly string[]): Field | undefined {
  const name = path.at(-1);
  const named = (row: Row) => row.fields.filter((field) => field.name === name);
  if (path.length > 1) {
    const range = findRange(scope, path.slice(0, -1));
    return range && named(range.row)[0];
  }
  let doubtful = scope.variables?.names.has(name ?? '') ?? false;
  for (let level: Scope | null = scope; level; level = level.parent) {
    const [field] = level.items.flatMap((item) => named(item.row));
    if (field) return doubtful ? { name: field.name, origin: null, use: field.use } : field;
    doubtful ||= SYSTEM_COLUMNS.has(name ?? '') || level.items.some((item) => hasUnknownNames(item.row));
  }
  return undefined;
}
