import { CPU_OF } from '../measure/round.js';
import { type Cell, findCell, medianOf, type Results } from '../results.js';
import { SYSTEM_TITLES, type SystemName } from '../systems/system.js';
import { figure, section } from './markdown.js';

/** Memory counts as flat if its last fifth is within this of its second, by when the caches have filled. */
const FLAT = 1.1;
/** Cost counts as linear if four times the rows take no more than this, which is the usual 1.3 a row. */
const LINEAR = 4 * 1.3;

type Bound = { readonly atLeast: number } | { readonly atMost: number };

interface Target {
  readonly measure: string;
  readonly bound: Bound;
  readonly unit?: string;
  readonly value: number;
  /** What the value comes from. */
  readonly cells: readonly (Cell | undefined)[];
}

type Pair = readonly [Cell | undefined, Cell | undefined];

function ratio(measure: string, bound: Bound, name: string, cells: Pair): Target {
  return { measure, bound, cells, value: medianOf(cells[0], name) / medianOf(cells[1], name) };
}

export function applyCost(cell: Cell): number {
  return medianOf(cell, `${CPU_OF}r2`) / medianOf(cell, 'updateShare') / medianOf(cell, `${CPU_OF}r1`);
}

function peerTargets(results: Results): Target[] {
  const against = (workload: string, peer: SystemName, atLeast: number) =>
    ratio(`${workload} against ${SYSTEM_TITLES[peer]}`, { atLeast }, 'tps', [
      findCell(results, 'compare', 'up', workload),
      findCell(results, 'compare', peer, workload),
    ]);
  return [
    against('simple-update', 'pgpool', 2),
    against('tpcb', 'pgpool', 2),
    against('simple-update', 'postgres', 0.45),
    against('tpcb', 'postgres', 1.25),
    against('select-only', 'postgres', 0.4),
    against('write-only', 'galera', 1),
    against('read-write', 'galera', 0.6),
  ];
}

function certifierTarget(results: Results): Target {
  const cells = ['durable', 'disk', 'core'].map((subject) => findCell(results, 'certifier', subject));
  const [durable, disk, core] = cells.map((cell) => medianOf(cell, 'perSecond')) as [number, number, number];
  const measure = "durable certifier against the lesser of 20× the disk's syncs and half the bare core";
  return { measure, bound: { atLeast: 1 }, cells, value: durable / Math.min(20 * disk, core / 2) };
}

function ownTargets(results: Results): Target[] {
  const pair = (suite: string, first: string, second: string, workload?: string): Pair => [
    findCell(results, suite, first, workload),
    findCell(results, suite, second, workload),
  ];
  const inSuite = (name: string) => results.cells.filter(({ suite }) => suite === name);
  const quantities = { rows: 'rows', window: 'CertDB window', idle: 'idle connections' };
  return [
    ratio('SGSI against GSI, shopping mix', { atLeast: 0.95 }, 'tps', pair('gsi', 'sgsi', 'gsi')),
    ratio(
      "RSSI's aborts against SGSI's, ssibench",
      { atMost: 0.5 },
      'abortPercent',
      pair('rssi', 'rssi', 'sgsi'),
    ),
    ...inSuite('apply').map((cell) => ({
      measure: `CPU of applying against executing, ${cell.workload}`,
      bound: { atMost: 0.15 },
      value: applyCost(cell),
      cells: [cell],
    })),
    certifierTarget(results),
    ...Object.entries(quantities).map(([name, title]) =>
      ratio(
        `CPU with ten times the ${title}`,
        { atMost: 1.3 },
        'serverCpuUs',
        pair('growth', `${name} ×10`, `${name} ×1`),
      ),
    ),
    ...['COPY', 'UPDATE'].flatMap((statement) =>
      Object.entries({ time: 'appliedSeconds', memory: 'extraMb' }).map(([cost, name]) =>
        ratio(
          `${cost} of ${statement} with four times the rows`,
          { atMost: LINEAR },
          name,
          pair('bulk', 'whole', 'quarter', statement),
        ),
      ),
    ),
    ...inSuite('memory').flatMap(memoryTargets),
  ];
}

function memoryTargets(cell: Cell): Target[] {
  const over = `over ${figure(medianOf(cell, 'minutes'))} minutes of ${cell.workload}`;
  const rise = medianOf(cell, 'fifth5Mb') / medianOf(cell, 'fifth2Mb');
  return [
    {
      measure: `peak memory ${over}`,
      bound: { atMost: 300 },
      unit: ' MB',
      value: medianOf(cell, 'peakMb'),
      cells: [cell],
    },
    {
      measure: `memory in the last fifth against the second, ${over}`,
      bound: { atMost: FLAT },
      value: rise,
      cells: [cell],
    },
  ];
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

export function targetSection(results: Results): string {
  const rows = [...peerTargets(results), ...ownTargets(results)].flatMap((target) => {
    const { measure, bound, value, unit = '×' } = target;
    const cells = target.cells.filter((cell) => cell !== undefined);
    if (cells.length < target.cells.length) return [];
    const wanted =
      'atLeast' in bound ? `≥ ${figure(bound.atLeast, unit)}` : `≤ ${figure(bound.atMost, unit)}`;
    return [[measure, wanted, figure(value, unit), verdictOf(target, cells)]];
  });
  const introduction =
    'For `onecopy up` with three replicas, as ratios of medians. Targets that were not run are left out.';
  return section('Targets', introduction, ['Measure', 'Target', 'Result', 'Verdict'], rows);
}
