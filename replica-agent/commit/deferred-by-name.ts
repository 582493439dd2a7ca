import type { Footprint } from '../capture/footprint.js';
import type { Catalog } from '../catalog/catalog.js';

const SET_CONSTRAINTS = /\bset\s+constraints\b([^;]*)/gi;
/** Dynamic SQL puts the list together, or a name is written with escapes. */
const COMPUTED = /%|\|\||'\s*,|u&/i;
const IMMEDIATE = /\simmediate\W*$/i;

const inRoutines = new WeakMap<Catalog, readonly string[]>();

function listsIn(text: string): string[] {
  return Array.from(text.matchAll(SET_CONSTRAINTS), ([, list = '']) => list).filter(
    (list) => !IMMEDIATE.test(list),
  );
}

/** For `pg_onecopy.note_deferred`: a text with the name of each constraint that may have been deferred by name. Null if any may. */
export function deferredByName(catalog: Catalog, { everyExecution }: Footprint): Buffer | null {
  if (!everyExecution) return null;
  const stored =
    inRoutines.get(catalog) ?? [...catalog.routines.values()].flatMap(({ source }) => listsIn(source));
  inRoutines.set(catalog, stored);
  const lists = [...stored, ...everyExecution.flatMap(({ execution }) => listsIn(execution.statement.sql))];
  return lists.some((list) => COMPUTED.test(list)) ? null : Buffer.from(lists.join(' '));
}
