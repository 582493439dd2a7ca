import type { Node } from 'libpg-query';
import { isDdl } from './statements/classify.js';
import { isAnnounced } from './statements/ddl-plan.js';
import { sessionPlan } from './statements/session-plans.js';
import { parse } from './text/parser.js';
import { Source } from './text/source.js';
import { split } from './text/split.js';
import { survey } from './text/survey.js';
import { isToken, tokensOf } from './text/tokens.js';
import { as } from './text/tree.js';

const OPENING = 'SQL statement "';
const CLOSING = '"\nPL/pgSQL function ';

/**
 * The statements that fire `ddl_command_end` in the text that PL/pgSQL was running, given its
 * PG_CONTEXT from the line `SQL statement "` on. Null when the text cannot be told.
 */
export function nestedStatements(pgContext: string): string[] | null {
  if (!pgContext.startsWith(OPENING)) return null;
  // The text is not escaped, so it may hold what looks like its own end.
  for (let end = pgContext.indexOf(CLOSING); end >= 0; end = pgContext.indexOf(CLOSING, end + 1)) {
    const statements = announcedIn(pgContext.slice(OPENING.length, end));
    if (statements) return statements;
  }
  return null;
}

function announcedIn(sql: string): string[] | null {
  const pieces = split(sql);
  if (!pieces) return null;
  const announced: string[] = [];
  for (const { start, end } of pieces) {
    const text = sql.slice(start, end);
    const parsed = parse(text);
    if (typeof parsed === 'string') return null;
    if (parsed.some((node) => firesEventTrigger(node, text))) announced.push(text);
  }
  return announced;
}

function firesEventTrigger(node: Node, sql: string): boolean {
  return sessionPlan(node, new Source(sql, [], 0)) === null && isDdl(node, survey(node)) && isAnnounced(node);
}

/** CREATE MATERIALIZED VIEW in its WITH NO DATA form. Any other statement comes back unchanged. */
export function withoutData(sql: string): string {
  const parsed = parse(sql);
  const statement = typeof parsed === 'string' ? undefined : as(parsed[0], 'CreateTableAsStmt');
  if (statement?.objtype !== 'OBJECT_MATVIEW' || statement.into?.skipData) return sql;
  const tokens = [...tokensOf(sql)].filter((token) => !isToken(token, ';'));
  const kept =
    isToken(tokens.at(-2), 'with') && isToken(tokens.at(-1), 'data') ? tokens.at(-3) : tokens.at(-1);
  return `${sql.slice(0, kept?.end)} WITH NO DATA`;
}
