import type { RangeVar } from 'libpg-query';
import { wholeTable } from '../../../shared/readset.js';
import { CODE, type TableName } from '../../../shared/writeset.js';
import type { Relation } from '../../catalog/model.js';
import type { QueryPlan } from '../plan.js';
import { type Environment, storesRows } from '../reads/findings.js';
import { NO_READS } from '../reads/template.js';
import { shapeOf } from '../text/source.js';

/** The plan of a statement that touches no row and has no effect. Others say how they differ from it. */
export function inertPlan(sql: string, tables: readonly TableName[] = []): QueryPlan {
  return {
    kind: 'query',
    shape: { text: shapeOf(sql), tables },
    plain: false,
    portable: false,
    stable: false,
    locks: 'no',
    opaque: false,
    soleScan: null,
    triggers: null,
    uncounted: false,
    rules: false,
    capture: 'none',
    tables,
    depends: [],
    deferred: 'none',
    sequences: 'none',
    configures: null,
    notifies: false,
    advisory: null,
    queue: null,
    takesSnapshot: true,
    copiesIn: false,
    declares: null,
    executes: null,
    ddl: null,
    substitute: null,
    bounded: false,
    reads: () => NO_READS,
  };
}

/** What must be assumed of any statement that runs code we cannot see. */
export function opacity({ catalog, context }: Environment) {
  // Temporary tables, and those of this transaction, may have constraints that the catalog lacks.
  const unknown = context.ownSchema || context.tempNames.length > 0;
  return {
    plain: false,
    opaque: true,
    capture: 'trigger',
    deferred:
      unknown || catalog.defersTriggers ? 'opaque' : catalog.defersConstraints ? 'constraints' : 'none',
    sequences: 'draws',
  } as const satisfies Partial<QueryPlan>;
}

/** The relations that these names may mean, with their partitions and children. */
export function relationsNamed(ranges: readonly RangeVar[], { catalog, names }: Environment): Relation[] {
  const named = ranges.flatMap((range) => names.relation(range) ?? []);
  return [...new Set(named.flatMap((relation) => catalog.family(relation)))];
}

/** For a statement of which we know no more than the relations that it names: it reads them whole. */
export function opaquePlan(
  sql: string,
  environment: Environment,
  named: readonly Relation[] = [],
  locks = false,
): QueryPlan {
  const tables = named.filter(storesRows).map((table) => table.name);
  const reads = tables.map(wholeTable);
  const readset = { reads, joins: [], guards: locks ? reads : [] };
  return {
    ...inertPlan(sql, tables),
    ...opacity(environment),
    depends: [CODE, ...named.filter((relation) => !storesRows(relation)).map((relation) => relation.name)],
    reads: () => readset,
  };
}
