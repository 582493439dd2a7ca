import type { Node } from 'libpg-query';
import type { Step } from '../../shared/writeset.js';
import { parse } from './text/parser.js';
import { as, each, type Tag, tagOf } from './text/tree.js';

/** What DDL is known to keep to. Any other may change anything. */
export interface Reach {
  /** `locked` changes only relations and their parts, and holds a lock on each. `objects` may also make or drop what is no relation. */
  readonly kind: 'locked' | 'objects';
  /** The unqualified names of relations whose privileges may change, which takes no lock. */
  readonly granted: readonly string[];
  /** The unqualified names of what has a column renamed. `ALTER TABLE` does that to a composite type too. */
  readonly relabelled: readonly string[];
}

const LOCKED: Reach = { kind: 'locked', granted: [], relabelled: [] };
const OBJECTS: Reach = { ...LOCKED, kind: 'objects' };

const BY_TAG: Partial<Record<Tag, Reach>> = {
  CreateStmt: LOCKED,
  CreateTableAsStmt: LOCKED,
  IndexStmt: LOCKED,
  ViewStmt: LOCKED,
  CreateSeqStmt: LOCKED,
  AlterSeqStmt: LOCKED,
  CreateTrigStmt: LOCKED,
  CreatePolicyStmt: LOCKED,
  AlterPolicyStmt: LOCKED,
  CreateStatsStmt: LOCKED,
  CommentStmt: OBJECTS,
  CreateFunctionStmt: OBJECTS,
  CreateEnumStmt: OBJECTS,
  CompositeTypeStmt: OBJECTS,
  CreateDomainStmt: OBJECTS,
};

const RELATION_OR_PART = /^OBJECT_(TABLE|VIEW|MATVIEW|SEQUENCE|INDEX|TABCONSTRAINT|TRIGGER|POLICY)$/;

export function reachOf(node: Node): Reach | null {
  if ('AlterTableStmt' in node) {
    const { objtype = '', cmds } = node.AlterTableStmt;
    const cascades = each(cmds, 'AlterTableCmd').some(({ behavior }) => behavior === 'DROP_CASCADE');
    return RELATION_OR_PART.test(objtype) ? (cascades ? OBJECTS : LOCKED) : null;
  }
  if ('DropStmt' in node) {
    const { removeType = '', behavior } = node.DropStmt;
    return RELATION_OR_PART.test(removeType) ? (behavior === 'DROP_CASCADE' ? OBJECTS : LOCKED) : null;
  }
  if ('RenameStmt' in node) {
    const { renameType = '', relation } = node.RenameStmt;
    if (renameType === 'OBJECT_COLUMN') return { ...LOCKED, relabelled: [relation?.relname ?? ''] };
    return RELATION_OR_PART.test(renameType) ? LOCKED : null;
  }
  if ('AlterEnumStmt' in node) return node.AlterEnumStmt.oldVal === undefined ? OBJECTS : null;
  if ('CreateSchemaStmt' in node) return node.CreateSchemaStmt.schemaElts ? null : OBJECTS;
  const grant = as(node, 'GrantStmt');
  if (grant?.targtype !== 'ACL_TARGET_OBJECT') return BY_TAG[tagOf(node)] ?? null;
  return { ...OBJECTS, granted: each(grant.objects, 'RangeVar').map(({ relname = '' }) => relname) };
}

/** That of all the steps together. */
export function reachOfSteps(steps: readonly Step[]): Reach | null {
  const reaches: Reach[] = [];
  for (const step of steps) {
    if (step.kind === 'members' || step.kind === 'database') return null;
    if (step.kind !== 'ddl') continue;
    // Our own SQL has no origin. And where a backslash is an escape, the parser would not read what the server did.
    if (step.origin?.settings.standard_conforming_strings !== 'on') return null;
    const nodes = parse(step.sql);
    if (typeof nodes === 'string') return null;
    for (const reach of nodes.map(reachOf)) {
      if (!reach) return null;
      reaches.push(reach);
    }
  }
  return {
    kind: reaches.every(({ kind }) => kind === 'locked') ? 'locked' : 'objects',
    granted: reaches.flatMap(({ granted }) => granted),
    relabelled: reaches.flatMap(({ relabelled }) => relabelled),
  };
}
