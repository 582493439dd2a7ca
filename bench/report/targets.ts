import { CPU_OF } from '../measure/round.js';
import { type Cell, findCell, medianOf, type Results } from '../results.js';
import { SCALE_OUT_REPLICAS } from '../suites/replication.js';
import { OPERATIONS, TABLE_COUNTS } from '../suites/schema.js';
import { SYSTEM_TITLES, type SystemName } from '../systems/system.js';
import { figure } from './markdown.js';
import { speedupOf } from './scale-out.js';
import type { Bound, Target } from './verdicts.js';

/** Memory counts as flat if its last fifth is within this of its second, by when the caches have filled. */
const FLAT = 1.1;

type Pair = readonly [Cell | undefined, Cell | undefined];

function ratio(measure: string, bound: Bound, name: string, cells: Pair): Target {
  return { measure, bound, cells, value: medianOf(cells[0], name) / medianOf(cells[1], name) };
}

export function applyCost(cell: Cell): number {
  return medianOf(cell, `${CPU_OF}r2`) / medianOf(cell, 'updateShare') / medianOf(cell, `${CPU_OF}r1`);
}

function throughput(
  results: Results,
  workload: string,
  ours: SystemName,
  other: SystemName,
  atLeast: number,
): Target {
  const subject = ours === 'up' ? workload : `${workload} on ${SYSTEM_TITLES[ours]},`;
  return ratio(`${subject} against ${SYSTEM_TITLES[other]}`, { atLeast }, 'tps', [
    findCell(results, 'compare', ours, workload),
    findCell(results, 'compare', other, workload),
  ]);
}

function peerTargets(results: Results): Target[] {
  return [
    throughput(results, 'write-only', 'up', 'galera', 1),
    throughput(results, 'read-write', 'up', 'galera', 0.8),
    throughput(results, 'read-write', 'requested', 'galera', 1),
    throughput(results, 'simple-update', 'up', 'floor', 0.75),
    throughput(results, 'tpcb', 'up', 'postgres', 1.25),
    throughput(results, 'select-only', 'up', 'pipe', 0.8),
    throughput(results, 'simple-update', 'up', 'pgpool', 2),
    throughput(results, 'tpcb', 'up', 'pgpool', 2),
  ];
}

function layoutTargets(results: Results): Target[] {
  const [reads, writes] = [
    ['point-select', 'select-only'],
    ['write-only', 'simple-update'],
  ];
  return [
    ...reads.map((workload) => throughput(results, workload, 'nodes', 'up', 0.8)),
    ...writes.map((workload) => throughput(results, workload, 'nodes', 'up', 0.5)),
    ...[...reads, ...writes].map((workload) => throughput(results, workload, 'separate', 'up', 0.65)),
  ];
}

function schemaTargets(results: Results): Target[] {
  const [few, many] = TABLE_COUNTS;
  const at = (tables: number, operation: string) => findCell(results, 'schema', `up ${tables}`, operation);
  return [
    ...TABLE_COUNTS.map((tables) =>
      ratio(`audited against plain insert, at ${figure(tables)} tables`, { atMost: 2 }, 'p50Ms', [
        at(tables, 'audited insert'),
        at(tables, 'plain insert'),
      ]),
    ),
    ...Object.keys(OPERATIONS).map((operation) =>
      ratio(`${operation} at ${figure(many)} tables against ${few}`, { atMost: 1.3 }, 'p50Ms', [
        at(many, operation),
        at(few, operation),
      ]),
    ),
  ];
}

function sizeTargets(results: Results): Target[] {
  const loaded = findCell(results, 'bulk', 'up');
  const updated = findCell(results, 'large', 'up');
  const during = `during an UPDATE of ${figure(medianOf(updated, 'rows'))} rows`;
  const limit = (measure: string, atMost: number, unit: string, name: string): Target => ({
    measure: `${measure} ${during}`,
    bound: { atMost },
    unit,
    value: medianOf(updated, name),
    cells: [updated],
  });
  return [
    ratio(`time of ${loaded?.workload} against ${SYSTEM_TITLES.postgres}`, { atMost: 4 }, 'commitSeconds', [
      loaded,
      findCell(results, 'bulk', 'postgres', loaded?.workload),
    ]),
    limit('peak memory', 500, ' MB', 'peakMb'),
    limit('longest wait of a small write', 1, ' s', 'longestWaitSeconds'),
  ];
}

function scaleOutTargets(results: Results): Target[] {
  return Object.entries({ browsing: 7.5, shopping: 5, ordering: 2.5 }).map(([mix, atLeast]) => {
    const cell = findCell(results, 'scale', String(SCALE_OUT_REPLICAS), mix);
    const measure = `modelled speedup of ${mix} at ${SCALE_OUT_REPLICAS} replicas, with balancers as needed`;
    return { measure, bound: { atLeast }, value: speedupOf(cell), cells: [cell] };
  });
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
    ratio(
      'durable certifier against its bare core',
      { atLeast: 0.7 },
      'perSecond',
      pair('certifier', 'durable', 'core'),
    ),
    ...Object.entries(quantities).map(([name, title]) =>
      ratio(
        `CPU with ten times the ${title}`,
        { atMost: 1.3 },
        'serverCpuUs',
        pair('growth', `${name} ×10`, `${name} ×1`),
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

export function targetsOf(results: Results): Target[] {
  return [peerTargets, layoutTargets, schemaTargets, sizeTargets, scaleOutTargets, ownTargets].flatMap(
    (targets) => targets(results),
  );
}
