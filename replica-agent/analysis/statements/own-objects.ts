import type { DeleteStmt, Node, RangeVar, SelectStmt } from 'libpg-query';
import { OWN_SCHEMA } from '../../catalog/model.js';
import type { Names } from '../names.js';
import { REWRITTEN_MARK } from '../plan.js';
import type { Source } from '../text/source.js';
import { isToken } from '../text/tokens.js';
import { each, walk } from '../text/tree.js';

const elsewhere = (schema: string): string =>
  `${schema} OPERATOR(pg_catalog.<>) '${OWN_SCHEMA}'::pg_catalog.regnamespace::pg_catalog.oid`;
const notOurs = (relation: string): string =>
  `NOT pg_catalog.starts_with(${relation}::pg_catalog.regclass::pg_catalog.text, '${OWN_SCHEMA}.')`;
const notNamed = (name: string, prefix: string): string => `NOT pg_catalog.starts_with(${name}, '${prefix}')`;

/** For each catalog that lists objects of ours, what is true of the other rows. pg_dump fails on a row whose schema or table is missing. */
const USERS_ROWS: Readonly<Record<string, (row: string) => string>> = {
  pg_namespace: (row) => elsewhere(`${row}.oid`),
  pg_class: (row) =>
    `${elsewhere(`${row}.relnamespace`)} AND ${notNamed(`${row}.relname`, 'onecopy_build_')}`,
  pg_type: (row) => elsewhere(`${row}.typnamespace`),
  pg_constraint: (row) => elsewhere(`${row}.connamespace`),
  pg_proc: (row) =>
    `${elsewhere(`${row}.pronamespace`)} AND (${row}.pronamespace OPERATOR(pg_catalog.<>) 11 OR ${notNamed(`${row}.proname`, 'onecopy_')})`,
  pg_index: (row) =>
    `${notOurs(`${row}.indrelid`)} AND pg_catalog.strpos(${row}.indexrelid::pg_catalog.regclass::pg_catalog.text, 'onecopy_build_') OPERATOR(pg_catalog.=) 0`,
  pg_rewrite: (row) => notOurs(`${row}.ev_class`),
  pg_trigger: (row) => `${notNamed(`${row}.tgname`, '0_onecopy_')} AND ${notOurs(`${row}.tgrelid`)}`,
  pg_db_role_setting: (row) => `${row}.setrole OPERATOR(pg_catalog.<>) 1`,
  pg_event_trigger: (row) => `pg_catalog.strpos(${row}.evtname, '_onecopy_') OPERATOR(pg_catalog.=) 0`,
};

/** Marks text that is put inside a client's statement. */
export const inserted = (text: string): string => `/*onecopy(*/${text}/*)*/`;
const INSERTED = /\/\*onecopy\(\*\/.*?(\/\*\)\*\/|$)/gs;

/** How many of the characters before this position in a statement are not its client's. */
export function insertedBefore(sql: string, position: number): number {
  const before = sql.slice(0, position);
  return before.length - before.replace(REWRITTEN_MARK, '').replace(INSERTED, '').length;
}

/** Whether it names a catalog that lists objects of ours. */
export function listsOwnObjects(range: RangeVar, names: Names): boolean {
  return Object.hasOwn(USERS_ROWS, range.relname ?? '') && names.systemSchemaOf(range) === 'pg_catalog';
}

/**
 * Joins each such catalog among `ranges` to a condition that leaves our objects out. A subquery in its place would lose
 * its system columns and its key, on which GROUP BY may rely. Returns new texts by the places of the tokens that they replace.
 */
export function hidingOwnObjects(
  node: Node,
  ranges: readonly RangeVar[],
  source: Source,
): [number, string][] {
  const { tokens, sql } = source;
  const textAt = (place: number): string => sql.slice(tokens[place]?.start, tokens[place]?.end);
  const listed = listedAlone(node);
  return ranges.flatMap((range, index) => {
    const start = source.placeOf(range.location);
    const parts = [range.catalogname, range.schemaname].filter((part) => part !== undefined).length;
    const name = start + 2 * parts;
    const alias = isToken(tokens[name + 1], 'as') ? name + 2 : name + 1;
    const last = range.alias ? alias : name;
    const first = isToken(tokens[start - 1], 'only') ? start - 1 : start;
    // Spellings that no tool uses are left as they are.
    const odd =
      range.alias?.colnames !== undefined ||
      (!range.inh && first === start) ||
      isToken(tokens[name + 1], '*') ||
      isToken(tokens[last + 1], 'tablesample') ||
      /^u&/i.test(textAt(name) + textAt(name + 1)) ||
      /^u&/i.test(textAt(last) + textAt(last + 1));
    const condition = USERS_ROWS[range.relname ?? '']?.(textAt(last));
    if (start < 0 || odd || !condition) return [];
    const edits = new Map<number, string>();
    // Inside a join, a system column cannot be named without its table.
    if (listed.has(range)) {
      edits.set(last, textAt(last) + inserted(`, LATERAL (SELECT WHERE ${condition}) AS onecopy_${index}`));
      if (isToken(tokens[first - 1], 'table')) edits.set(first - 1, 'SELECT * FROM');
    } else {
      edits.set(last, textAt(last) + inserted(`JOIN (SELECT) AS onecopy_${index} ON ${condition})`));
      edits.set(first, inserted('(') + (edits.get(first) ?? textAt(first)));
    }
    return [...edits];
  });
}

/** The members of FROM lists that are in no join. */
function listedAlone(node: Node): Set<RangeVar> {
  const ranges = new Set<RangeVar>();
  walk(node, (key, value) => {
    const { fromClause, usingClause } = value as SelectStmt & DeleteStmt;
    const members = key === 'DeleteStmt' ? usingClause : fromClause;
    for (const range of each(members, 'RangeVar')) ranges.add(range);
    return true;
  });
  return ranges;
}
