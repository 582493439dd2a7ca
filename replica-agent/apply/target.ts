import type { Image } from '../../shared/image.js';
import type { TableName } from '../../shared/writeset.js';
import { REWRITTEN_MARK } from '../analysis/plan.js';
import { type Call, call } from '../backend/caller.js';
import { keyReader } from '../writeset/fields.js';

/** What `pg_onecopy.describe_target` returns. Names are already quoted. */
export interface TargetDescription {
  readonly materialized: boolean;
  /** Set when its indexes call users' code: the owner, unless a superuser, and where to find what that names. */
  readonly runAs: string | null;
  readonly searchPath: string | null;
  /** It must be stripped of triggers, rules and checks while we write. */
  readonly bare: boolean;
  readonly columns: readonly {
    readonly name: string;
    readonly generated: boolean;
    readonly fixed: boolean;
  }[];
  readonly key: readonly { readonly name: string; readonly equals: string }[] | null;
}

/** Takes an array of images as `$1`, and fails unless it changes exactly that many rows. */
export interface RowStatement {
  readonly sql: string;
  readonly call: Call;
}

/** How to write row images into one table. */
export interface Target extends Pick<TargetDescription, 'materialized' | 'runAs' | 'bare' | 'searchPath'> {
  readonly keyed: boolean;
  /** Equal for two images when the one can be updated in place into the other. */
  readonly pairKey: ((image: Image) => string) | null;
  readonly delete: RowStatement;
  readonly update: RowStatement;
  readonly insert: RowStatement;
}

/** `id` makes the names of its prepared statements. */
export function targetOf(table: TableName, description: TargetDescription, id: number): Target {
  const { columns, key, materialized, runAs, bare, searchPath } = description;
  const rows = `$1::${table}[]`;
  const stored = columns.filter((column) => !column.generated).map((column) => column.name);
  const settable = columns
    .filter((column) => !column.generated && !column.fixed)
    .map((column) => column.name);
  const fixed = columns.flatMap((column, at) => (column.fixed ? [at] : []));
  const matches = key?.map(({ name, equals }) => `t.${name} ${equals} r.${name}`).join(' AND ');

  const statement = (verb: string, change: string): RowStatement => {
    const expected = `pg_catalog.cardinality(${rows})`;
    const what = `pg_catalog.concat('${verb} on ', pg_catalog.pg_typeof(NULL::${table}))`;
    const sql = `${REWRITTEN_MARK} WITH changed AS (${change} RETURNING 1)
      SELECT CASE WHEN pg_catalog.count(*) <> ${expected} THEN pg_onecopy.miscounted(${what}, pg_catalog.count(*), ${expected}) END FROM changed`;
    return { sql, call: call(sql, `${verb}${id}`) };
  };
  const columnList = stored.length === 0 ? '' : `(${stored.join(', ')})`;
  return {
    materialized,
    runAs,
    bare,
    searchPath,
    keyed: key !== null,
    pairKey: key && settable.length > 0 ? keyReader(fixed) : null,
    delete: statement(
      'delete',
      key
        ? `DELETE FROM ONLY ${table} t USING pg_catalog.unnest(${rows}) r WHERE ${matches}`
        : keylessDelete(table, stored, rows),
    ),
    update: statement(
      'update',
      `UPDATE ONLY ${table} t SET ${settable.map((name) => `${name} = r.${name}`).join(', ')}
       FROM pg_catalog.unnest(${rows}) r WHERE ${matches}`,
    ),
    insert: statement(
      'insert',
      `INSERT INTO ${table} ${columnList} OVERRIDING SYSTEM VALUE
       SELECT ${stored.map((name) => `r.${name}`).join(', ')} FROM pg_catalog.unnest(${rows}) r`,
    ),
  };
}

/** Rows are matched by their text, and of several twins only as many go as the log has. */
function keylessDelete(table: TableName, columns: readonly string[], rows: string): string {
  const image = (alias: string): string =>
    `pg_catalog.textin(pg_catalog.record_out(ROW(${columns.map((name) => `${alias}.${name}`).join(', ')}))) COLLATE "C"`;
  return `DELETE FROM ONLY ${table} WHERE ctid = ANY (ARRAY(
    SELECT place FROM (
      SELECT t.ctid AS place, wanted.copies, pg_catalog.row_number() OVER (PARTITION BY wanted.image) AS copy
      FROM ONLY ${table} t
        JOIN (SELECT ${image('r')}, pg_catalog.count(*) FROM pg_catalog.unnest(${rows}) r GROUP BY 1) AS wanted (image, copies)
        ON wanted.image = ${image('t')}) found
    WHERE copy <= copies))`;
}
