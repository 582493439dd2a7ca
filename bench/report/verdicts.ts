import type { Cell } from '../results.js';
import { figure, section } from './markdown.js';

export type Bound = { readonly atLeast: number } | { readonly atMost: number };

export interface Target {
  readonly measure: string;
  readonly bound: Bound;
  readonly unit?: string;
  readonly value: number;
  /** What the value comes from. */
  readonly cells: readonly (Cell | undefined)[];
}

function verdictOf({ bound, value }: Target, cells: readonly Cell[]): string {
  const failed = cells.find(({ failure }) => failure);
  if (failed) return `not measured: ${failed.subject} failed`;
  if (!Number.isFinite(value)) return 'not measured: nothing to divide by';
  const met = 'atLeast' in bound ? value >= bound.atLeast : value <= bound.atMost;
  return [
    met ? 'met' : '**missed**',
    ...cells
      .filter(({ faults }) => faults.length > 0)
      .map(({ subject }) => `the data of ${subject} was wrong`),
    ...(new Set(cells.map(({ run }) => run)).size > 1 ? ['from different runs'] : []),
  ].join('; ');
}

export function targetSection(targets: readonly Target[]): string {
  const rows = targets.flatMap((target) => {
    const { measure, bound, value, unit = '×' } = target;
    const cells = target.cells.filter((cell) => cell !== undefined);
    if (cells.length < target.cells.length) return [];
    const wanted =
      'atLeast' in bound ? `≥ ${figure(bound.atLeast, unit)}` : `≤ ${figure(bound.atMost, unit)}`;
    return [[measure, wanted, figure(value, unit), verdictOf(target, cells)]];
  });
  const introduction =
    'For `onecopy up` with three replicas unless another layout is named, as ratios of medians. Targets that were not run are left out.';
  return section('Targets', introduction, ['Measure', 'Target', 'Result', 'Verdict'], rows);
}
