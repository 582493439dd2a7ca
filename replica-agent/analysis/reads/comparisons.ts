import type { A_Expr, Node } from 'libpg-query';
import type { Comparison } from '../../../shared/readset.js';
import { operatorsOf } from '../names.js';
import { as, nameOf } from '../text/tree.js';
import { isString } from '../values/convert.js';
import { fieldOf } from './expressions.js';
import { arrayMembersOf, constantOf, constantsOf, originOf } from './operands.js';
import type { Condition, Leaf, Origin } from './scan.js';
import type { Scope } from './scope.js';

const NEGATED: Readonly<Record<Comparison, Comparison>> = {
  '=': '<>',
  '<>': '=',
  '<': '>=',
  '<=': '>',
  '>': '<=',
  '>=': '<',
};
const MIRRORED: Readonly<Record<Comparison, Comparison>> = {
  '=': '=',
  '<>': '<>',
  '<': '>',
  '<=': '>=',
  '>': '<',
  '>=': '<=',
};

const isComparison = (name: string): name is Comparison => Object.hasOwn(NEGATED, name);

/** Null unless every part is understood. */
function all(kind: 'and' | 'or', terms: readonly (Condition | null)[]): Condition | null {
  return terms.every((term) => term !== null) ? { kind, terms } : null;
}

/** Turns one operator expression into a condition on columns and constants, or null. */
export class ComparisonReader {
  readonly #expression: A_Expr;
  readonly #scope: Scope;

  constructor(expression: A_Expr, scope: Scope) {
    this.#expression = expression;
    this.#scope = scope;
  }

  /** With `negated`, the condition under which the expression is false. */
  read(negated: boolean): Condition | null {
    const { kind, lexpr, rexpr } = this.#expression;
    const { name } = nameOf(this.#expression.name);
    const items = as(rexpr, 'List')?.items ?? [];
    switch (kind) {
      case 'AEXPR_OP':
        if (name === '~~') return negated ? null : this.#like(lexpr, rexpr);
        return isComparison(name) ? this.#compare(lexpr, negated ? NEGATED[name] : name, rexpr) : null;
      case 'AEXPR_LIKE':
        return name === '~~' && !negated ? this.#like(lexpr, rexpr) : null;
      case 'AEXPR_IN':
        return this.#list(lexpr, items, (name === '<>') !== negated);
      case 'AEXPR_OP_ANY':
        return name === '=' ? this.#array(lexpr, rexpr, negated) : null;
      case 'AEXPR_OP_ALL':
        return name === '<>' ? this.#array(lexpr, rexpr, !negated) : null;
      case 'AEXPR_BETWEEN':
      case 'AEXPR_NOT_BETWEEN':
        return this.#between(lexpr, items[0], items[1], (kind === 'AEXPR_NOT_BETWEEN') !== negated);
      case 'AEXPR_BETWEEN_SYM':
      case 'AEXPR_NOT_BETWEEN_SYM': {
        const outside = (kind === 'AEXPR_NOT_BETWEEN_SYM') !== negated;
        const orders = [0, 1].map((first) => this.#between(lexpr, items[first], items[1 - first], outside));
        return all(outside ? 'and' : 'or', orders);
      }
      case 'AEXPR_DISTINCT':
      case 'AEXPR_NOT_DISTINCT': {
        const value = constantOf(rexpr, this.#scope);
        return (
          value &&
          this.#leaf(lexpr, { kind: 'same', value, negated: (kind === 'AEXPR_DISTINCT') !== negated })
        );
      }
      default:
        return null;
    }
  }

  /** The two columns that the expression says are equal, as the certifier would judge them. */
  equality(): readonly [Origin, Origin] | null {
    const { kind, name, lexpr, rexpr } = this.#expression;
    if (kind !== 'AEXPR_OP' || nameOf(name).name !== '=') return null;
    const [left, right] = [this.#column(lexpr), this.#column(rexpr)];
    return left && right && comparesAlike(left, right) ? [left, right] : null;
  }

  /** What `column = field` implies, where the field's values are written out. */
  membership(): Condition | null {
    const { kind, name, lexpr, rexpr } = this.#expression;
    if (kind !== 'AEXPR_OP' || nameOf(name).name !== '=') return null;
    const sided = (column: Node | undefined, field: Node | undefined) => {
      const values = fieldOf(field, this.#scope)?.constants;
      return values ? this.#leaf(column, { kind: 'list', values, negated: false }) : null;
    };
    return sided(lexpr, rexpr) ?? sided(rexpr, lexpr);
  }

  #column(node: Node | undefined): Origin | null {
    const origin = originOf(node, this.#scope);
    if (!origin || origin.column.kind === 'opaque') return null;
    const { names } = this.#scope;
    const standard = operatorsOf(this.#expression).every((name) =>
      names.isStandardOperator(name, origin.column.baseType),
    );
    return standard ? origin : null;
  }

  #leaf(node: Node | undefined, leaf: Leaf): Condition | null {
    const origin = this.#column(node);
    return origin && { ...leaf, origin };
  }

  #compare(left: Node | undefined, op: Comparison, right: Node | undefined): Condition | null {
    const [leftRow, rightRow] = [as(left, 'RowExpr')?.args, as(right, 'RowExpr')?.args];
    if (leftRow && rightRow)
      return leftRow.length === rightRow.length ? this.#rows(leftRow, op, rightRow) : null;
    const flipped = constantOf(left, this.#scope) !== null;
    const [origin, value] = [
      this.#column(flipped ? right : left),
      constantOf(flipped ? left : right, this.#scope),
    ];
    if (!origin || !value || (op !== '=' && op !== '<>' && !origin.column.ordered)) return null;
    // Under transform_null_equals, `= NULL` is a null test.
    if (value.kind === 'fixed' && value.text === null) return null;
    return { kind: 'compare', origin, op: flipped ? MIRRORED[op] : op, value };
  }

  #rows(left: readonly Node[], op: Comparison, right: readonly Node[]): Condition | null {
    const pairs = (each: Comparison) => left.map((member, at) => this.#compare(member, each, right[at]));
    if (op === '=' || op === '<>') return all(op === '=' ? 'and' : 'or', pairs(op));
    // The first pair that is not equal decides.
    const [equal, strict, last] = [pairs('='), pairs(op[0] === '<' ? '<' : '>'), pairs(op)];
    const cases = left.map((_, at) =>
      all('and', [...equal.slice(0, at), (at === left.length - 1 ? last[at] : strict[at]) ?? null]),
    );
    return all('or', cases);
  }

  #list(left: Node | undefined, items: readonly Node[], negated: boolean): Condition | null {
    if (as(left, 'RowExpr')) {
      return all(
        negated ? 'and' : 'or',
        items.map((item) => this.#compare(left, negated ? '<>' : '=', item)),
      );
    }
    const values = constantsOf(items, this.#scope);
    return values && this.#leaf(left, { kind: 'list', values, negated });
  }

  #array(left: Node | undefined, right: Node | undefined, negated: boolean): Condition | null {
    const values = arrayMembersOf(right, this.#scope);
    if (values) return this.#leaf(left, { kind: 'list', values, negated });
    const value = constantOf(right, this.#scope);
    return value && this.#leaf(left, { kind: 'array', value, negated });
  }

  #between(node: Node | undefined, low: Node | undefined, high: Node | undefined, outside: boolean) {
    return outside
      ? all('or', [this.#compare(node, '<', low), this.#compare(node, '>', high)])
      : all('and', [this.#compare(node, '>=', low), this.#compare(node, '<=', high)]);
  }

  #like(left: Node | undefined, right: Node | undefined): Condition | null {
    const [origin, value] = [this.#column(left), constantOf(right, this.#scope)];
    return origin && value && isString(origin.column.baseType) ? { kind: 'like', origin, value } : null;
  }
}

/** Whether PostgreSQL's `=` between two columns holds exactly when their kind's does. */
export function comparesAlike({ column: a }: Origin, { column: b }: Origin): boolean {
  if (a.kind !== b.kind || a.kind === 'opaque') return false;
  return a.baseType === b.baseType || a.kind === 'int' || (isString(a.baseType) && isString(b.baseType));
}
