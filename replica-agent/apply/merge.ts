import { setImmediate as nextTurn } from 'node:timers/promises';
import { OUTSIDE_PREFIX, type Step, type TableName } from '../../shared/writeset.js';
import { dueForTurn, NetChange } from '../writeset/net.js';

/** All that a run of consecutive row steps does to one table. */
export interface TableRun {
  readonly kind: 'run';
  readonly table: TableName;
  readonly change: NetChange;
}

type SequenceStep = Extract<Step, { kind: 'sequence' }>;

export type MergedStep = TableRun | Exclude<Step, { kind: 'rows' }>;

/** Nets the rows of many writesets by table, and keeps of each sequence only what matters. */
export async function mergeSteps(steps: readonly Step[]): Promise<MergedStep[]> {
  const merged: MergedStep[] = [];
  const runs = new Map<TableName, NetChange>();
  const sequences = new Map<TableName, SequenceStep[]>();
  let row = 0;
  for (const step of steps) {
    if (step.kind === 'sequence') {
      sequences.set(step.name, step.reset ? [step] : extremes([...(sequences.get(step.name) ?? []), step]));
    } else if (step.kind !== 'rows') {
      runs.clear();
      merged.push(step);
    } else if (!step.table.startsWith(OUTSIDE_PREFIX)) {
      let change = runs.get(step.table);
      if (!change) {
        change = new NetChange();
        runs.set(step.table, change);
        merged.push({ kind: 'run', table: step.table, change });
      }
      for (const image of step.deleted) {
        change.add(image, null);
        if (dueForTurn(row++)) await nextTurn();
      }
      for (const [before, after] of step.updated) {
        change.add(before, after);
        if (dueForTurn(row++)) await nextTurn();
      }
      for (const image of step.inserted) {
        change.add(null, image);
        if (dueForTurn(row++)) await nextTurn();
      }
    }
  }
  for (const kept of sequences.values()) merged.push(...kept);
  return merged;
}

/** Keeps a leading reset, and of the draws the lowest and highest: the sequence may run either way. */
function extremes(steps: readonly SequenceStep[]): SequenceStep[] {
  const draws = steps
    .filter((step) => !step.reset)
    .sort((a, b) => (BigInt(a.last) < BigInt(b.last) ? -1 : 1));
  draws.splice(1, Math.max(0, draws.length - 2));
  return [...steps.filter((step) => step.reset), ...draws];
}
