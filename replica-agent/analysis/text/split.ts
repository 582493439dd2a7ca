import { Scanner, type TokenKind } from './tokens.js';

/** One statement of a query string. */
export interface Piece {
  readonly start: number;
  readonly end: number;
  /** Equal for statements that differ only in their comments and in the values of `literals`. */
  readonly key: string;
  /** Plain strings, unquoted, and decimal numbers. Only a query or DML gives them up. */
  readonly literals: readonly string[];
}

/** The first words of statements that commonly come again with other values. */
const QUERY_START = /\(|(?:select|insert|update|delete|with|merge|values|table)\b/iy;
const CREATE_START = /create\b/iy;
const ROUTINE_START = /^create (?:or replace )?(?:function|procedure) /;

/** A client's text never holds a NUL, so these cannot be forged. */
const STRING_MARK = '\0s';
const NUMBER_MARK = '\0n';
const SEMICOLON = 0x3b;

function matchesAt(pattern: RegExp, text: string, at: number): boolean {
  pattern.lastIndex = at;
  return pattern.test(text);
}

export function startsQuery(sql: string, at: number): boolean {
  return matchesAt(QUERY_START, sql, at);
}

export function literalValue(sql: string, kind: TokenKind, start: number, end: number): string {
  if (kind === 'number') return sql.slice(start, end);
  const value = sql.slice(start + 1, end - 1);
  return value.includes("''") ? value.replaceAll("''", "'") : value;
}

/** Splits a query string without parsing it. Null when a quote or a comment never ends. */
export function split(sql: string): Piece[] | null {
  const scanner = new Scanner(sql);
  const pieces: Piece[] = [];
  for (let kind = scanner.next(); kind !== 'end'; kind = scanner.next()) {
    const start = scanner.start;
    while (kind === 'comment') kind = scanner.next();
    if (kind === 'end') break;
    if (kind === 'symbol' && sql.charCodeAt(scanner.start) === SEMICOLON) continue;
    const piece = matchesAt(CREATE_START, sql, scanner.start)
      ? definition(sql, scanner, start)
      : statement(sql, scanner, start, kind);
    if (!piece) return null;
    pieces.push(piece);
  }
  return pieces;
}

function statement(sql: string, scanner: Scanner, start: number, first: TokenKind): Piece | null {
  const templated = startsQuery(sql, scanner.start);
  const literals: string[] = [];
  let key = '';
  let copied = scanner.start;
  let end = scanner.end;
  for (let kind = first; kind !== 'end'; kind = scanner.next()) {
    if (kind === 'symbol') {
      if (sql.charCodeAt(scanner.start) === SEMICOLON) break;
    } else if (kind === 'comment') {
      key += `${sql.slice(copied, scanner.start)}/**/`;
      copied = scanner.end;
    } else if (templated && (kind === 'string' || kind === 'number')) {
      key += sql.slice(copied, scanner.start) + (kind === 'string' ? STRING_MARK : NUMBER_MARK);
      copied = scanner.end;
      literals.push(literalValue(sql, kind, scanner.start, scanner.end));
    } else if (kind === 'broken') return null;
    end = scanner.end;
  }
  return { start, end, key: key + sql.slice(copied, end), literals };
}

/** A rule's actions, in parentheses, and a body after BEGIN ATOMIC hold semicolons of their own. */
function definition(sql: string, scanner: Scanner, start: number): Piece | null {
  let head = 'create ';
  let previous = '';
  let parentheses = 0;
  let inBody = false;
  let end = scanner.end;
  for (let kind = scanner.next(); kind !== 'end'; kind = scanner.next()) {
    if (kind === 'broken') return null;
    if (kind !== 'comment') {
      const text =
        kind === 'word' || kind === 'symbol' ? sql.slice(scanner.start, scanner.end).toLowerCase() : '';
      if (text === ';' && parentheses <= 0 && !inBody) break;
      if (head.length < 32) head += `${text} `;
      if (text === '(') parentheses += 1;
      else if (text === ')') parentheses -= 1;
      else if (text === 'atomic' && previous === 'begin')
        inBody ||= parentheses === 0 && ROUTINE_START.test(head);
      // The END of a CASE never follows a semicolon.
      else if (text === 'end' && (previous === ';' || previous === 'begin atomic')) inBody = false;
      previous = text === 'atomic' && previous === 'begin' ? 'begin atomic' : text;
    }
    end = scanner.end;
  }
  return { start, end, key: sql.slice(start, end), literals: [] };
}

/**
 * For `standard_conforming_strings = off`: a text of the same length and structure in which no
 * string has an escaped quote or backslash.
 */
export function withoutEscapes(sql: string): string {
  const scanner = new Scanner(sql, true);
  let copy = '';
  for (let kind = scanner.next(); kind !== 'end'; kind = scanner.next()) {
    if (kind !== 'string' && kind !== 'constant') continue;
    const token = sql.slice(scanner.start, scanner.end);
    if (!/^n?'/i.test(token)) continue;
    copy += sql.slice(copy.length, scanner.start) + token.replace(/\\[\\']/g, '__');
  }
  return copy + sql.slice(copy.length);
}
