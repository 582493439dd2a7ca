import type { A_Expr, Node, TypeName } from 'libpg-query';
import { FIRST_USER_OID } from '../../catalog/model.js';
import { OID, type Type } from '../../catalog/types.js';
import { Effect } from '../effects/effect.js';
import { fixedConstant } from '../text/source.js';
import { as, nameOf, strings } from '../text/tree.js';
import type { Constant } from '../values/constant.js';
import { isString } from '../values/convert.js';
import { fieldOf, isStar } from './expressions.js';
import type { Origin } from './scan.js';
import { findRange, type Scope } from './scope.js';

/** The column that an expression is. A view prints a varchar column with a cast to text. */
export function originOf(node: Node | undefined, scope: Scope): Origin | null {
  const cast = as(node, 'TypeCast');
  const origin = fieldOf(cast ? cast.arg : node, scope)?.origin ?? null;
  if (!cast || !origin) return origin;
  return isString(origin.column.baseType) && plainType(cast.typeName, scope)?.oid === OID.text
    ? origin
    : null;
}

/** A cast to any other type could round the value, run code, or bring in that type's operators. */
export function plainType(typeName: TypeName | undefined, { names }: Scope): Type | undefined {
  if (!typeName || typeName.typmods || names.effectsOfNode('typeName', typeName) !== Effect.none)
    return undefined;
  const element = names.type({ names: typeName.names ?? [] });
  return element && (element.oid < FIRST_USER_OID || element.kind === 'enum')
    ? names.type(typeName)
    : undefined;
}

/** Casts and arithmetic nested deeper are not worth the stack that they would take to evaluate. */
const MAX_CONSTANT_DEPTH = 16;

export function constantOf(node: Node | undefined, scope: Scope, depth = 0): Constant | null {
  if (depth > MAX_CONSTANT_DEPTH) return null;
  const literal = as(node, 'A_Const');
  if (literal) return scope.source ? scope.source.constant(literal) : fixedConstant(literal);
  const parameter = as(node, 'ParamRef');
  if (parameter) return { kind: 'parameter', index: (parameter.number ?? 0) - 1 };
  const reference = as(node, 'ColumnRef');
  if (reference) {
    const path = strings(reference.fields);
    const value = isStar(reference) ? null : scope.variables?.constant(path);
    return value && !findRange(scope, path.slice(0, -1)) ? value : null;
  }
  const members = as(node, 'CoalesceExpr')?.args?.map((member) => constantOf(member, scope, depth + 1));
  if (members) return members.every((member) => member !== null) ? { kind: 'coalesce', of: members } : null;
  const expression = as(node, 'A_Expr');
  if (expression) return arithmeticOf(expression, scope, depth + 1);
  const cast = as(node, 'TypeCast');
  const of = cast && constantOf(cast.arg, scope, depth + 1);
  const type = of && plainType(cast.typeName, scope);
  return type ? { kind: 'cast', type: type.oid, of } : null;
}

const ZERO: Constant = { kind: 'fixed', type: 'number', text: '0' };

function arithmeticOf({ kind, name, lexpr, rexpr }: A_Expr, scope: Scope, depth: number): Constant | null {
  const operator = nameOf(name);
  const op = operator.name;
  if (kind !== 'AEXPR_OP' || (op !== '+' && op !== '-' && op !== '*')) return null;
  // Nothing will look at this expression again, so no operator with an effect may be in reach.
  const { names } = scope;
  if (names.ofOperator(operator) & ~Effect.code || !names.isStandardOperator(operator, OID.int4)) return null;
  const right = constantOf(rexpr, scope, depth);
  const left = right && (lexpr ? constantOf(lexpr, scope, depth) : ZERO);
  return left && { kind: 'arithmetic', op, left, right };
}

export function constantsOf(nodes: readonly Node[] | undefined, scope: Scope): Constant[] | null {
  const constants = (nodes ?? []).map((node) => constantOf(node, scope));
  return constants.every((constant) => constant !== null) ? constants : null;
}

/** A string that meets no column, as in an array or a subquery's output, takes the type text. */
export function standingAlone(of: Constant): Constant {
  return 'type' in of && of.type === 'string' ? { kind: 'cast', type: OID.text, of } : of;
}

/** The members of `ARRAY[...]`, which a cast of the whole applies to one by one. */
export function arrayMembersOf(node: Node | undefined, scope: Scope): Constant[] | null {
  const cast = as(node, 'TypeCast');
  const array = as(cast ? cast.arg : node, 'A_ArrayExpr');
  const members = array && constantsOf(array.elements, scope);
  if (!members) return null;
  if (!cast) return members.map(standingAlone);
  const arrayType = plainType(cast.typeName, scope);
  const type = arrayType?.kind === 'array' ? arrayType.inner[0] : undefined;
  return type === undefined ? null : members.map((of) => ({ kind: 'cast', type, of }));
}
