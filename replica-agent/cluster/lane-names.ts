import type { Execution, QueryPlan } from '../analysis/plan.js';
import type { Executed } from '../capture/footprint.js';

const LOCKING = /^\s*(update|delete)\b|\bfor\s+(no\s+key\s+)?update\b/i;
const NOT_WAITING = /\b(nowait|skip\s+locked)\b/i;
const locking = new WeakMap<QueryPlan, boolean>();

/** Whether it locks the rows that it finds, and waits for those that are locked. A wrong guess costs only time. */
export function locksRows(plan: QueryPlan): boolean {
  let locks = locking.get(plan);
  if (locks === undefined) {
    locks = LOCKING.test(plan.shape.text) && !NOT_WAITING.test(plan.shape.text);
    locking.set(plan, locks);
  }
  return locks;
}

/** FNV-1a. Lane names are shown to operators, who must not see the values in them. */
function digest(text: string): string {
  let hash = 0x811c9dc5;
  for (let at = 0; at < text.length; at += 1) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
  return (hash >>> 0).toString(36);
}

export function laneOfTable(table: string): string {
  return `learned on ${table}`;
}

/** A lane is needed before the statement runs, and its parameters' types may be known only afterwards. */
const typesSeen = new WeakMap<QueryPlan, readonly number[]>();

export function noteTypes({ plan, execution: { parameters } }: Executed): void {
  if (parameters.types.length > 0) typesSeen.set(plan, parameters.types);
}

/** The same for all statements that name the same rows of a table, whatever their shapes. */
export function laneOfRows(plan: QueryPlan, execution: Execution): string | null {
  const types = typesSeen.get(plan) ?? execution.parameters.types;
  const { reads, guards } = plan.reads({ ...execution, parameters: { ...execution.parameters, types } });
  const read = guards[0] ?? reads[0];
  return read ? `rows of ${read.table} ${digest(JSON.stringify(read.where))}` : null;
}
