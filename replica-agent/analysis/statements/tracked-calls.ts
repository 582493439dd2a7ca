import type { FuncCall, Node } from 'libpg-query';
import type { AdvisoryCall, QueryPlan, Statement } from '../plan.js';
import type { Source } from '../text/source.js';
import type { Survey } from '../text/survey.js';
import { isToken, type Token, tokensOf } from '../text/tokens.js';
import { as, contains, each, nameOf } from '../text/tree.js';

export type TrackedCalls = Pick<QueryPlan, 'configures' | 'notifies' | 'advisory'> & {
  readonly setsSequence: boolean;
};

const ADVISORY = /^pg_(try_)?advisory_(xact_)?(lock|unlock|unlock_all)(_shared)?$/;

/** The calls in a statement's own text whose effects the agent must follow. */
export function trackedCalls(node: Node, found: Survey, source: Source): TrackedCalls {
  const named = (test: (name: string) => boolean) =>
    found.calls.filter((call) => {
      const { schema, name } = nameOf(call.funcname);
      return (schema ?? 'pg_catalog') === 'pg_catalog' && test(name);
    });
  const configuring = named((name) => name === 'set_config');
  const locking = named((name) => ADVISORY.test(name));
  const certain = locking.length > 0 ? callsMadeOnce(node) : [];
  return {
    configures: configuring.length > 0 ? configuring.flatMap((call) => settingName(call, source)) : null,
    notifies: 'NotifyStmt' in node || named((name) => name === 'pg_notify').length > 0,
    advisory:
      locking.length > 0
        ? locking.filter((call) => certain.includes(call)).map((call) => advisoryCall(call, source))
        : null,
    setsSequence: named((name) => name === 'setval').length > 0,
  };
}

function withoutCasts(node: Node | undefined): Node | undefined {
  const cast = as(node, 'TypeCast');
  return cast ? withoutCasts(cast.arg) : node;
}

function settingName(call: FuncCall, source: Source): string[] {
  const isLocal = as(withoutCasts(call.args?.[2]), 'A_Const')?.boolval?.boolval;
  if (isLocal) return [];
  const argument = withoutCasts(call.args?.[0]);
  const [literal, parameter] = [as(argument, 'A_Const'), as(argument, 'ParamRef')];
  if (parameter) return [`$${parameter.number}`];
  const name = literal && source.pin(literal);
  return [name ? name.toLowerCase() : '?'];
}

/** Whole outputs of a SELECT that has one row for certain, or the only function in its FROM. */
function callsMadeOnce(node: Node): FuncCall[] {
  const { targetList, fromClause, op, limitOption, ...clauses } = as(node, 'SelectStmt') ?? {};
  if (Object.keys(clauses).length > 0 || (fromClause?.length ?? 0) > 1) return [];
  const outputs = fromClause
    ? each(as(fromClause[0], 'RangeFunction')?.functions, 'List').map((list) => list.items?.[0])
    : each(targetList, 'ResTarget').map((target) => target.val);
  return outputs.flatMap(evaluatedCalls).filter((call) => !contains(call.args, 'ColumnRef', 'NamedArgExpr'));
}

/** The calls that evaluating an expression cannot skip: casts, operators and a CASE's first test pass. */
function evaluatedCalls(node: Node | undefined): FuncCall[] {
  const inner = withoutCasts(node);
  if (!inner) return [];
  if ('FuncCall' in inner) return [inner.FuncCall];
  if ('NullTest' in inner) return evaluatedCalls(inner.NullTest.arg);
  if ('BooleanTest' in inner) return evaluatedCalls(inner.BooleanTest.arg);
  if ('BoolExpr' in inner)
    return inner.BoolExpr.boolop === 'NOT_EXPR' ? evaluatedCalls(inner.BoolExpr.args?.[0]) : [];
  const choice = as(inner, 'CaseExpr');
  return choice ? evaluatedCalls(choice.arg ?? as(choice.args?.[0], 'CaseWhen')?.expr) : [];
}

function advisoryCall(call: FuncCall, source: Source): AdvisoryCall {
  const [, tries, transaction, verb, shared] = ADVISORY.exec(nameOf(call.funcname).name) ?? [];
  const place = source.placeOf(call.location);
  return {
    action: tries ? 'try' : verb === 'lock' ? 'lock' : verb === 'unlock' ? 'unlock' : 'unlock-all',
    shared: shared !== undefined,
    scope: transaction ? 'transaction' : 'session',
    arguments: ({ sql }: Statement) => argumentTexts(sql, [...tokensOf(sql)].slice(place)),
  };
}

/** `tokens` start at the function's name. */
function argumentTexts(sql: string, tokens: readonly Token[]): string[] {
  const texts: string[] = [];
  let depth = 0;
  let first: Token | undefined;
  let last: Token | undefined;
  for (const token of tokens) {
    if (isToken(token, ')') || isToken(token, ']')) depth -= 1;
    const ends = depth === 0 && isToken(token, ')');
    if (ends || (depth === 1 && isToken(token, ','))) {
      if (first && last) texts.push(sql.slice(first.start, last.end));
      if (ends) break;
      first = undefined;
    } else if (depth > 0) [first, last] = [first ?? token, token];
    if (isToken(token, '(') || isToken(token, '[')) depth += 1;
  }
  return texts;
}
