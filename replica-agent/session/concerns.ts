import type { Read } from '../../shared/readset.js';
import { SCHEMA, type Version } from '../../shared/writeset.js';
import type { Execution, QueryPlan } from '../analysis/plan.js';
import type { Sequencer } from '../apply/sequencer.js';

/** A statement all of whose reads are known before it runs. */
export interface Foreseen {
  readonly plan: QueryPlan;
  execution(): Execution;
  /** The schema has changed since the plan was made. */
  outdated(): boolean;
}

/** Whether its predicates cover all that it looks at, but for what PostgreSQL's own locks order. */
export function isForeseeable({ plain, capture, deferred, sequences }: QueryPlan): boolean {
  if (plain) return true;
  if (typeof capture !== 'object' || deferred !== 'none' || sequences !== 'none') return false;
  // A foreign key's check reads rows that no predicate names.
  return capture.relation.references.length + capture.relation.referencedBy.length === 0;
}

/**
 * Whether the statement could do anything else once the replica has reached `needed`. A transaction of this very server that
 * is about to commit still has its locks, so a write may pass it as it would on one server. It may pass no other's.
 */
export function isConcerned(statement: Foreseen, sequencer: Sequencer, needed: Version): boolean {
  const { plan } = statement;
  const { applied, recentRows } = sequencer;
  if (sequencer.received < needed || statement.outdated()) return true;
  let touched = false;
  for (const entry of sequencer.pending) {
    const { steps, altered } = entry.writeset;
    if (entry.version > needed) break;
    if (altered.length > 0 || !(plan.plain || sequencer.holdsLocks(entry))) return true;
    for (const step of steps) {
      if (step.kind === 'rows') touched ||= plan.tables.includes(step.table);
      else if (plan.tables.length === 0 || plan.depends.includes(SCHEMA)) return true;
      else if ('name' in step && plan.depends.includes(step.name)) return true;
    }
  }
  if (!touched) return false;
  const { reads, joins, guards } = plan.reads(statement.execution());
  const meets = (read: Read): boolean => recentRows.mayMeet(read, applied, needed);
  return reads.some(meets) || guards.some(meets) || joins.some((join) => join.reads.some(meets));
}
