import type { Node } from 'libpg-query';
import type { Routine } from '../../catalog/model.js';
import { parsePlpgsql } from '../text/parser.js';
import { isToken, tokensOf } from '../text/tokens.js';
import { contains, walk } from '../text/tree.js';
import { routineBody } from './routine-source.js';

/** A PL/pgSQL trigger function whose statements mean the same each time, and whose work nothing undoes. */
export interface TriggerBody {
  readonly queries: readonly Node[];
  /** The names that may mean a variable in its queries, or qualify one. */
  readonly variables: ReadonlySet<string>;
  /** The fields that it may assign, of any record; null if it may assign NEW or OLD as a whole. */
  readonly assigns: readonly string[] | null;
  /** What its RETURN statements return. `either` is NEW where there is one, and else OLD. */
  readonly returns: readonly Returned[];
}

export type Returned = 'new' | 'old' | 'either' | 'other';

interface Fields {
  refname?: string;
  fieldname?: string;
  label?: string;
  lineno?: number;
  varno?: number;
  retvarno?: number;
  target?: number | { PLpgSQL_rec?: Fields };
  expr?: { PLpgSQL_expr?: { query?: string } };
}

interface Tree {
  plpgsql_funcs?: { PLpgSQL_function?: { datums?: Record<string, Fields>[] } }[];
}

/** A trigger's first two variables. */
const RECORDS = ['new', 'old'] as const;
const isRecord = (name: string | undefined) => RECORDS.some((record) => record === name);

export function triggerBody(routine: Routine): TriggerBody | null {
  if (routine.language !== 'plpgsql' || !readsAsWritten(routine)) return null;
  const queries = routineBody(routine)?.queries;
  const tree = parsePlpgsql('CREATE FUNCTION f() RETURNS trigger', routine.source) as Tree | null;
  const datums = tree?.plpgsql_funcs?.[0]?.PLpgSQL_function?.datums?.flatMap((datum) => Object.values(datum));
  if (!queries || !datums || contains(queries, 'ParamRef')) return null;

  const names = [routine.name, ...datums.slice(RECORDS.length).flatMap(({ refname }) => refname ?? [])];
  const targets: number[] = [];
  const returns: Returned[] = [];
  let catches = false;
  walk(tree, (key, value) => {
    const fields: Fields = value;
    const { label, varno, target } = fields;
    catches ||= key === 'PLpgSQL_exception_block';
    if (label !== undefined) names.push(label);
    // The parser leaves out a number that is 0.
    if (key === 'PLpgSQL_stmt_assign' || key === 'PLpgSQL_stmt_foreach_a') targets.push(varno ?? 0);
    if (key === 'PLpgSQL_diag_item') targets.push(typeof target === 'number' ? target : 0);
    if (typeof target === 'object' && isRecord(target.PLpgSQL_rec?.refname)) targets.push(0);
    if (key === 'fields') for (const field of value as Fields[]) targets.push(field.varno ?? 0);
    // The parser adds a RETURN of its own at the end, where a trigger fails.
    if (key === 'PLpgSQL_stmt_return' && fields.lineno !== undefined) returns.push(returnedBy(fields));
    return true;
  });
  // A handler lets go of its block's locks, and of the rows from which the reads of other triggers are learned.
  if (catches || names.some(isRecord)) return null;
  const whole = targets.some((target) => target < RECORDS.length);
  const assigns = whole ? null : targets.flatMap((target) => datums[target]?.fieldname ?? []);
  return { queries, variables: new Set([...RECORDS, ...names]), assigns, returns };
}

/** The parser does not report aliases, and settings could change what a name or a literal means. */
function readsAsWritten({ source, settings }: Routine): boolean {
  const tokens = [...tokensOf(source)];
  return (
    settings.every((setting) => setting.startsWith('search_path=')) &&
    !/\\|set_config/i.test(source) &&
    !tokens.some((token, at) => isToken(token, 'alias') && isToken(tokens[at + 1], 'for'))
  );
}

function returnedBy({ expr, retvarno = -1 }: Fields): Returned {
  const query = expr?.PLpgSQL_expr?.query;
  if (query === undefined) return RECORDS[retvarno] ?? 'other';
  return /^coalesce\s*\(\s*new\s*,\s*old\s*\)$/i.test(query) ? 'either' : 'other';
}
