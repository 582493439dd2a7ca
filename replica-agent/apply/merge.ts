import {
  type NetRows,
  OUTSIDE_PREFIX,
  type RowChanges,
  type Step,
  type TableName,
} from '../../shared/writeset.js';
import { type Change, changesOf, type KeyOf, netOf } from '../writeset/net.js';
import { dueForTurn, type Paced } from '../writeset/pace.js';

/** All that a run of consecutive row steps does to one table. */
export interface TableRun {
  readonly table: TableName;
  readonly steps: RowChanges[];
}

type SequenceStep = Extract<Step, { kind: 'sequence' }>;

export type MergedStep =
  { readonly kind: 'runs'; readonly runs: TableRun[] } | Exclude<Step, { kind: 'rows' }>;

/** Groups the rows of many writesets by table, and keeps of each sequence only what matters. */
export function mergeSteps(steps: readonly Step[]): MergedStep[] {
  const merged: MergedStep[] = [];
  const runs = new Map<TableName, TableRun>();
  const sequences = new Map<TableName, SequenceStep[]>();
  const endRuns = (): void => {
    if (runs.size > 0) merged.push({ kind: 'runs', runs: [...runs.values()] });
    runs.clear();
  };
  for (const step of steps) {
    if (step.kind === 'sequence') {
      sequences.set(step.name, extremes([...(sequences.get(step.name) ?? []), step]));
    } else if (step.kind !== 'rows') {
      endRuns();
      merged.push(step);
    } else if (runs.has(step.table)) {
      runs.get(step.table)?.steps.push(step);
    } else if (!step.table.startsWith(OUTSIDE_PREFIX)) {
      runs.set(step.table, { table: step.table, steps: [step] });
    }
  }
  endRuns();
  for (const kept of sequences.values()) merged.push(...kept);
  return merged;
}

/** The net change of a run. Two images are a pair only if `pairKey` is equal for both. */
export function* netRows(steps: readonly NetRows[], pairKey: KeyOf): Paced<NetRows> {
  const [only] = steps;
  if (only && steps.length === 1 && (yield* isPaired(only, pairKey))) return only;
  const changes: Change[] = [];
  for (const step of steps) changesOf(step, changes);
  return yield* netOf(changes, pairKey);
}

/** Whether a writeset's own pairs are the ones that we would make. */
function* isPaired({ deleted, updated, inserted }: NetRows, pairKey: KeyOf): Paced<boolean> {
  if (!pairKey) return updated.length === 0;
  let row = 0;
  for (const pair of updated) {
    if (pairKey(pair[0]) !== pairKey(pair[1])) return false;
    if (dueForTurn(row++)) yield;
  }
  return deleted.length === 0 || inserted.length === 0;
}

/** Keeps of the draws the lowest and the highest: the sequence may run either way. A reset comes in a batch of its own. */
function extremes(steps: SequenceStep[]): SequenceStep[] {
  steps.sort((a, b) => (BigInt(a.last) < BigInt(b.last) ? -1 : 1));
  steps.splice(1, Math.max(0, steps.length - 2));
  return steps;
}
