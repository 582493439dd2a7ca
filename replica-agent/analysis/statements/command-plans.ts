import type { DoStmt, Node } from 'libpg-query';
import { customSettingsIn, mentionsOf } from '../../catalog/mentions.js';
import type { QueryPlan } from '../plan.js';
import { type Environment, storesRows } from '../reads/findings.js';
import type { Source } from '../text/source.js';
import type { Survey } from '../text/survey.js';
import { as, option } from '../text/tree.js';
import { inertPlan, opaquePlan } from './base-plans.js';
import { lockPlan } from './ddl-plan.js';

/** The plan of LOCK, NOTIFY, SET CONSTRAINTS, EXECUTE, DO or CALL. */
export function commandPlan(node: Node, found: Survey, source: Source, environment: Environment): QueryPlan {
  const { sql } = source;
  if ('LockStmt' in node) return lockPlan(node.LockStmt.mode ?? 0, found, source, environment);
  if ('NotifyStmt' in node) return { ...inertPlan(sql), takesSnapshot: false };
  const opaque = opaquePlan(sql, environment);
  if ('ConstraintsSetStmt' in node) {
    // Making constraints immediate fires the triggers that were waiting.
    const fires = !node.ConstraintsSetStmt.deferred;
    // A check that fails tells something about these tables.
    const checked = environment.catalog.relations.filter(
      (table) => fires && table.deferrable && storesRows(table),
    );
    const tables = checked.map((table) => table.name);
    // Asking PostgreSQL what an opaque statement did takes the snapshot, even if the statement does not.
    return fires && opaque.deferred === 'opaque'
      ? { ...opaque, tables }
      : { ...inertPlan(sql), tables, takesSnapshot: false };
  }
  if ('ExecuteStmt' in node) return { ...opaque, executes: node.ExecuteStmt.name ?? '' };
  return 'DoStmt' in node ? withMentions(opaque, blockOf(node.DoStmt)) : opaque;
}

/** The block's text. One in a language that we cannot read may do whatever dynamic SQL can. */
function blockOf({ args }: DoStmt): string {
  const text = (name: string) => as(option(args, name)?.arg, 'String')?.sval;
  return (text('language') ?? 'plpgsql') === 'plpgsql' ? (text('as') ?? '') : 'EXECUTE';
}

export function withMentions(plan: QueryPlan, text: string): QueryPlan {
  const may = mentionsOf(text);
  return {
    ...plan,
    notifies: may.notify,
    advisory: may.lock ? [] : null,
    configures: may.configure ? customSettingsIn(text) : null,
    uncounted: may.readUncounted,
  };
}
