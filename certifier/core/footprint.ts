import type { CertificationRequest } from '../../shared/certification.js';
import { MEMBERS, scoped, scopeOf } from '../../shared/databases.js';
import type { Read } from '../../shared/readset.js';
import { EVERYTHING, type TableName, type Writeset } from '../../shared/writeset.js';

export function isReadOnly({ steps, marks, altered }: Writeset): boolean {
  return steps.length === 0 && altered.length === 0 && marks.every(({ keys }) => keys.length === 0);
}

export function writtenTables({ steps, marks, altered }: Writeset): Set<TableName> {
  const tables = new Set(altered);
  for (const step of steps) if (step.kind === 'rows' || step.kind === 'clear') tables.add(step.table);
  for (const { table } of marks) tables.add(table);
  return tables;
}

/** The readset with each join replaced by the reads that cover it. */
export function plainReads({ readset }: CertificationRequest): Read[] {
  return [...readset.reads, ...readset.joins.flatMap((join) => join.reads)];
}

/** Every name whose alteration the request would not survive. */
export function namesOf(request: CertificationRequest): Set<TableName> {
  const names = writtenTables(request.writeset);
  for (const step of request.writeset.steps) if (step.kind === 'sequence') names.add(step.name);
  for (const { table } of [...plainReads(request), ...request.guards, ...request.checks]) names.add(table);
  for (const name of request.depends) names.add(name);
  const { database } = request.writeset;
  // An outside caller may read several databases at once.
  for (const name of [...names]) if (scopeOf(name)) names.add(scoped(scopeOf(name), EVERYTHING));
  // No work in the first database concerns a step that makes or drops another.
  if (request.writeset.steps[0]?.kind !== 'database') names.add(scoped(database, EVERYTHING));
  return names.add(MEMBERS);
}
