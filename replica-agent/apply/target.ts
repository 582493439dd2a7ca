import { formatImage, type Image, parseImage } from '../../shared/image.js';
import type { TableName } from '../../shared/writeset.js';
import { REWRITTEN_MARK } from '../analysis/plan.js';
import { type Call, call } from '../backend/caller.js';
import { keyReader } from '../writeset/fields.js';

/** What `pg_onecopy.describe_target` returns. Names are already quoted. */
export interface TargetDescription {
  readonly plain: boolean;
  readonly materialized: boolean;
  readonly inExtension: boolean;
  /** Set when writing to it calls users' code, which runs as its owner and under these. */
  readonly ownersSettings: Readonly<Record<string, string>> | null;
  /** It must be stripped of triggers, rules and checks while we write. */
  readonly bare: boolean;
  /** The SQL for the image of its row `t`, to compare with `Target.comparable` of a logged one. */
  readonly image: string;
  readonly columns: readonly {
    readonly name: string;
    readonly generated: boolean;
    readonly namesObjects: boolean;
    readonly fixed: boolean;
  }[];
  readonly key: readonly KeyColumn[] | null;
}

interface KeyColumn {
  readonly name: string;
  /** Null if PostgreSQL might take the index's operator for another. The values' texts are then compared. */
  readonly equals: string | null;
  readonly type: string | null;
  readonly collation: string | null;
}

/**
 * A parameter of a statement, which is an array with one element for each row:
 * - `rows`: its values, as the table's row type;
 * - `found`: the image that it must have beforehand;
 * - `stored`: the image that it must have afterwards.
 */
export type RowParameter = 'rows' | 'found' | 'stored';

export interface RowStatement {
  readonly sql: string;
  readonly call: Call;
  readonly parameters: readonly RowParameter[];
}

/** How to write row images into one table. Each write fails unless it changes just the rows that the log says. */
export interface Target
  extends Pick<TargetDescription, 'materialized' | 'inExtension' | 'ownersSettings' | 'bare'> {
  readonly table: TableName;
  /** The names of the key's columns and their places in an image. */
  readonly key: readonly { readonly name: string; readonly at: number }[] | null;
  /** Equal for two images when the one can be updated in place into the other. */
  readonly pairKey: ((image: Image) => string) | null;
  comparable(image: Image): Image;
  readonly delete: RowStatement;
  readonly update: RowStatement;
  readonly insert: RowStatement;
  /** Takes `csvOf` some rows, several times as fast as `insert`. Null unless the table is plain, and stores all that an image has. */
  readonly copy: Call | null;
  /** Returns the images of the rows that have these keys, or without a key those that are equal. */
  readonly find: RowStatement;
}

/** `id` makes the names of its prepared statements. */
export function targetOf(table: TableName, description: TargetDescription, id: number): Target {
  const { columns, key, image, plain, materialized, inExtension, ownersSettings, bare } = description;
  const placeOf = (name: string): number => columns.findIndex((column) => column.name === name);
  const field = (name: string): string => `r.c${placeOf(name)}`;
  const stored = columns.filter((column) => !column.generated).map((column) => column.name);
  const settable = columns.filter((column) => !column.generated && !column.fixed).map(({ name }) => name);
  const fixed = columns.flatMap((column, at) => (column.fixed ? [at] : []));
  const matches = key
    ?.map(({ name, equals, type, collation }) => {
      const [ours, theirs] = [`t.${name}`, field(name)].map((value) => (type ? `${value}::${type}` : value));
      if (!equals) return `pg_catalog.concat(${ours}) OPERATOR(pg_catalog.=) pg_catalog.concat(${theirs})`;
      return `${ours} ${equals} ${theirs}${collation ? ` COLLATE ${collation}` : ''}`;
    })
    .join(' AND ');

  const rows = `pg_catalog.unnest($1::${table}[])`;
  // By position, since the table's columns may have any name.
  const fields = columns.map((_, at) => `c${at}`);
  const source = fields.length === 0 ? `${rows} r` : `${rows} r (${fields})`;
  const withFound = `ROWS FROM (${rows}, pg_catalog.unnest($2::pg_catalog.text[])) r (${[...fields, 'found']})`;
  const isFound = `${matches} AND ${image} OPERATOR(pg_catalog.=) r.found`;

  const statement = (verb: string, sql: string, parameters: readonly RowParameter[]): RowStatement => ({
    sql,
    call: call(`${REWRITTEN_MARK} ${sql}`, `${verb}${id}`),
    parameters,
  });
  const write = (verb: string, change: string, given: readonly RowParameter[]): RowStatement => {
    const rereads = !plain && verb !== 'delete';
    const what = `pg_catalog.concat('${verb} on ', pg_catalog.pg_typeof(NULL::${table}))`;
    const expected = `pg_catalog.cardinality($${given.length}::${given.at(-1) === 'rows' ? table : 'pg_catalog.text'}[])`;
    const misread = `WHEN pg_catalog.bool_or(image NOT IN (SELECT pg_catalog.unnest($${given.length + 1}::pg_catalog.text[])))
      THEN pg_onecopy.misread(${what})`;
    const sql = `WITH changed AS (${change} RETURNING ${rereads ? image : '1'} AS image)
      SELECT CASE WHEN pg_catalog.count(*) <> ${expected} THEN pg_onecopy.miscounted(${what}, pg_catalog.count(*), ${expected})
        ${rereads ? misread : ''} END FROM changed`;
    return statement(verb, sql, rereads ? [...given, 'stored'] : given);
  };
  return {
    table,
    materialized,
    inExtension,
    ownersSettings,
    bare,
    key: key?.map(({ name }) => ({ name, at: placeOf(name) })) ?? null,
    pairKey: key && settable.length > 0 ? keyReader(fixed) : null,
    comparable: withoutDroppedIds(columns.flatMap((column, at) => (column.namesObjects ? [at] : []))),
    delete: key
      ? write('delete', `DELETE FROM ONLY ${table} t USING ${withFound} WHERE ${isFound}`, ['rows', 'found'])
      : write('delete', keylessDelete(table, image), ['found']),
    update: write(
      'update',
      `UPDATE ONLY ${table} t SET ${settable.map((name) => `${name} = ${field(name)}`)} FROM ${withFound} WHERE ${isFound}`,
      ['rows', 'found'],
    ),
    insert: write(
      'insert',
      `INSERT INTO ${table} AS t ${stored.length === 0 ? '' : `(${stored})`} OVERRIDING SYSTEM VALUE
       SELECT ${stored.map(field)} FROM ${source}`,
      ['rows'],
    ),
    copy:
      plain && !materialized && stored.length === columns.length && stored.length > 0
        ? call(`${REWRITTEN_MARK} COPY ${table} (${stored}) FROM STDIN (FORMAT csv, ENCODING 'UTF8')`)
        : null,
    find: key
      ? statement('find', `SELECT ${image} FROM ONLY ${table} t, ${source} WHERE ${matches}`, ['rows'])
      : statement(
          'find',
          `SELECT ${image} FROM ONLY ${table} t WHERE ${image} OPERATOR(pg_catalog.=) ANY ($1::pg_catalog.text[])`,
          ['found'],
        ),
  };
}

/** Inside its brackets an image is a line of CSV, but that it doubles backslashes. */
export function csvOf(images: readonly Image[]): string {
  return `${images.map((image) => image.slice(1, -1)).join('\n')}\n`.replaceAll('\\\\', '\\');
}

/** As `pg_onecopy.image_sql` does it: a dropped object prints as its id, which differs between replicas. */
function withoutDroppedIds(columns: readonly number[]): (image: Image) => Image {
  if (columns.length === 0) return (image) => image;
  return (image) =>
    formatImage(
      parseImage(image).map((value, at) => (columns.includes(at) && /^\d+$/.test(value ?? '') ? '0' : value)),
    );
}

/** Rows are matched by their text, and of several twins only as many go as the log has. */
function keylessDelete(table: TableName, image: string): string {
  return `DELETE FROM ONLY ${table} WHERE ctid = ANY (ARRAY(
    SELECT place FROM (
      SELECT t.ctid AS place, wanted.copies, pg_catalog.row_number() OVER (PARTITION BY wanted.image) AS copy
      FROM ONLY ${table} t
        JOIN (SELECT found COLLATE pg_catalog."C", pg_catalog.count(*) FROM pg_catalog.unnest($1::pg_catalog.text[]) found GROUP BY 1)
          AS wanted (image, copies)
        ON wanted.image = ${image}) found
    WHERE copy <= copies))`;
}
