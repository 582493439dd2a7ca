import { parse } from '../analysis/text/parser.js';
import { isToken, type Token, tokensOf } from '../analysis/text/tokens.js';
import { as, option } from '../analysis/text/tree.js';

/** PL/pgSQL code, and the statements in it by which a transaction can end. */
export interface Block {
  readonly text: string;
  readonly sites: readonly Site[];
}

/** `end` is after the semicolon. */
export type Site = { readonly start: number; readonly end: number } & (
  | {
      /** COMMIT or ROLLBACK, with any SET TRANSACTION that follows. */
      readonly kind: 'end';
      readonly chained: boolean;
      /** Where a sleep ends, if the next transaction does nothing before that. */
      readonly wakes: number | null;
    }
  /** The name is as it was written, and null if it is spelled in a way that we do not follow. */
  | { readonly kind: 'call'; readonly name: string | null; readonly argumentsAt: number }
  /** The block is null in another language. */
  | { readonly kind: 'do'; readonly block: Block | null }
);

const PRECEDES_STATEMENT = [';', 'begin', 'then', 'else', 'loop'];
/** Reserved words, which show that `call` was the name of a column. */
const FOLLOWS_VALUE = ['else', 'when', 'end', 'and', 'or', 'in', 'not'];
const ENDS = /^(commit|rollback)( and( no)? chain)?$/;
const SETS_MODES =
  /^set transaction( (isolation|level|serializable|repeatable|read|(un)?committed|only|write|not|deferrable|,))+$/;
/** A name may hold what `\s` matches, such as a no-break space. */
const PLAIN_NAME = /^[^ ]+( \. [^ ]+)?$/;
/** Without parentheses these call no function. */
const ONLY_REPORTS = /^(raise|exit|continue|get)\b[^(]*$/;
const SLEEPS = /^perform (pg_catalog \. )?pg_sleep(_for)? \([^(]*$/;
/** A DO inside more than this many others cannot commit. */
const MAX_DEPTH = 8;

/** Tokens as a text for patterns, in which nothing quoted can pass for a keyword. */
function spell(tokens: readonly Token[]): string {
  return tokens.map(({ kind, text }) => (kind === 'word' || kind === 'symbol' ? text : '?')).join(' ');
}

/**
 * None may be missed, or a transaction would begin unseen. It does no harm to take something else for one,
 * beyond a syntax error.
 */
export function blockOf(text: string, depth = 0): Block {
  const tokens = [...tokensOf(text)];
  const statementAt = (from: number) => {
    let to = from;
    while (to < tokens.length && !isToken(tokens[to], ';')) to += 1;
    return { tokens: tokens.slice(from, to), next: to + 1, end: tokens[to]?.end ?? text.length };
  };
  const sites: Site[] = [];
  for (const [at, { kind, text: word, start }] of tokens.entries()) {
    if (kind !== 'word' || !['commit', 'rollback', 'call', 'do'].includes(word)) continue;
    if (at > 0 && !PRECEDES_STATEMENT.some((each) => isToken(tokens[at - 1], each))) continue;
    let statement = statementAt(at);
    const { end } = statement;
    if (word === 'call') {
      const name = calledIn(text, statement.tokens);
      if (name) sites.push({ kind: 'call', start, end, ...name });
    } else if (word === 'do') {
      if (/^do (\?|language)/.test(spell(statement.tokens)))
        sites.push({ kind: 'do', start, end, block: inlineBlock(text.slice(start, end), depth + 1) });
    } else if (ENDS.test(spell(statement.tokens))) {
      const chained = statement.tokens.length === 3;
      let next = statementAt(statement.next);
      for (; SETS_MODES.test(spell(next.tokens)); next = statementAt(next.next)) statement = next;
      while (ONLY_REPORTS.test(spell(next.tokens))) next = statementAt(next.next);
      const wakes = SLEEPS.test(spell(next.tokens)) ? next.end : null;
      sites.push({ kind: 'end', start, end: statement.end, chained, wakes });
    }
  }
  return { text, sites };
}

function calledIn(
  text: string,
  tokens: readonly Token[],
): { name: string | null; argumentsAt: number } | null {
  const open = tokens.findIndex((token) => isToken(token, '('));
  const parts = tokens.slice(1, Math.max(open, 1));
  const argumentsAt = tokens[open]?.start ?? 0;
  const spelled = spell(parts);
  if (FOLLOWS_VALUE.some((word) => isToken(parts[0], word)) || !/^[^ -/:->@[-^`{-~]/.test(spelled))
    return null;
  if (PLAIN_NAME.test(spelled))
    return { name: parts.map(({ start, end }) => text.slice(start, end)).join(''), argumentsAt };
  return /^[^ ]+( \. [^ ]+)+$|\bu & \?/.test(spelled) ? { name: null, argumentsAt } : null;
}

function inlineBlock(statement: string, depth: number): Block | null {
  const parsed = depth > MAX_DEPTH ? null : parse(statement);
  const args = Array.isArray(parsed) ? as(parsed[0], 'DoStmt')?.args : undefined;
  const [language = 'plpgsql', body] = ['language', 'as'].map(
    (name) => as(option(args, name)?.arg, 'String')?.sval,
  );
  return language === 'plpgsql' && body !== undefined ? blockOf(body, depth) : null;
}
