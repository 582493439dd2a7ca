import type { Node } from 'libpg-query';
import { SqlError } from '../../../shared/errors.js';
import type { Plan, QueryPlan } from '../plan.js';
import type { Environment } from '../reads/findings.js';
import { forServer } from '../text/keywords.js';
import { parse } from '../text/parser.js';
import { Source } from '../text/source.js';
import { type Piece, startsQuery } from '../text/split.js';
import { type Survey, survey } from '../text/survey.js';
import { as, isOn, type Tag, tagOf } from '../text/tree.js';
import { inertPlan, opacity, opaquePlan, relationsNamed } from './base-plans.js';
import { commandPlan } from './command-plans.js';
import { databaseCommand } from './database-plans.js';
import { clusterPlan, ddlPlan } from './ddl-plan.js';
import { locksOf } from './locks.js';
import { queryPlan } from './query-plan.js';
import { refusalOf } from './refusals.js';
import { sessionPlan } from './session-plans.js';
import { querySubstitute } from './substitutes.js';
import { trackedCalls } from './tracked-calls.js';
import { unparsedPlan } from './unparsed-plan.js';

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
  if (!node || another) return { plan: unparsedPlan(sql, isQuery && !another, environment), pinned: [] };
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
  const command = databaseCommand(node);
  if (command)
    return command instanceof SqlError ? { kind: 'refused', error: command } : { kind: 'database', command };
  const session = sessionPlan(node, source) ?? clusterPlan(node, environment);
  const error = refusalOf(node, found, environment, session !== null || !isDdl(node, found));
  if (error) return { kind: 'refused', error, ...(preparesTransaction(node) && { endsBlock: true }) };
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

function preparesTransaction(node: Node): boolean {
  return as(node, 'TransactionStmt')?.kind === 'TRANS_STMT_PREPARE';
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
      locks: 'yes',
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
      : commandPlan(node, found, source, environment)),
    ...('DoStmt' in node ? {} : calls),
    ...(setsSequence && { sequences: 'sets' }),
    substitute,
    locks: locksOf(node, found, environment),
    rules:
      'UpdateStmt' in node || 'InsertStmt' in node || 'DeleteStmt' in node ? mayHaveRules(subject) : false,
    copiesIn: copy?.is_from === true && copy.filename === undefined,
  };
}

/** The catalog knows nothing of temporary tables, nor of the rules that this transaction has made. */
function mayHaveRules({ found, environment, blind }: Subject): boolean {
  return blind || found.written.some((range) => environment.names.relation(range)?.hasRules ?? true);
}

function analysedPlan(node: Node, subject: Subject, direct: boolean, mayRewrite: boolean): QueryPlan {
  const { found, source, environment, blind } = subject;
  const plan = blind ? null : queryPlan(node, source, environment, { direct, mayRewrite });
  return (
    plan ??
    opaquePlan(source.sql, environment, relationsNamed(found.relations, environment), found.locks.length > 0)
  );
}
