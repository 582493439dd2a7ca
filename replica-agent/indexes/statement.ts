import pg from 'pg';
import { parse } from '../analysis/text/parser.js';
import { Source } from '../analysis/text/source.js';
import { isToken } from '../analysis/text/tokens.js';
import { as } from '../analysis/text/tree.js';

/** CREATE INDEX, taken apart so that it can be run on another table and under another name. */
export interface IndexStatement {
  readonly unique: boolean;
  readonly ifNotExists: boolean;
  readonly name: string | null;
  /** Quoted, and qualified only as far as the text has it. */
  readonly table: string;
  /** All that follows the table. */
  readonly rest: string;
}

/** Null for any other statement, and for one that cannot surely be taken apart. */
export function indexStatement(sql: string): IndexStatement | null {
  const parsed = parse(sql);
  const index = typeof parsed === 'string' || parsed.length > 1 ? undefined : as(parsed[0], 'IndexStmt');
  if (!index?.relation) return null;
  const { catalogname, schemaname, relname, location } = index.relation;
  const names = [catalogname, schemaname, relname].filter((name) => name !== undefined);
  const source = new Source(sql, [], 0);
  const { tokens } = source;
  let place = source.placeOf(location) + 2 * names.length - 1;
  if (isToken(tokens[place], ')') || isToken(tokens[place], '*')) place += 1;
  if (!isToken(tokens[place], '(') && !isToken(tokens[place], 'using')) return null;
  const rest = sql.slice(tokens[place]?.start, tokens.findLast((token) => !isToken(token, ';'))?.end);
  // Where a backslash is an escape, PostgreSQL might find a second statement in it.
  if (rest.includes(';') && rest.includes('\\')) return null;
  return {
    unique: index.unique ?? false,
    ifNotExists: index.if_not_exists ?? false,
    name: index.idxname ?? null,
    table: names.map(pg.escapeIdentifier).join('.'),
    rest,
  };
}

export function indexText({ unique, ifNotExists, name, table, rest }: IndexStatement): string {
  const named = name === null ? '' : `${ifNotExists ? 'IF NOT EXISTS ' : ''}${pg.escapeIdentifier(name)} `;
  return `CREATE ${unique ? 'UNIQUE ' : ''}INDEX ${named}ON ${table} ${rest}`;
}
