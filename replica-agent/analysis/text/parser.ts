import { loadModule, type Node, parsePlPgSQLSync, parseSync, SqlError } from 'libpg-query';
import { tokensOf } from './tokens.js';

export async function loadParser(): Promise<void> {
  await loadModule();
}

/** The parser returns JSON, some hundred bytes for each token, and holds up every session meanwhile. */
const MAX_QUERY_TOKENS = 200_000;
/** Other statements have no plan to fall back on, so they may take longer. */
const MAX_UTILITY_TOKENS = 2_000_000;
/** Well within the parser's memory. */
const MAX_PARSED_CHARACTERS = 64 * 1024 * 1024;
/** A stack overflow leaves the parser unsound until it has been loaded anew, so none may happen. */
const MAX_TREE_DEPTH = 1200;

export type Parsed = readonly Node[] | 'syntax-error' | 'too-complex';

export function parse(sql: string, isQuery = false): Parsed {
  if (!fitsParser(sql, isQuery ? MAX_QUERY_TOKENS : MAX_UTILITY_TOKENS)) return 'too-complex';
  if (sql === '') return [];
  try {
    const stmts: { stmt?: Node }[] = parseSync(sql).stmts ?? [];
    return stmts.flatMap(({ stmt }) => stmt ?? []);
  } catch (error) {
    return error instanceof SqlError && !/memory|stack depth/.test(error.message)
      ? 'syntax-error'
      : 'too-complex';
  }
}

/** The tree of a PL/pgSQL function, or null. `header` is CREATE FUNCTION up to its language. */
export function parsePlpgsql(header: string, body: string): unknown {
  if (!fitsParser(body, MAX_TREE_DEPTH * 4)) return null;
  try {
    return parsePlPgSQLSync(`${header} LANGUAGE plpgsql AS '${body.replaceAll("'", "''")}'`);
  } catch {
    return null;
  }
}

/** One pair of parentheses can hold an OR of ANDs. */
const LEVELS_PER_GROUP = 2;
const OPENERS = new Set(['(', '[', 'case']);
const CLOSERS = new Set([')', ']', 'end']);
/** These start a new member of a flat list. */
const SEPARATORS = new Set([',', 'and', 'or', 'when', ';']);
/** These nest all that came before them, whatever lists lie between. */
const CHAINS = new Set(['union', 'intersect', 'except', 'join', 'between']);

/** Estimates the depth of the tree from above: each token of an unbroken expression may add a level. */
function fitsParser(sql: string, maxTokens: number): boolean {
  if (sql.length <= MAX_TREE_DEPTH) return true;
  if (sql.length > MAX_PARSED_CHARACTERS) return false;
  const outer: { run: number; chain: number; inner: number }[] = [];
  let level = { run: 0, chain: 0, inner: 0 };
  let above = 0;
  let count = 0;
  for (const token of tokensOf(sql)) {
    const text = token.kind === 'quoted' ? '' : token.text;
    const parent = CLOSERS.has(text) ? outer.pop() : undefined;
    if (parent) {
      above -= parent.run + parent.chain + LEVELS_PER_GROUP;
      parent.inner = Math.max(parent.inner, level.run + level.chain + level.inner + LEVELS_PER_GROUP);
      level = parent;
    } else if (OPENERS.has(text)) {
      above += level.run + level.chain + LEVELS_PER_GROUP;
      outer.push(level);
      level = { run: 0, chain: 0, inner: 0 };
    } else if (SEPARATORS.has(text)) {
      level.inner = Math.max(level.inner, level.run);
      level.run = 0;
    } else if (CHAINS.has(text)) {
      level.chain += 1;
      level.run = 0;
    } else if (text !== '' && text !== '.') level.run += 1;
    count += 1;
    if (count > maxTokens || above + level.run + level.chain + level.inner > MAX_TREE_DEPTH) return false;
  }
  return true;
}
