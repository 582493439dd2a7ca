import type { BooleanTest, Node, NullTest } from 'libpg-query';
import { OID } from '../../catalog/types.js';

import { as } from '../text/tree.js';
import type { Constant } from '../values/constant.js';
import { ComparisonReader } from './comparisons.js';
import { derivedCondition } from './derived.js';
import { readExpression } from './expressions.js';
import type { Findings } from './findings.js';
import { constantOf, originOf } from './operands.js';
import { type Condition, type Origin, originsOf, type Scan, UNKNOWN } from './scan.js';
import type { Scope } from './scope.js';
import { readSemiJoin } from './semi-joins.js';

/** Deeper parts count as true, so that filling a condition in cannot overflow the stack. */
const MAX_CONDITION_DEPTH = 64;

const boolean = (value: boolean): Constant => ({ kind: 'fixed', type: 'bool', text: String(value) });

/** Reads a WHERE or an ON. `restricted` are the scans whose rows count for nothing unless they pass it. */
export function readClause(
  found: Findings,
  clause: Node | undefined,
  scope: Scope,
  restricted: readonly Scan[],
): void {
  if (!clause) return;
  const conjunction = as(clause, 'BoolExpr');
  if (conjunction?.boolop === 'AND_EXPR') {
    for (const term of conjunction.args ?? []) readClause(found, term, scope, restricted);
    return;
  }
  const expression = as(clause, 'A_Expr');
  const equality = expression && new ComparisonReader(expression, scope).equality();
  if (equality) {
    equate(found, equality, restricted);
    return;
  }
  if (readSemiJoin(found, clause, scope, restricted)) return;
  const condition = conditionOf(found, clause, scope, false);
  const mentioned = new Set(originsOf(condition).map((origin) => origin.scan));
  for (const scan of mentioned) {
    if (restricted.includes(scan)) scan.restrict(condition);
    else scan.useColumnsOf(condition);
  }
  if (condition.kind === 'literal') for (const scan of restricted) scan.restrict(condition);
}

export function equate(
  found: Findings,
  [a, b]: readonly [Origin, Origin],
  restricted: readonly Scan[],
): void {
  a.scan.use(a.position);
  b.scan.use(b.position);
  if (a.scan === b.scan) return;
  const [restrictsA, restrictsB] = [restricted.includes(a.scan), restricted.includes(b.scan)];
  if (restrictsA) a.scan.matches.push({ own: a, other: b });
  if (restrictsB) b.scan.matches.push({ own: b, other: a });
  if (restrictsA && restrictsB) found.equalities.push([a, b]);
}

/** What holds whenever the node is true, or with `negated`, false. */
function conditionOf(found: Findings, node: Node, scope: Scope, negated: boolean, depth = 0): Condition {
  const logic = depth < MAX_CONDITION_DEPTH ? as(node, 'BoolExpr') : undefined;
  if (logic) {
    const flips = logic.boolop === 'NOT_EXPR';
    const terms = (logic.args ?? []).map((term) =>
      conditionOf(found, term, scope, negated !== flips, depth + 1),
    );
    if (flips) return terms[0] ?? UNKNOWN;
    return { kind: (logic.boolop === 'AND_EXPR') !== negated ? 'and' : 'or', terms };
  }
  const leaf = leafOf(found, node, scope, negated);
  if (leaf) return leaf;
  readExpression(found, node, scope);
  const expression = negated ? undefined : as(node, 'A_Expr');
  const implied =
    expression &&
    (new ComparisonReader(expression, scope).membership() ?? derivedCondition(expression, scope));
  return implied ? { kind: 'and', terms: [implied, UNKNOWN] } : UNKNOWN;
}

function leafOf(found: Findings, node: Node, scope: Scope, negated: boolean): Condition | null {
  if ('A_Expr' in node) return new ComparisonReader(node.A_Expr, scope).read(negated);
  if ('NullTest' in node) return nullTest(found, node.NullTest, scope, negated);
  if ('BooleanTest' in node) return booleanTest(node.BooleanTest, scope, negated);
  const literal = as(node, 'A_Const')?.boolval;
  if (literal) return { kind: 'literal', holds: (literal.boolval ?? false) !== negated };
  const origin = originOf(node, scope);
  return origin?.column.baseType === OID.bool
    ? { kind: 'compare', origin, op: '=', value: boolean(!negated) }
    : null;
}

function nullTest(found: Findings, test: NullTest, scope: Scope, inverted: boolean): Condition | null {
  const negated = (test.nulltesttype === 'IS_NOT_NULL') !== inverted;
  const value = constantOf(test.arg, scope);
  if (value) return { kind: 'null-value', value, negated };
  const origin = originOf(test.arg, scope);
  // A composite value is null when all of its fields are.
  const kind = origin && found.environment.catalog.types.get(origin.column.baseType)?.kind;
  return origin && kind && kind !== 'composite' ? { kind: 'null', origin, negated } : null;
}

function booleanTest({ arg, booltesttype = 'IS_TRUE' }: BooleanTest, scope: Scope, inverted: boolean) {
  const origin = originOf(arg, scope);
  if (origin?.column.baseType !== OID.bool) return null;
  const negated = booltesttype.includes('NOT') !== inverted;
  if (booltesttype.endsWith('UNKNOWN')) return { kind: 'null', origin, negated } as const;
  return { kind: 'same', origin, value: boolean(booltesttype.endsWith('TRUE')), negated } as const;
}
