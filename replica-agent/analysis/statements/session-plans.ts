import type { Node, TransactionStmt, VariableSetStmt } from 'libpg-query';
import type { Isolation, Plan, TransactionModes } from '../plan.js';
import { constantText, type Source } from '../text/source.js';
import { isToken } from '../text/tokens.js';
import { as, each, option } from '../text/tree.js';

const ISOLATIONS: readonly Isolation[] = [
  'serializable',
  'repeatable read',
  'read committed',
  'read uncommitted',
];
const DISCARDED = {
  DISCARD_ALL: 'all',
  DISCARD_PLANS: 'plans',
  DISCARD_SEQUENCES: 'sequences',
  DISCARD_TEMP: 'temp',
} as const;

/** SET TRANSACTION SNAPSHOT is planned as a local setting of this name, which no real one can have. */
export const IMPORTS_SNAPSHOT = 'TRANSACTION SNAPSHOT';

/** The plan of a statement that acts on the session or the transaction, and reads no row; else null. */
export function sessionPlan(node: Node, source: Source): Plan | null {
  if ('TransactionStmt' in node) return transactionPlan(node.TransactionStmt);
  if ('VariableSetStmt' in node) return setPlan(node.VariableSetStmt);
  if ('VariableShowStmt' in node)
    return { kind: 'show', name: node.VariableShowStmt.name?.toLowerCase() ?? '' };
  if ('DiscardStmt' in node)
    return { kind: 'discard', what: DISCARDED[node.DiscardStmt.target ?? 'DISCARD_ALL'] };
  if ('PrepareStmt' in node)
    return { kind: 'prepare', name: node.PrepareStmt.name ?? '', body: preparedBody(source) };
  if ('DeallocateStmt' in node) return { kind: 'deallocate', name: node.DeallocateStmt.name ?? null };
  if ('ListenStmt' in node) return { kind: 'listen', channel: node.ListenStmt.conditionname ?? null };
  if ('UnlistenStmt' in node) return { kind: 'unlisten', channel: node.UnlistenStmt.conditionname ?? null };
  if ('FetchStmt' in node) return { kind: 'cursor', cursor: node.FetchStmt.portalname ?? '', closes: false };
  if ('ClosePortalStmt' in node)
    return { kind: 'cursor', cursor: node.ClosePortalStmt.portalname ?? null, closes: true };
  // Without a table, CLUSTER changes no definition, and cannot run in a transaction.
  if ('VacuumStmt' in node || ('ClusterStmt' in node && !node.ClusterStmt.relation))
    return { kind: 'maintenance', shared: true };
  if ('ReindexStmt' in node || 'CheckPointStmt' in node || 'LoadStmt' in node)
    return { kind: 'maintenance', shared: false };
  return null;
}

function transactionPlan({
  kind,
  options,
  chain = false,
  savepoint_name: name = '',
}: TransactionStmt): Plan | null {
  switch (kind) {
    case 'TRANS_STMT_BEGIN':
      return { kind: 'begin', tag: 'BEGIN', modes: modesOf(options) };
    case 'TRANS_STMT_START':
      return { kind: 'begin', tag: 'START TRANSACTION', modes: modesOf(options) };
    case 'TRANS_STMT_COMMIT':
      return { kind: 'commit', chain };
    case 'TRANS_STMT_ROLLBACK':
      return { kind: 'rollback', chain };
    case 'TRANS_STMT_SAVEPOINT':
      return { kind: 'savepoint', name };
    case 'TRANS_STMT_RELEASE':
      return { kind: 'release', name };
    case 'TRANS_STMT_ROLLBACK_TO':
      return { kind: 'rollback-to', name };
    default:
      return null;
  }
}

function argumentText(node: Node | undefined): string | null {
  const constant = as(as(node, 'TypeCast')?.arg ?? node, 'A_Const');
  return constant ? constantText(constant) : null;
}

function modesOf(options: readonly Node[] | undefined): TransactionModes {
  const level = argumentText(option(options, 'transaction_isolation')?.arg);
  const isolation = ISOLATIONS.find((known) => known === level);
  const readOnly = argumentText(option(options, 'transaction_read_only')?.arg);
  const deferrable = argumentText(option(options, 'transaction_deferrable')?.arg);
  return {
    ...(isolation && { isolation }),
    ...(readOnly !== null && { readOnly: readOnly === '1' }),
    ...(deferrable !== null && { deferrable: deferrable === '1' }),
  };
}

function setPlan({ kind, name: given, args, is_local: local = false }: VariableSetStmt): Plan {
  if (kind === 'VAR_SET_MULTI') {
    if (given === IMPORTS_SNAPSHOT)
      return { kind: 'set', name: given, value: argumentText(args?.[0]), local: true };
    const modes = modesOf(args);
    if (given === 'TRANSACTION') return { kind: 'set-transaction', modes };
    return { kind: 'set', ...characteristic(modes, each(args, 'DefElem').length), local };
  }
  const name = given?.toLowerCase() ?? null;
  const value = kind === 'VAR_SET_VALUE' ? (args ?? []).map(argumentText).join(', ') : null;
  if (name === 'transaction_isolation') {
    const isolation = ISOLATIONS.find((known) => known === value?.toLowerCase());
    // PostgreSQL reports a level that it does not know.
    if (isolation || value === null)
      return { kind: 'set-transaction', modes: isolation ? { isolation } : {} };
  }
  return { kind: 'set', name, value, local };
}

/** SET SESSION CHARACTERISTICS sets up to three defaults; the plan names the one that matters most. */
function characteristic(modes: TransactionModes, count: number) {
  const { isolation, readOnly, deferrable } = modes;
  const also = count > 1 ? { characteristics: modes } : {};
  if (readOnly !== undefined)
    return { name: 'default_transaction_read_only', value: readOnly ? 'on' : 'off', ...also };
  if (isolation) return { name: 'default_transaction_isolation', value: isolation, ...also };
  return { name: 'default_transaction_deferrable', value: deferrable ? 'on' : 'off' };
}

/** What follows the first AS outside the list of types. */
function preparedBody({ sql, tokens }: Source): string {
  const keyword = tokens.findIndex((token) => isToken(token, 'as'));
  return sql.slice(tokens[keyword + 1]?.start);
}
