import type { CertificationMode } from '../../shared/certification.js';
import type { QueryPlan } from '../analysis/plan.js';
import { mentionsClock } from '../catalog/mentions.js';
import type { Analysed } from './statements.js';
import type { Unit } from './units.js';

type AnyPlan = Analysed['plan'];

/** Whether PostgreSQL takes the transaction's snapshot for it, if there is none yet. */
export function takesSnapshot(plan: AnyPlan): boolean {
  switch (plan.kind) {
    case 'query':
      // Our own calls around unseen code take it too.
      return plan.takesSnapshot || plan.opaque;
    case 'discard':
    case 'prepare':
    case 'deallocate':
    case 'cursor':
    case 'maintenance':
    case 'unparsed':
      return true;
    default:
      return false;
  }
}

/** Whether its text alone shows that it may give another result when it is run again. */
export function isUnrepeatable(sql: string): boolean {
  return mentionsClock(sql) || /random|uuid|_timestamp/i.test(sql);
}

/** Whether it calls `set_config`, and does nothing else that outlasts it. */
export function onlyConfigures(plan: QueryPlan): boolean {
  const inert =
    !plan.opaque && plan.locks === 'no' && plan.tables.length === 0 && !plan.declares && !plan.notifies;
  return plan.configures !== null && plan.portable && inert && plan.advisory === null;
}

/**
 * Whether it can go to the backend as it is, with no transaction of ours around it. If we have
 * misjudged it, the capture trigger refuses its writes.
 */
export function mayRunAlone(plan: AnyPlan, unit: Unit, mode: CertificationMode): boolean {
  if (unit.simple ? unit.simple.query === null && !unit.last : !unit.execute) return false;
  // These refuse to run in a block, and PostgreSQL commits them without waiting for a Sync.
  if (plan.kind === 'maintenance' || (plan.kind === 'discard' && plan.what === 'all')) return true;
  if (!unit.last) return false;
  if (plan.kind !== 'query') return true;
  if (plan.plain) return mode === 'sgsi' || plan.tables.length === 0;
  // LOCK and DECLARE, so that PostgreSQL says that they need a block.
  return (!plan.takesSnapshot && !plan.notifies) || plan.declares?.hold === false;
}
