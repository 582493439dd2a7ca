/**
 * - `string` is a plain '...' literal, and `number` a decimal one: their values can be taken out.
 * - `constant` is any other literal, such as E'...', $$...$$ or 0x1F.
 * - `broken` is a quote or a comment that never ends.
 */
export type TokenKind =
  | 'word'
  | 'quoted'
  | 'string'
  | 'number'
  | 'constant'
  | 'parameter'
  | 'symbol'
  | 'comment'
  | 'broken'
  | 'end';

const QUOTE = 0x27;
const DOUBLE_QUOTE = 0x22;
const DOLLAR = 0x24;
const DOT = 0x2e;
const MINUS = 0x2d;
const PLUS = 0x2b;
const SLASH = 0x2f;
const STAR = 0x2a;
const BACKSLASH = 0x5c;
const LOWER_CASE = 0x20;
const LETTER_E = 0x65;

const isSpace = (code: number) => code === 0x20 || (code >= 0x09 && code <= 0x0d);
const isNewline = (code: number) => code === 0x0a || code === 0x0d;
const isDigit = (code: number) => code >= 0x30 && code <= 0x39;
const isLetter = (code: number) =>
  ((code | LOWER_CASE) >= 0x61 && (code | LOWER_CASE) <= 0x7a) || code === 0x5f || code >= 0x80;
const isWordPart = (code: number) => isLetter(code) || isDigit(code) || code === DOLLAR;

/** Finds the same quotes and comments as PostgreSQL's scanner. Operators come one character at a time. */
export class Scanner {
  start = 0;
  end = 0;
  readonly #text: string;
  readonly #backslashEscapes: boolean;

  /** `backslashEscapes` is for `standard_conforming_strings = off`. */
  constructor(text: string, backslashEscapes = false) {
    this.#text = text;
    this.#backslashEscapes = backslashEscapes;
  }

  next(): TokenKind {
    const text = this.#text;
    let at = this.end;
    while (at < text.length && isSpace(text.charCodeAt(at))) at += 1;
    this.start = at;
    if (at >= text.length) return this.#token('end', at);
    const code = text.charCodeAt(at);
    if (isLetter(code)) return this.#word(at);
    if (isDigit(code)) return this.#number(at);
    if (code === QUOTE) return this.#string(at, this.#backslashEscapes, 'string');
    if (code === DOUBLE_QUOTE) return this.#quoted(at);
    if (code === DOLLAR) return this.#dollar(at);
    const following = this.#at(at + 1);
    if (code === DOT && isDigit(following)) return this.#number(at);
    if (code === MINUS && following === MINUS) return this.#token('comment', this.#lineEnd(at));
    if (code === SLASH && following === STAR) return this.#blockComment(at);
    return this.#token('symbol', at + 1);
  }

  /** Reading past the end would make the engine fall back to slow code. */
  #at(at: number): number {
    return at < this.#text.length ? this.#text.charCodeAt(at) : 0;
  }

  #token(kind: TokenKind, end: number): TokenKind {
    this.end = end;
    return kind;
  }

  #word(start: number): TokenKind {
    let at = start + 1;
    while (isWordPart(this.#at(at))) at += 1;
    if (at === start + 1 && this.#at(at) === QUOTE) {
      const prefix = this.#text.charAt(start).toLowerCase();
      const escapes = prefix === 'e' || (prefix === 'n' && this.#backslashEscapes);
      if ('ebxn'.includes(prefix)) return this.#string(at, escapes, 'constant');
    }
    if (at === start + 1 && (this.#at(start) | LOWER_CASE) === 0x75 && this.#text.startsWith("&'", at)) {
      return this.#string(at + 1, false, 'constant');
    }
    return this.#token('word', at);
  }

  #digits(from: number): number {
    let at = from;
    while (isDigit(this.#at(at))) at += 1;
    return at;
  }

  #number(start: number): TokenKind {
    let at = this.#digits(start);
    if (this.#at(at) === DOT && this.#at(at + 1) !== DOT) at = this.#digits(at + 1);
    if ((this.#at(at) | LOWER_CASE) === LETTER_E) {
      const sign = this.#at(at + 1) === PLUS || this.#at(at + 1) === MINUS ? 1 : 0;
      if (isDigit(this.#at(at + 1 + sign))) at = this.#digits(at + 1 + sign);
    }
    if (!isLetter(this.#at(at))) return this.#token('number', at);
    while (isLetter(this.#at(at)) || isDigit(this.#at(at)) || this.#at(at) === DOT) at += 1;
    return this.#token('constant', at);
  }

  #string(open: number, escapes: boolean, plainKind: TokenKind): TokenKind {
    const text = this.#text;
    let kind = plainKind;
    for (let at = open + 1; at < text.length; at += 1) {
      if (!escapes) at = text.indexOf("'", at);
      if (at < 0) break;
      const code = text.charCodeAt(at);
      if (code === BACKSLASH || (code === QUOTE && this.#at(at + 1) === QUOTE)) at += 1;
      else if (code === QUOTE) {
        const resumed = this.#continuation(at + 1);
        if (resumed < 0) return this.#token(kind, at + 1);
        kind = 'constant';
        at = resumed;
      }
    }
    return this.#token('broken', text.length);
  }

  /** SQL joins two strings that have only a line break between them. Returns the second's quote, or -1. */
  #continuation(from: number): number {
    let sawNewline = false;
    for (let at = from; ; ) {
      const code = this.#at(at);
      if (code === MINUS && this.#at(at + 1) === MINUS) at = this.#lineEnd(at);
      else if (isSpace(code)) {
        sawNewline ||= isNewline(code);
        at += 1;
      } else return sawNewline && code === QUOTE ? at : -1;
    }
  }

  #quoted(open: number): TokenKind {
    for (let at = open; ; at += 1) {
      at = this.#text.indexOf('"', at + 1);
      if (at < 0) return this.#token('broken', this.#text.length);
      if (this.#at(at + 1) !== DOUBLE_QUOTE) return this.#token('quoted', at + 1);
    }
  }

  #dollar(start: number): TokenKind {
    if (isDigit(this.#at(start + 1))) return this.#token('parameter', this.#digits(start + 1));
    let at = start + 1;
    while (isLetter(this.#at(at)) || isDigit(this.#at(at))) at += 1;
    if (this.#at(at) !== DOLLAR) return this.#token('symbol', start + 1);
    const tag = this.#text.slice(start, at + 1);
    const close = this.#text.indexOf(tag, at + 1);
    return close < 0 ? this.#token('broken', this.#text.length) : this.#token('constant', close + tag.length);
  }

  #lineEnd(from: number): number {
    let at = from;
    while (at < this.#text.length && !isNewline(this.#text.charCodeAt(at))) at += 1;
    return at;
  }

  #blockComment(start: number): TokenKind {
    let depth = 0;
    for (let at = start; at < this.#text.length; at += 1) {
      const code = this.#text.charCodeAt(at);
      if (code === SLASH && this.#at(at + 1) === STAR) depth += 1;
      else if (code === STAR && this.#at(at + 1) === SLASH) depth -= 1;
      else continue;
      at += 1;
      if (depth === 0) return this.#token('comment', at + 1);
    }
    return this.#token('broken', this.#text.length);
  }
}

export interface Token {
  readonly kind: TokenKind;
  readonly start: number;
  readonly end: number;
  /** A word in lower case, a quoted name without its quotes, or a symbol; empty for a literal. */
  readonly text: string;
}

/** Without comments, so that a token has the same place in all statements of one shape. */
export function* tokensOf(sql: string): Generator<Token> {
  const scanner = new Scanner(sql);
  for (let kind = scanner.next(); kind !== 'end'; kind = scanner.next()) {
    if (kind === 'comment') continue;
    const { start, end } = scanner;
    let text = '';
    if (kind === 'word' || kind === 'symbol' || kind === 'parameter')
      text = sql.slice(start, end).toLowerCase();
    else if (kind === 'quoted') text = sql.slice(start + 1, end - 1).replaceAll('""', '"');
    yield { kind, start, end, text };
  }
}

/** Whether the token is this keyword or symbol, and not a quoted name that spells it. */
export function isToken(token: Token | undefined, text: string): boolean {
  return token?.text === text && token.kind !== 'quoted';
}
