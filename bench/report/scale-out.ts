import { predictScale, type WorkloadCosts } from '../../shared/scale-model.js';
import { CPU_OF } from '../measure/round.js';
import { type Cell, findCell, medianOf, type Results } from '../results.js';
import { SCALE_OUT_REPLICAS } from '../suites/replication.js';
import { figure, section, times } from './markdown.js';

const PREDICTED_SIZES = [2, 4, 8, 12, 16];
/** Measured on eight machines in "One-Copy Serializability with Snapshot Isolation under the Hood". */
const PAPER_SPEEDUPS = { browsing: 7, shopping: 4, ordering: 2 };

/** For a run with all clients on r1. A replica is its server and its agent. */
function costsOf(cell: Cell): WorkloadCosts {
  const ms = (part: string) => medianOf(cell, CPU_OF + part) / 1000;
  const replicaMs = (number: number) => ms(`r${number}`) + ms(`agent r${number}`);
  const others = Array.from({ length: SCALE_OUT_REPLICAS - 1 }, (_, at) => replicaMs(at + 2));
  const updateShare = medianOf(cell, 'updateShare');
  return {
    updateShare,
    executeMs: replicaMs(1),
    applyMs: others.reduce((total, each) => total + each) / others.length / updateShare,
    certifyMs: ms('certifier') / updateShare,
    balanceMs: ms('balancer'),
  };
}

/** The prediction for the size that was run, with as many balancers as it needs. */
export function speedupOf(cell: Cell | undefined): number {
  return cell ? predictScale(SCALE_OUT_REPLICAS, { ...costsOf(cell), balanceMs: 0 }).speedup : Number.NaN;
}

export function modelInputSection({ cells }: Results): string {
  const rows = cells
    .filter(({ suite }) => suite === 'scale')
    .map((cell) => {
      const { updateShare, executeMs, applyMs, certifyMs, balanceMs } = costsOf(cell);
      const costs = [executeMs, applyMs, certifyMs, balanceMs].map((ms) => figure(ms));
      return [
        cell.workload,
        cell.subject,
        figure(100 * updateShare, '%'),
        ...costs,
        times(applyMs / executeMs),
      ];
    });
  const introduction = `Milliseconds of CPU, from a run of ${SCALE_OUT_REPLICAS} replicas in separate processes with all clients on r1. A replica's
cost is its server's and its agent's: r1's is that of executing, and the mean of the others' that of applying. Executing
and relaying are per transaction, applying and certifying per update. Nothing is subtracted, not even what an idle process
uses. Replicas that also served clients might apply in smaller batches, at a higher cost.`;
  const head = ['Mix', 'Replicas', 'Updates', 'Execute', 'Apply', 'Certify', 'Relay', 'Apply / execute'];
  return section('Inputs of the scale-out model', introduction, head, rows);
}

export function predictionSection(results: Results): string {
  const rows = Object.entries(PAPER_SPEEDUPS).flatMap(([mix, paper]) => {
    const cell = findCell(results, 'scale', String(SCALE_OUT_REPLICAS), mix);
    if (!cell || cell.failure) return [];
    const costs = costsOf(cell);
    const layouts = { one: costs, 'as needed': { ...costs, balanceMs: 0 } };
    return Object.entries(layouts).map(([balancers, inputs]) => {
      const predictions = PREDICTED_SIZES.map((replicas) => predictScale(replicas, inputs));
      const speedups = predictions.map(({ speedup, limit }) =>
        figure(speedup, limit === 'replicas' ? '×' : `× (${limit})`),
      );
      return [mix, balancers, ...speedups, `${paper}×`];
    });
  });
  const introduction = `A model, not a measurement: throughput as a multiple of one replica's, from the inputs at ${SCALE_OUT_REPLICAS}
replicas, with one core for each component and no conflicts. A shared component that caps it is named. It has every
replica execute an equal share, as when clients are pinned; the default routing runs writes on the home.`;
  const head = [
    'Mix',
    'Balancers',
    ...PREDICTED_SIZES.map((size) => `${size} replicas`),
    'The SGSI paper at 8',
  ];
  return section('Predicted scale-out', introduction, head, rows);
}
