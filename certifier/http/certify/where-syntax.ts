import { isSafeNumber } from 'lossless-json';
import { LRUCache } from 'lru-cache';
import { type Expr, parse } from 'pgsql-ast-parser';
import { type Comparison, MAX_PREDICATE_DEPTH } from '../../../shared/readset.js';
import { booleanForm, Unacceptable } from './values.js';

export type Operand =
  | { readonly kind: 'literal'; readonly text: string }
  | { readonly kind: 'null' }
  | { readonly kind: 'parameter'; readonly number: number };

/** A `where` text with its negations pushed to the leaves, and its names and values not yet resolved. */
export type Condition =
  | { readonly kind: 'true' }
  | { readonly kind: 'false' }
  | { readonly kind: 'compare'; readonly column: string; readonly op: Comparison; readonly value: Operand }
  | {
      readonly kind: 'in';
      readonly column: string;
      readonly values: readonly Operand[];
      readonly negated: boolean;
    }
  | { readonly kind: 'null'; readonly column: string; readonly negated: boolean }
  | { readonly kind: 'and' | 'or'; readonly terms: readonly Condition[] };

export const GRAMMAR_HINT =
  'A where text compares a column with a literal or $n by =, <>, <, <=, >, >=, [NOT] IN, [NOT] BETWEEN ' +
  'or IS [NOT] NULL, and joins such tests with AND, OR, NOT and parentheses.';

/** Fits the longest list that a predicate may hold, and bounds the depth of our own recursion. */
const MAX_TOKENS = 2200;

/** No comment, semicolon, cast, escape string or exponent gets past this to the parser. */
const TOKEN =
  /[ \t\r\n]*(?:[a-z_]\w*(?![\w'])|"(?:[^"]|"")+"|'(?:[^']|'')*'|(?:\$\d+|-?(?:\d+\.?\d*|\.\d+))(?![\w.])|<[=>]?|>=?|!?=|[(),])/iy;

const COMPARISONS = new Map<string, Comparison>([
  ['=', '='],
  ['!=', '<>'],
  ['<>', '<>'],
  ['<', '<'],
  ['<=', '<='],
  ['>', '>'],
  ['>=', '>='],
]);
const NEGATED = { '=': '<>', '<>': '=', '<': '>=', '<=': '>', '>': '<=', '>=': '<' } as const;
const MIRRORED = { '=': '=', '<>': '<>', '<': '>', '<=': '>=', '>': '<', '>=': '<=' } as const;

/** The parser takes about 50 µs a token, and callers repeat their texts with other parameters. */
const parsed = new LRUCache<string, Condition>({
  maxSize: 256 * 1024,
  sizeCalculation: (_condition, text) => text.length + 1,
  memoMethod: (text) => new Translator(text).condition(parseExpression(text), false),
});

export function parseWhere(text: string): Condition {
  return parsed.memo(text);
}

const excerpt = (text: string) => JSON.stringify(text.length > 40 ? `${text.slice(0, 40)}…` : text);

function checkTokens(text: string): void {
  let depth = 0;
  let previous = '';
  TOKEN.lastIndex = 0;
  for (let count = 1; TOKEN.lastIndex < text.length; count += 1) {
    const at = TOKEN.lastIndex;
    const token = TOKEN.exec(text)?.[0].trim().toLowerCase();
    if (token === undefined)
      throw new Unacceptable(`${excerpt(text.slice(at).trim())} is outside the grammar`);
    // The parser drops parentheses, and would take `a IN 1` for `a IN (1)`.
    if (previous === 'in' && token !== '(') throw new Unacceptable('IN needs a list in parentheses');
    if (token === '(') depth += 1;
    if (token === ')') depth -= 1;
    if (depth > MAX_PREDICATE_DEPTH) throw new Unacceptable(`it nests more than ${MAX_PREDICATE_DEPTH} deep`);
    if (count > MAX_TOKENS) throw new Unacceptable(`it has more than ${MAX_TOKENS} tokens`);
    previous = token;
  }
}

function parseExpression(text: string): Expr {
  checkTokens(text.trimEnd());
  try {
    // The parser's types do not follow its `entry` option.
    const [tree] = parse(text, { entry: 'expr', locationTracking: true }) as unknown as Expr[];
    if (tree) return tree;
  } catch {
    // Its message lists every rule that it tried, over hundreds of lines.
  }
  throw new Unacceptable(`${excerpt(text)} is not one valid condition`);
}

/**
 * Accepts only tests whose operands are a bare column and bare values. That also shuts out every
 * text that the parser groups unlike PostgreSQL, such as `a = 1 IS NULL`.
 */
class Translator {
  readonly #text: string;

  constructor(text: string) {
    this.#text = text;
  }

  condition(node: Expr, negated: boolean): Condition {
    if (node.type === 'boolean') return { kind: node.value === negated ? 'false' : 'true' };
    if (node.type === 'unary' && node.op === 'NOT') return this.condition(node.operand, !negated);
    if (node.type === 'unary' && (node.op === 'IS NULL' || node.op === 'IS NOT NULL')) {
      return {
        kind: 'null',
        column: this.#column(node.operand),
        negated: negated === (node.op === 'IS NULL'),
      };
    }
    if (node.type === 'ternary' && (node.op === 'BETWEEN' || node.op === 'NOT BETWEEN')) {
      const outside = negated === (node.op === 'BETWEEN');
      const terms = [
        this.#compare(node.value, '>=', node.lo, outside),
        this.#compare(node.value, '<=', node.hi, outside),
      ];
      return { kind: outside ? 'or' : 'and', terms };
    }
    if (node.type === 'binary') return this.#binary(node, negated);
    throw this.#unexpected(node, 'a test of a column');
  }

  #binary(node: Expr & { type: 'binary' }, negated: boolean): Condition {
    const { op, left, right } = node;
    if (op === 'AND' || op === 'OR') {
      const kind = negated === (op === 'AND') ? 'or' : 'and';
      const sides = [this.condition(left, negated), this.condition(right, negated)];
      return { kind, terms: sides.flatMap((side) => (side.kind === kind ? side.terms : [side])) };
    }
    if (op === 'IN' || op === 'NOT IN') {
      const values = (right.type === 'list' ? right.expressions : [right]).map((value) =>
        this.#operand(value),
      );
      return { kind: 'in', column: this.#column(left), values, negated: negated === (op === 'IN') };
    }
    const comparison = COMPARISONS.get(op);
    if (!comparison) throw new Unacceptable(`the operator ${op} is outside the grammar`);
    return left.type !== 'ref' && right.type === 'ref'
      ? this.#compare(right, MIRRORED[comparison], left, negated)
      : this.#compare(left, comparison, right, negated);
  }

  #compare(column: Expr, op: Comparison, value: Expr, negated: boolean): Condition {
    return {
      kind: 'compare',
      column: this.#column(column),
      op: negated ? NEGATED[op] : op,
      value: this.#operand(value),
    };
  }

  #column(node: Expr): string {
    if (node.type !== 'ref' || node.table) throw this.#unexpected(node, 'a column');
    // The parser leaves the doubled quotes of a quoted name in place.
    return node.name.replaceAll('""', '"');
  }

  #operand(node: Expr): Operand {
    switch (node.type) {
      case 'null':
        return { kind: 'null' };
      case 'boolean':
        return { kind: 'literal', text: booleanForm(node.value) };
      case 'parameter':
        return { kind: 'parameter', number: Number(node.name.slice(1)) };
      case 'string':
        return { kind: 'literal', text: node.value };
      case 'integer':
      case 'numeric': {
        const text = this.#source(node);
        if (isSafeNumber(text.replace(/^(-?)\./, '$10.').replace(/\.$/, '')))
          return { kind: 'literal', text };
        throw new Unacceptable(`the number ${excerpt(text)} would be rounded; quote it or pass it in params`);
      }
      default:
        throw this.#unexpected(node, 'a literal or a parameter');
    }
  }

  #source(node: Expr): string {
    return this.#text.slice(node._location?.start, node._location?.end);
  }

  #unexpected(node: Expr, expected: string): Unacceptable {
    return new Unacceptable(`expected ${expected}, but found ${excerpt(this.#source(node))}`);
  }
}
