import type { QueryPlan } from '../analysis/plan.js';
import type { Transaction } from '../transaction/transaction.js';
import { executionOf, type Job } from './job.js';
import type { SessionParts } from './parts.js';

/** Notes what a statement may do, before it runs and perhaps fails half way. */
export function expectEffects(parts: SessionParts, tx: Transaction, plan: QueryPlan, job: Job): void {
  const { replica, state, observer } = parts;
  const { customSettings } = replica.catalog;
  const codeMay = state.codeMay;
  tx.defer(plan.deferred);
  tx.usedSequences ||= plan.sequences !== 'none';
  tx.notifies ||= plan.notifies || (plan.opaque && codeMay.notify);
  if (plan.configures) {
    const { values } = executionOf(job, null).parameters;
    const names = plan.configures.map((name) =>
      name.startsWith('$') ? String(values[Number(name.slice(1)) - 1]) : name,
    );
    state.touched(names, plan.opaque);
    tx.localEffects ||= names.length > 0;
  }
  if (plan.opaque && codeMay.configure) state.touched(customSettings, true);
  if (plan.ddl?.unannounced) observer.announce(Buffer.from(job.statement.sql, state.reading.encoding));
  // It may close a cursor and open another under the same name.
  if (plan.opaque) for (const cursor of tx.cursors?.values() ?? []) cursor.opaque = true;
  if (!plan.declares) return;
  tx.cursors ??= new Map();
  tx.cursors.set(plan.declares.name, { opaque: plan.opaque, ...plan.declares });
  tx.localEffects ||= plan.declares.hold;
  if (plan.declares.hold) state.touched();
}
