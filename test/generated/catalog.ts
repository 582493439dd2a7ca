import type { Connection } from '../support/connection.js';

/** Names are quoted and qualified, ready for SQL, except for `bare`, which is only quoted. */
export interface Named {
  readonly name: string;
  readonly bare: string;
}

export interface Column {
  readonly name: string;
  readonly type: string;
  readonly notNull: boolean;
  readonly generated: boolean;
  readonly identity: boolean;
  readonly inherited: boolean;
  /** The table that its foreign key refers to. */
  readonly references: string | null;
}

/** Every generated relation has an integer column `id`, which is never dropped or renamed. */
export interface Relation extends Named {
  readonly kind: 'r' | 'p' | 'v' | 'm';
  /** The session's role may alter it. */
  readonly owned: boolean;
  readonly keyed: boolean;
  readonly populated: boolean;
  readonly parent: string | null;
  readonly bound: string | null;
  readonly partitionKey: string | null;
  readonly columns: readonly Column[];
  /** What hangs on it, by the word that DROP takes. */
  readonly parts: readonly (Named & { readonly kind: PartKind })[];
}

export type PartKind = 'CONSTRAINT' | 'INDEX' | 'TRIGGER' | 'RULE' | 'POLICY' | 'STATISTICS';

export interface UserType extends Named {
  readonly kind: 'd' | 'e' | 'c' | 'r';
  readonly arrayName: string;
  readonly base: string | null;
  readonly notNull: boolean;
  readonly labels: readonly string[];
  readonly fields: readonly { readonly name: string; readonly type: string }[];
  readonly checks: readonly { readonly name: string; readonly text: string }[];
}

export interface Catalog {
  readonly major: number;
  readonly superuser: boolean;
  readonly relations: readonly Relation[];
  readonly types: readonly UserType[];
  readonly sequences: readonly Named[];
  readonly publications: readonly string[];
  readonly roles: readonly string[];
}

const named = (name: string, schema: string) =>
  `(SELECT format('%I.%I', nspname, ${name}) FROM pg_namespace WHERE oid = ${schema})`;
const typeName = (oid: string) =>
  `(SELECT ${named('typname', 'typnamespace')} FROM pg_type n WHERE n.oid = ${oid})`;
const tableName = (oid: string) =>
  `(SELECT ${named('relname', 'relnamespace')} FROM pg_class n WHERE n.oid = ${oid})`;
const list = (query: string, order = 'name') =>
  `(SELECT coalesce(json_agg(item ORDER BY ${order}), '[]') FROM (${query}) item)`;
const part = (kind: PartKind, name: string, from: string, schema = 'c.relnamespace') =>
  `SELECT '${kind}' AS kind, quote_ident(${name}) AS bare, ${named(name, schema)} AS name FROM ${from}`;

const OURS = "(SELECT oid FROM pg_namespace WHERE nspname IN ('app', 'Other Side'))";

const COLUMNS = `
  SELECT attnum, quote_ident(attname) AS name, ${typeName('atttypid')} AS type, attnotnull AS "notNull",
    attgenerated <> '' AS generated, attidentity <> '' AS identity, attinhcount > 0 AS inherited,
    (SELECT min(${tableName('confrelid')}) FROM pg_constraint
      WHERE conrelid = attrelid AND contype = 'f' AND conparentid = 0 AND conkey = ARRAY[attnum]) AS "references"
  FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped`;

const PARTS = [
  part('CONSTRAINT', 'conname', 'pg_constraint WHERE conrelid = c.oid AND conislocal AND conparentid = 0'),
  part('INDEX', 'i.relname', 'pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid'),
  part('TRIGGER', 'tgname', 'pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal'),
  part('RULE', 'rulename', "pg_rewrite WHERE ev_class = c.oid AND rulename <> '_RETURN'"),
  part('POLICY', 'polname', 'pg_policy WHERE polrelid = c.oid'),
  part('STATISTICS', 'stxname', 'pg_statistic_ext WHERE stxrelid = c.oid', 'stxnamespace'),
].join(' UNION ALL ');

const RELATIONS = `
  SELECT ${named('relname', 'relnamespace')} AS name, quote_ident(relname) AS bare, relkind AS kind,
    pg_has_role(relowner, 'USAGE') AS owned, relispopulated AS populated,
    EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p' AND NOT condeferrable) AS keyed,
    (SELECT min(${tableName('inhparent')}) FROM pg_inherits WHERE inhrelid = c.oid) AS parent,
    pg_get_expr(relpartbound, c.oid) AS bound, pg_get_partkeydef(c.oid) AS "partitionKey",
    ${list(COLUMNS, 'attnum')} AS columns, ${list(PARTS, 'kind, name')} AS parts
  FROM pg_class c WHERE relkind IN ('r', 'p', 'v', 'm') AND relnamespace IN ${OURS}`;

const TYPES = `
  SELECT ${named('t.typname', 't.typnamespace')} AS name, quote_ident(typname) AS bare, typtype AS kind,
    ${typeName('t.typarray')} AS "arrayName", ${typeName('t.typbasetype')} AS base, typnotnull AS "notNull",
    ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) AS labels,
    ${list(
      `SELECT attnum, quote_ident(attname) AS name, ${typeName('atttypid')} AS type
      FROM pg_attribute WHERE attrelid = t.typrelid AND NOT attisdropped`,
      'attnum',
    )} AS fields,
    ${list(`SELECT quote_ident(conname) AS name, pg_get_constraintdef(oid) AS text
      FROM pg_constraint WHERE contypid = t.oid AND contype = 'c'`)} AS checks
  FROM pg_type t WHERE typnamespace IN ${OURS} AND (typtype IN ('d', 'e', 'r')
    OR EXISTS (SELECT FROM pg_class WHERE oid = typrelid AND relkind = 'c'))`;

const CATALOG = `SELECT json_build_object(
  'major', current_setting('server_version_num')::int / 10000,
  'superuser', current_setting('is_superuser')::bool,
  'relations', ${list(RELATIONS)},
  'types', ${list(TYPES)},
  'sequences', ${list(`SELECT ${named('relname', 'relnamespace')} AS name, quote_ident(relname) AS bare
    FROM pg_class WHERE relkind = 'S' AND relnamespace IN ${OURS}`)},
  'publications', ARRAY(SELECT quote_ident(pubname) FROM pg_publication ORDER BY 1),
  'roles', ARRAY(SELECT quote_ident(rolname) FROM pg_roles
    WHERE NOT rolsuper AND rolname !~ '^pg_' ORDER BY 1))`;

/** What the session sees, its uncommitted changes included. Ordered by name, so that a seed repeats. */
export async function readCatalog(db: Connection): Promise<Catalog> {
  const { rows } = await db.query<[Catalog]>({ name: 'catalog', text: CATALOG, rowMode: 'array' });
  return rows[0]?.[0] as Catalog;
}

/**
 * A column whose name starts with a tilde is filled by a sequence, the clock or chance. Its values differ from
 * the plain server's, so it stays out of keys, predicates and results. Renames and copies keep the tilde.
 */
export function isComparable(column: Column): boolean {
  return !column.name.startsWith('"~');
}
