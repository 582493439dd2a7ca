import type { A_Const } from 'libpg-query';
import type { Constant } from '../values/constant.js';
import { literalValue } from './split.js';
import { isToken, type Token, tokensOf } from './tokens.js';

/** Long enough to recognise a statement in a conflict report. */
const MAX_SHAPE_CHARACTERS = 300;

/** The statement with `?` for each value, and no comment. */
export function shapeOf(sql: string): string {
  let shape = '';
  let end = 0;
  for (const token of tokensOf(sql)) {
    if (shape !== '' && token.start > end) shape += ' ';
    const isValue = token.kind === 'string' || token.kind === 'number' || token.kind === 'constant';
    shape += isValue ? '?' : sql.slice(token.start, token.end);
    end = token.end;
    if (shape.length > MAX_SHAPE_CHARACTERS) return `${shape.slice(0, MAX_SHAPE_CHARACTERS)}…`;
  }
  return shape;
}

/** A constant's value as the parser read it; null for NULL. */
export function constantText(node: A_Const): string | null {
  if (node.ival) return String(node.ival.ival ?? 0);
  if (node.boolval) return String(node.boolval.boolval ?? false);
  if (node.sval) return node.sval.sval ?? '';
  return node.fval?.fval ?? node.bsval?.bsval ?? null;
}

/** A constant that is the same in every statement which shares the plan. */
export function fixedConstant(node: A_Const): Constant | null {
  if (node.bsval) return null;
  const type = node.sval ? 'string' : node.boolval ? 'bool' : 'number';
  return { kind: 'fixed', type, text: constantText(node) };
}

/**
 * Ties the tree of one statement to its tokens, and records which literals the plan depends on. A
 * plan is shared only among statements that agree on those.
 */
export class Source {
  readonly sql: string;
  readonly #pinned = new Set<number>();
  readonly #literals = new Map<A_Const, Constant & { kind: 'literal' }>();
  #tokens: readonly Token[] | undefined;
  #placeByByte: Map<number, number> | undefined;

  /** `constants` are those of the tree, or none if no literal was taken out of the text. */
  constructor(sql: string, constants: readonly A_Const[], literalCount: number) {
    this.sql = sql;
    if (literalCount === 0) return;
    const indexes = new Map<Token, number>();
    for (const token of this.tokens) {
      if (token.kind === 'string' || token.kind === 'number') indexes.set(token, indexes.size);
    }
    // A literal that is no constant of the tree was consumed by the grammar, as in `float(10)`.
    for (const index of indexes.values()) this.#pinned.add(index);
    for (const node of constants) {
      const place = this.placeOf(node.location);
      const negated = isToken(this.tokens[place], '-');
      const token = this.tokens[negated ? place + 1 : place];
      const index = token && indexes.get(token);
      if (!token || index === undefined || !this.#spells(token, negated, node)) continue;
      this.#literals.set(node, { kind: 'literal', index, negated, type: node.sval ? 'string' : 'number' });
      this.#pinned.delete(index);
    }
  }

  get tokens(): readonly Token[] {
    this.#tokens ??= [...tokensOf(this.sql)];
    return this.#tokens;
  }

  get pinned(): number[] {
    return [...this.#pinned].sort((a, b) => a - b);
  }

  /** The place in `tokens` of the one that starts at a location of the parser's, or -1. */
  placeOf(location = 0): number {
    if (!this.#placeByByte) {
      this.#placeByByte = new Map();
      const ascii = Buffer.byteLength(this.sql) === this.sql.length;
      let [bytes, counted] = [0, 0];
      for (const [place, { start }] of this.tokens.entries()) {
        bytes += ascii ? start - counted : Buffer.byteLength(this.sql.slice(counted, start));
        counted = start;
        this.#placeByByte.set(bytes, place);
      }
    }
    return this.#placeByByte.get(location) ?? -1;
  }

  /** Stands for whatever value each statement has there. */
  constant(node: A_Const): Constant | null {
    return this.#literals.get(node) ?? fixedConstant(node);
  }

  /** The value in this statement, on which the plan now depends. */
  pin(node: A_Const): string | null {
    const literal = this.#literals.get(node);
    if (literal) this.#pinned.add(literal.index);
    return constantText(node);
  }

  #spells(token: Token, negated: boolean, node: A_Const): boolean {
    const value = literalValue(this.sql, token.kind, token.start, token.end);
    if (token.kind === 'string') return !negated && node.sval !== undefined && constantText(node) === value;
    const signed = negated ? `-${value}` : value;
    return node.ival ? (node.ival.ival ?? 0) === Number(signed) : node.fval?.fval === signed;
  }
}
