import type { A_Const, FuncCall, IntoClause, LockingClause, Node, RangeVar } from 'libpg-query';
import { walk } from './tree.js';

/** What a statement holds anywhere in its tree, with no name resolved. */
export interface Survey {
  readonly calls: readonly FuncCall[];
  /** Names of CTEs and of locked aliases are among them. */
  readonly relations: readonly RangeVar[];
  /** The targets of INSERT, UPDATE, DELETE and MERGE. */
  readonly written: readonly RangeVar[];
  readonly locks: readonly LockingClause[];
  readonly constants: readonly A_Const[];
  /** Every part of every other name. */
  readonly names: ReadonlySet<string>;
  /** The target of SELECT INTO or CREATE ... AS. */
  readonly creates: RangeVar | null;
}

const DML = new Set(['InsertStmt', 'UpdateStmt', 'DeleteStmt', 'MergeStmt']);

export function survey(tree: Node): Survey {
  const found = {
    calls: [] as FuncCall[],
    relations: [] as RangeVar[],
    written: [] as RangeVar[],
    locks: [] as LockingClause[],
    constants: [] as A_Const[],
    names: new Set<string>(),
    creates: null as RangeVar | null,
  };
  walk(tree, (key, value) => {
    if (key === 'A_Const') found.constants.push(value);
    else if (key === 'String') found.names.add((value as { sval?: string }).sval ?? '');
    else if (key === 'FuncCall' || key === 'funccall') found.calls.push(value);
    else if (key === 'LockingClause') found.locks.push(value);
    else if (key === 'intoClause' || key === 'into') found.creates = (value as IntoClause).rel ?? null;
    else if (DML.has(key)) found.written.push((value as { relation: RangeVar }).relation);
    else if ('relname' in value) found.relations.push(value as RangeVar);
    return key !== 'A_Const';
  });
  return found;
}
