import type { Node } from 'libpg-query';
import type { Routine } from '../../catalog/model.js';
import { WRITES_LARGE_OBJECT } from '../effects/builtin-functions.js';
import type { QueryPlan } from '../plan.js';
import type { Environment } from '../reads/findings.js';
import type { Survey } from '../text/survey.js';
import { as, nameOf } from '../text/tree.js';

const LOCKING_FUNCTION = /^(nextval|setval|pg_(try_)?advisory_(xact_)?lock(_shared)?)$/;
const LOCKING_CODE =
  /\b(insert|update|delete|merge|truncate|nextval|lock|share|execute|perform|call)\b|advisory|\blo(_|write)/i;

function mayLock({ volatility, source }: Routine): boolean {
  return volatility === 'v' && LOCKING_CODE.test(source);
}

/** For a statement that is not DDL. A wrong guess costs a wait or an abort, and never a wrong commit. */
export function locksOf(node: Node, found: Survey, { catalog }: Environment): QueryPlan['locks'] {
  const called = found.calls.map(({ funcname }) => nameOf(funcname).name);
  const writes = found.written.length > 0 || as(node, 'CopyStmt')?.is_from;
  if (
    writes ||
    found.locks.length > 0 ||
    'LockStmt' in node ||
    called.some((name) => LOCKING_FUNCTION.test(name) || WRITES_LARGE_OBJECT.test(name))
  )
    return 'yes';
  const runsCode = 'DoStmt' in node || 'CallStmt' in node;
  return runsCode || called.some((name) => catalog.routinesByName.get(name)?.some(mayLock))
    ? 'perhaps'
    : 'no';
}
