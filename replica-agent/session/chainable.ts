import { SqlError } from '../../shared/errors.js';
import { UNCHAINABLE } from '../../shared/links/agent-link.js';
import { CODE, type TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { Catalog } from '../catalog/catalog.js';
import { mentionsClock } from '../catalog/mentions.js';
import type { Code } from '../catalog/model.js';
import { executionOf, type Job } from './job.js';

/** The balancer's own statements, which keep one request's failure from the others. */
const SEPARATORS = new Set(['savepoint', 'release', 'rollback-to']);
const NAMES_DEFAULTS = /\b(insert|default)\b/i;
/** No spelling of a time, such as `'tomorrow 10:00 Europe/Madrid'`, is longer than this. */
const MAX_TIME_BYTES = 256;

/** Whether it leaves nothing but rows to the rest of its transaction, and can learn nothing else from it. */
function isSelfContained(plan: QueryPlan): boolean {
  const leavesState = plan.configures || plan.notifies || plan.advisory || plan.declares || plan.queue;
  // A check that waited for the commit would let one request mend what another broke.
  const defers = plan.deferred !== 'none';
  const runsUsersCode = plan.opaque || plan.rules || plan.depends.includes(CODE);
  // What is portable shows no transaction id, no `xmin` and no `currval`.
  return plan.portable && !plan.ddl && plan.sequences !== 'sets' && !leavesState && !defers && !runsUsersCode;
}

function tellsTime(code: Code | null | undefined, { builtins }: Catalog): boolean {
  if (!code) return false;
  const names = code.functions.map((oid) => builtins.functionsByOid.get(oid)?.name);
  return code.keywordValues || names.some((name) => name === undefined || mentionsClock(`${name}(`));
}

function defaultsTellTime(table: TableName, catalog: Catalog): boolean {
  const columns = catalog.byName(table)?.columns;
  return (
    columns?.some((column) =>
      tellsTime(column.default ?? catalog.types.get(column.typeOid)?.default, catalog),
    ) ?? true
  );
}

/** `now()` is the start of the transaction, so requests that shared one would leave rows that it cannot order. */
function usesClock(job: Job, plan: QueryPlan, catalog: Catalog): boolean {
  const { sql } = job.statement;
  const { values } = executionOf(job, null).parameters;
  if (mentionsClock(sql)) return true;
  if (values.some((value) => value && value.length <= MAX_TIME_BYTES && mentionsClock(String(value))))
    return true;
  if (plan.depends.some((name) => catalog.byName(name)?.view)) return true;
  // A cascade may set defaults too.
  const takesDefaults = NAMES_DEFAULTS.test(sql) || plan.capture === 'trigger';
  return takesDefaults && [...plan.tables, ...plan.depends].some((table) => defaultsTellTime(table, catalog));
}

/** Throws unless the statement is known to do in a transaction shared with other requests just what it would in its own. */
export function requireChainable(job: Job, catalog: Catalog): void {
  const { plan } = job.statement;
  if (SEPARATORS.has(plan.kind)) return;
  if (plan.kind === 'query' && isSelfContained(plan) && !usesClock(job, plan, catalog)) return;
  throw new SqlError(UNCHAINABLE, 'this statement needs a transaction of its own');
}
