import type { DoStmt, ExecuteStmt, Node } from 'libpg-query';
import { SqlError } from '../../../shared/errors.js';
import { customSettingsIn, mentionsOf } from '../../catalog/mentions.js';
import type { Plan, QueryPlan } from '../plan.js';
import type { Environment } from '../reads/findings.js';
import { forServer } from '../text/keywords.js';
import { parse } from '../text/parser.js';
import { constantText, Source } from '../text/source.js';
import { type Piece, startsQuery } from '../text/split.js';
import { type Survey, survey } from '../text/survey.js';
import { tokensOf } from '../text/tokens.js';
import { as, isOn, option, type Tag, tagOf } from '../text/tree.js';
import { inertPlan, opacity, opaquePlan, relationsNamed } from './base-plans.js';
import { ddlPlan, lockPlan } from './ddl-plan.js';
import { queryPlan } from './query-plan.js';
import { refusalOf, refusalOfNames } from './refusals.js';
import { sessionPlan } from './session-plans.js';
import { querySubstitute } from './substitutes.js';
import { trackedCalls } from './tracked-calls.js';

export interface Classified {
  readonly plan: Plan;
  /** The literals whose values the plan depends on, by their index. */
  readonly pinned: readonly number[];
}

const QUERIES = new Set<Tag>([
  'SelectStmt',
  'InsertStmt',
  'UpdateStmt',
  'DeleteStmt',
  'MergeStmt',
  'CopyStmt',
]);
const OTHERS = new Set<Tag>([
  'DoStmt',
  'CallStmt',
  'ExecuteStmt',
  'LockStmt',
  'NotifyStmt',
  'ConstraintsSetStmt',
  'ExplainStmt',
  'DeclareCursorStmt',
]);

/** Bits of `DeclareCursorStmt.options`. */
const CURSOR_BINARY = 0x01;
const CURSOR_HOLD = 0x20;

/** Whether a statement that has no session plan defines or changes objects. */
export function isDdl(node: Node, found: Survey): boolean {
  return 'SelectStmt' in node
    ? found.creates !== null
    : !QUERIES.has(tagOf(node)) && !OTHERS.has(tagOf(node));
}

/** Plans one statement; null for a syntax error. With `blind`, no name in it is trusted. */
export function classify(
  text: string,
  piece: Piece,
  environment: Environment,
  blind: boolean,
): Classified | null {
  const sql = forServer(text, environment.catalog.serverVersion);
  const isQuery = startsQuery(piece.key, 0);
  const parsed = parse(sql, isQuery);
  if (parsed === 'syntax-error') return null;
  const [node, another] = parsed === 'too-complex' ? [] : parsed;
  if (!node || another)
    return {
      plan: unparsedPlan(sql, isQuery && !another, environment),
      pinned: piece.literals.map((_, at) => at),
    };
  const found = survey(node);
  const source = new Source(sql, found.constants, piece.literals.length);
  const plan = planOf(node, { found, source, environment, blind });
  return { plan, pinned: source.pinned };
}

interface Subject {
  readonly found: Survey;
  readonly source: Source;
  readonly environment: Environment;
  readonly blind: boolean;
}

function planOf(node: Node, subject: Subject): Plan {
  const { found, source, environment } = subject;
  const session = sessionPlan(node, source);
  const error = refusalOf(node, found, environment, session !== null || !isDdl(node, found));
  if (error) return { kind: 'refused', error };
  if (session) return session;
  const explain = as(node, 'ExplainStmt');
  if (explain?.query && !isOn(explain.options, 'analyze')) return explainPlan(explain.query, subject);
  const cursor = as(explain?.query ?? node, 'DeclareCursorStmt');
  const plan = runningPlan(cursor?.query ?? explain?.query ?? node, subject, !cursor && !explain);
  if (!cursor || explain) return plan;
  const { portalname: name = '', options = 0 } = cursor;
  return {
    ...plan,
    declares: { name, hold: (options & CURSOR_HOLD) !== 0, binary: (options & CURSOR_BINARY) !== 0 },
  };
}

/** Planning runs no query, but it does evaluate functions that are not volatile. */
function explainPlan(query: Node, subject: Subject): QueryPlan {
  const planned = runningPlan(as(query, 'DeclareCursorStmt')?.query ?? query, subject, false);
  const inert = { ...inertPlan(subject.source.sql), depends: planned.depends };
  return planned.opaque ? { ...inert, ...opacity(subject.environment) } : inert;
}

function runningPlan(node: Node, subject: Subject, direct: boolean): QueryPlan {
  const { found, source, environment } = subject;
  const { setsSequence, ...calls } = trackedCalls(node, found, source);
  if (isDdl(node, found)) {
    const plan = ddlPlan(node, found, source, environment);
    return {
      ...plan,
      ...('CreateTableAsStmt' in node || 'SelectStmt' in node ? calls : {}),
      ...(setsSequence && { sequences: 'sets' }),
    };
  }
  const substitute = querySubstitute(node, found, source, environment);
  const copy = as(node, 'CopyStmt');
  const mayRewrite = substitute === null && calls.configures === null;
  return {
    ...(QUERIES.has(tagOf(node))
      ? analysedPlan(node, subject, direct && !copy, mayRewrite)
      : commandPlan(node, subject)),
    ...('DoStmt' in node ? {} : calls),
    ...(setsSequence && { sequences: 'sets' }),
    substitute,
    copiesIn: copy?.is_from === true && copy.filename === undefined,
  };
}

function analysedPlan(node: Node, subject: Subject, direct: boolean, mayRewrite: boolean): QueryPlan {
  const { found, source, environment, blind } = subject;
  const plan = blind ? null : queryPlan(node, source, environment, { direct, mayRewrite });
  return (
    plan ??
    opaquePlan(source.sql, environment, relationsNamed(found.relations, environment), found.locks.length > 0)
  );
}

function commandPlan(node: Node, { found, source, environment }: Subject): QueryPlan {
  const { sql } = source;
  if ('LockStmt' in node) return lockPlan(node.LockStmt.mode ?? 0, found, source, environment);
  if ('NotifyStmt' in node) return { ...inertPlan(sql), takesSnapshot: false };
  const opaque = opaquePlan(sql, environment);
  if ('ConstraintsSetStmt' in node) {
    // Making constraints immediate fires the triggers that were waiting.
    const fires = !node.ConstraintsSetStmt.deferred && opaque.deferred === 'opaque';
    return { ...(fires ? opaque : inertPlan(sql)), takesSnapshot: false };
  }
  if ('ExecuteStmt' in node) return { ...opaque, executes: executed(node.ExecuteStmt) };
  return 'DoStmt' in node ? withMentions(opaque, blockOf(node.DoStmt)) : opaque;
}

function executed({ name = '', params = [] }: ExecuteStmt): QueryPlan['executes'] {
  const constants = params.map((parameter) => as(parameter, 'A_Const'));
  const known = constants.every((constant) => constant !== undefined && !constant.bsval);
  return { name, values: known ? constants.map((constant) => constantText(constant ?? {})) : null };
}

/** The block's text. One in a language that we cannot read may do whatever dynamic SQL can. */
function blockOf({ args }: DoStmt): string {
  const text = (name: string) => as(option(args, name)?.arg, 'String')?.sval;
  return (text('language') ?? 'plpgsql') === 'plpgsql' ? (text('as') ?? '') : 'EXECUTE';
}

function withMentions(plan: QueryPlan, text: string): QueryPlan {
  const may = mentionsOf(text);
  return {
    ...plan,
    notifies: may.notify,
    advisory: may.lock ? [] : null,
    configures: may.configure ? customSettingsIn(text) : null,
    sequences: may.setval ? 'sets' : plan.sequences,
  };
}

/** For a text that the parser cannot take. */
function unparsedPlan(sql: string, isQuery: boolean, environment: Environment): Plan {
  const words = new Set<string>();
  let creates = false;
  let previous = '';
  for (const { kind, text } of tokensOf(sql)) {
    if (kind === 'word' || kind === 'quoted') words.add(text);
    creates ||= kind === 'word' && text === 'into' && previous !== 'insert' && previous !== 'merge';
    previous = text;
  }
  if (!isQuery || creates) {
    const hint = 'Split it into smaller statements.';
    return {
      kind: 'refused',
      error: new SqlError('54000', 'statement is too long or too deeply nested', { hint }),
    };
  }
  const error = refusalOfNames(words);
  if (error) return { kind: 'refused', error };
  const named = environment.catalog.relations.filter((relation) => words.has(relation.localName));
  const relations = [...new Set(named.flatMap((relation) => environment.catalog.family(relation)))];
  // A plain INSERT reads nothing, and PostgreSQL counts the scans of anything more.
  const plan = opaquePlan(sql, environment, relations, words.has('for'));
  const reads = words.has('for') ? plan.reads : inertPlan('').reads;
  return withMentions({ ...plan, reads }, [...words].join(' '));
}
