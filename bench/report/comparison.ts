import { CPU_OF } from '../measure/round.js';
import { type Cell, findCell, medianOf, type Results } from '../results.js';
import { SYSTEM_NAMES, SYSTEM_TITLES, type SystemName } from '../systems/system.js';
import { WORKLOADS } from '../workloads/catalog.js';
import { figure, section, spread } from './markdown.js';

export interface Comparison {
  readonly title: string;
  readonly entries: readonly { readonly system: SystemName; readonly cell: Cell }[];
}

export const RUN_HEAD = ['Transactions/s', 'p50 ms', 'p99 ms', 'Aborts %', 'Replays %', 'CPU µs'];

export function runColumns(cell: Cell): string[] {
  const others = ['p50Ms', 'p99Ms', 'abortPercent', 'replayPercent', 'serverCpuUs'];
  return [spread(cell, 'tps'), ...others.map((name) => (cell.failure ? '' : spread(cell, name)))];
}

/** The workloads that were run, each with the systems that ran it. */
export function comparisonsOf(results: Results): Comparison[] {
  return WORKLOADS.map((workload) => {
    const stock = workload.driver === 'sysbench' || workload.scripts.every((script) => 'builtin' in script);
    return {
      title: stock ? `${workload.driver} ${workload.name}` : workload.name,
      entries: SYSTEM_NAMES.flatMap((system) => {
        const cell = findCell(results, 'compare', system, workload.name);
        return cell ? [{ system, cell }] : [];
      }),
    };
  }).filter(({ entries }) => entries.length > 0);
}

export function throughputSection(results: Results): string {
  const comparisons = comparisonsOf(results);
  const systems = SYSTEM_NAMES.filter((system) => findCell(results, 'compare', system));
  const rows = comparisons.map(({ title, entries }) => [
    title,
    ...systems.map((name) => spread(entries.find(({ system }) => system === name)?.cell, 'tps')),
  ]);
  const introduction = 'Transactions a second: the median round, with the lowest and the highest.';
  return section(
    'Throughput',
    introduction,
    ['Workload', ...systems.map((name) => SYSTEM_TITLES[name])],
    rows,
  );
}

export function detailSection(results: Results): string {
  const rows = comparisonsOf(results).flatMap(({ title, entries }) =>
    entries
      .filter(({ cell }) => !cell.failure)
      .map(({ system, cell }) => [
        title,
        SYSTEM_TITLES[system],
        cell.setup,
        ...runColumns(cell).slice(1),
        cpuByProcess(cell),
      ]),
  );
  const introduction = `Latency includes a client's retries. Aborts are the share of attempts that a client saw fail, and
replays are the repeats that it did not see, per 100 commits. CPU is per committed transaction, without the
client. r1, r2 and r3 are the database servers, each with its child processes.`;
  const head = ['Workload', 'System', 'Mode, level', ...RUN_HEAD.slice(1), 'CPU µs by process'];
  return section('Latency, aborts and CPU', introduction, head, rows);
}

function cpuByProcess(cell: Cell): string {
  return Object.keys(cell.rounds[0] ?? {})
    .filter((name) => name.startsWith(CPU_OF))
    .map((name) => `${name.slice(CPU_OF.length)} ${figure(Math.round(medianOf(cell, name)))}`)
    .join(', ');
}
