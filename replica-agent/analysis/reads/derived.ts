import type { A_Expr, Node } from 'libpg-query';
import { OID } from '../../catalog/types.js';
import { as, nameOf } from '../text/tree.js';
import type { Constant } from '../values/constant.js';
import { isInteger, isString } from '../values/convert.js';
import { fieldOf } from './expressions.js';
import { arrayMembersOf, constantOf, plainType } from './operands.js';
import type { Condition, Form, Origin } from './scan.js';
import type { Scope } from './scope.js';

/** With one argument, these change only the case of letters and the spaces at either end. */
const FOLDS = ['lower', 'upper', 'btrim', 'ltrim', 'rtrim'];

/** An expression of one column. With `fillsNull`, it may have a value where the column has none. */
interface Operand {
  readonly origin: Origin;
  readonly form: Form;
  readonly type: number;
  readonly fillsNull: boolean;
}

/**
 * What `expression = value`, IN or `= ANY` implies for the column inside the expression. That is always wider than
 * the comparison, so the caller must record the columns and calls as for one that it does not understand.
 */
export function derivedCondition(expression: A_Expr, scope: Scope): Condition | null {
  const { kind, lexpr, rexpr } = expression;
  const operator = nameOf(expression.name);
  if (operator.name !== '=') return null;
  const sided = (side: Node | undefined, other: Node | undefined): Condition | null => {
    const operand = operandOf(side, scope);
    if (!operand || !scope.names.isStandardOperator(operator, operand.type)) return null;
    const { origin, form } = operand;
    const values = valuesOf(kind, other, form, scope);
    if (!values) return null;
    const leaf: Condition = { kind: 'derived', origin, form, values };
    return operand.fillsNull ? { kind: 'or', terms: [leaf, { kind: 'null', origin, negated: false }] } : leaf;
  };
  return sided(lexpr, rexpr) ?? (kind === 'AEXPR_OP' ? sided(rexpr, lexpr) : null);
}

function valuesOf(kind: A_Expr['kind'], node: Node | undefined, form: Form, scope: Scope) {
  if (kind === 'AEXPR_OP_ANY') return arrayMembersOf(node, scope) ?? constantOf(node, scope);
  const nodes = kind === 'AEXPR_IN' ? as(node, 'List')?.items : kind === 'AEXPR_OP' ? [node] : undefined;
  const folds = form.kind === 'fold' || form.kind === 'md5' || form.kind === 'field';
  const values = nodes?.map((each) => (folds ? textOf(each, scope) : constantOf(each, scope)));
  return values?.every((value) => value !== null) ? values : null;
}

/** A constant, but for its case and its outer spaces. */
function textOf(node: Node | undefined, scope: Scope): Constant | null {
  const { inner, fillsNull } = unfolded(node, scope);
  if (fillsNull) return null;
  const [hashed] = argumentsOf(inner, ['md5'], OID.text, scope, 1);
  const of = constantOf(hashed ?? inner, scope);
  return of && hashed ? { kind: 'md5', of } : of;
}

function operandOf(node: Node | undefined, scope: Scope): Operand | null {
  const { inner, fillsNull } = unfolded(node, scope);
  const text = foldableOf(inner, scope);
  // A field is null in many documents that are not.
  if (text?.form.kind === 'field' && fillsNull) return null;
  if (text) return { ...text, type: OID.text, fillsNull };
  const filled = columnOf(beforeFallback(node), scope);
  if (filled)
    return { origin: filled, form: { kind: 'itself' }, type: filled.column.baseType, fillsNull: true };
  const printed = columnOf(beforeCast(node, isString, scope), scope);
  const type = printed?.column.baseType ?? 0;
  // Each value of these has one text, whatever the session's settings.
  if (printed && (isInteger(type) || type === OID.uuid))
    return { origin: printed, form: { kind: 'printed' }, type: OID.text, fillsNull: false };
  return dayOf(node, scope);
}

function foldableOf(node: Node | undefined, scope: Scope): Pick<Operand, 'origin' | 'form'> | null {
  const column = columnOf(node, scope);
  if (column && (isString(column.column.baseType) || column.column.kind === 'bpchar'))
    return { origin: column, form: { kind: 'fold' } };
  const [argument] = argumentsOf(node, ['md5'], OID.text, scope, 1);
  const hashed = columnOf(beforeCast(argument, isString, scope) ?? argument, scope);
  if (hashed && isString(hashed.column.baseType)) return { origin: hashed, form: { kind: 'md5' } };
  return jsonFieldOf(node, scope);
}

/** `column -> 'a' ->> 'b'`. */
function jsonFieldOf(node: Node | undefined, scope: Scope): Pick<Operand, 'origin' | 'form'> | null {
  const path: Constant[] = [];
  let inner = node;
  for (let step = as(inner, 'A_Expr'); step; step = as(inner, 'A_Expr')) {
    const operator = nameOf(step.name);
    const key = constantOf(step.rexpr, scope);
    if (!key || step.kind !== 'AEXPR_OP' || operator.name !== (path.length === 0 ? '->>' : '->')) return null;
    if (!scope.names.isStandardOperator(operator, OID.jsonb)) return null;
    path.unshift(key);
    inner = step.lexpr;
  }
  const origin = path.length > 0 ? fieldOf(inner, scope)?.origin : null;
  const type = origin?.column.baseType;
  return origin && (type === OID.json || type === OID.jsonb)
    ? { origin, form: { kind: 'field', path } }
    : null;
}

/** `column::date`, `date(column)`, and the same of `column AT TIME ZONE 'zone'`. */
function dayOf(node: Node | undefined, scope: Scope): Operand | null {
  const moment =
    beforeCast(node, (type) => type === OID.date, scope) ??
    argumentsOf(node, ['date'], OID.date, scope, 1)[0];
  const [named, shifted] = argumentsOf(moment, ['timezone'], OID.timestamptz, scope, 2);
  const [origin, zone] = [columnOf(shifted ?? moment, scope), constantOf(named, scope)];
  const type = origin?.column.baseType;
  const known = type === OID.timestamptz ? !named || zone : type === OID.timestamp && !named;
  return origin && known ? { origin, form: { kind: 'day', zone }, type: OID.date, fillsNull: false } : null;
}

/** Takes off the calls of `FOLDS`, casts to text and fallbacks for null. */
function unfolded(node: Node | undefined, scope: Scope): { inner: Node | undefined; fillsNull: boolean } {
  let fillsNull = false;
  for (let inner = node; ; ) {
    const filled = beforeFallback(inner);
    const next =
      filled ?? beforeCast(inner, isString, scope) ?? argumentsOf(inner, FOLDS, OID.text, scope, 1)[0];
    if (!next) return { inner, fillsNull };
    fillsNull ||= filled !== undefined;
    inner = next;
  }
}

function columnOf(node: Node | undefined, scope: Scope): Origin | null {
  const origin = fieldOf(node, scope)?.origin;
  return origin && origin.column.kind !== 'opaque' ? origin : null;
}

/** A fallback with a type of its own could make the whole a float, or bring a collation. */
function beforeFallback(node: Node | undefined): Node | undefined {
  const [first, fallback, another] = as(node, 'CoalesceExpr')?.args ?? [];
  return as(fallback, 'A_Const') && !another ? first : undefined;
}

function beforeCast(node: Node | undefined, to: (type: number) => boolean, scope: Scope): Node | undefined {
  const cast = as(node, 'TypeCast');
  return cast && to(plainType(cast.typeName, scope)?.oid ?? 0) ? cast.arg : undefined;
}

/** None unless it is sure to be a call of PostgreSQL's own function, with so many arguments. */
function argumentsOf(
  node: Node | undefined,
  functions: readonly string[],
  type: number,
  { names }: Scope,
  count: number,
): readonly Node[] {
  const { funcname, args = [] } = as(node, 'FuncCall') ?? {};
  const routine = nameOf(funcname);
  const fits = args.length === count && functions.includes(routine.name);
  return fits && names.isStandardFunction(routine, type) ? args : [];
}
