import { type Load, NothingCommitted, type Outcome, percentile } from '../drivers/driver.js';
import { runPgbench } from '../drivers/pgbench.js';
import { query } from '../drivers/sql.js';
import { runSysbench } from '../drivers/sysbench.js';
import { cpuMsOf } from '../process/usage.js';
import { type Cell, type Figures, nameOf } from '../results.js';
import type { System } from '../systems/system.js';
import type { Dataset, Workload } from '../workloads/workload.js';
import { bookFaults, copyFaults, readBooks } from './checks.js';

/** Starts the name of a figure that holds a process's microseconds of CPU per transaction. */
export const CPU_OF = 'cpu ';

const loadings = new WeakMap<System, Map<Dataset, Promise<void>>>();

/** Loads a dataset the first time that a system needs it. */
export function provide(system: System, dataset: Dataset, scale: number): Promise<void> {
  const known = loadings.get(system) ?? new Map<Dataset, Promise<void>>();
  const loading = known.get(dataset) ?? loadAndTidy(system, dataset, scale);
  loadings.set(system, known.set(dataset, loading));
  return loading;
}

/** Otherwise the first rounds would pay for the loading's statistics and dirty pages. */
async function loadAndTidy(system: System, dataset: Dataset, scale: number): Promise<void> {
  await dataset.load(system, scale);
  await system.settle?.();
  const tidy = {
    pgsql: [`VACUUM ANALYZE ${dataset.tables}`, 'CHECKPOINT'],
    mysql: [`ANALYZE TABLE ${dataset.tables}`],
  };
  await Promise.all(system.nodes.map((node) => query(node, ...tidy[node.dialect])));
}

/** Runs the clients, and waits until every copy has their work. */
export async function drive(system: System, workload: Workload, wanted: Load): Promise<Outcome> {
  const load = { ...wanted, settings: { ...system.isolation(workload.driver).settings, ...wanted.settings } };
  const outcome = await (workload.driver === 'pgbench'
    ? runPgbench(system.entries[0], workload.scripts, load)
    : runSysbench(system, workload, load));
  if (outcome.transactions === 0) throw new NothingCommitted();
  await system.settle?.();
  return outcome;
}

/** Takes one measurement, and adds what the checks find afterwards to the cell's faults. */
export async function measureRound(
  cell: Cell,
  system: System,
  workload: Workload,
  load: Load,
): Promise<Figures> {
  const books = await readBooks(system, workload);
  const timed = () => timeRun(system, workload, load);
  const { outcome, figures } = await (system.profile?.(nameOf(cell), timed) ?? timed());
  cell.faults.push(
    ...bookFaults(workload, books, await readBooks(system, workload), outcome.updates),
    ...(await copyFaults(system, workload.dataset.tables)),
  );
  return figures;
}

async function timeRun(system: System, workload: Workload, load: Load) {
  const replays = (await system.replays?.()) ?? 0;
  const before = cpuMsOf(system.parts);
  const outcome = await drive(system, workload, load);
  const after = cpuMsOf(system.parts);
  const { transactions, updates, aborts, tps, latencies } = outcome;
  const cpu = [...after].map(
    ([name, ms]) => [name, (1000 * (ms - (before.get(name) ?? 0))) / transactions] as const,
  );
  const figures: Figures = {
    tps,
    p50Ms: percentile(latencies, 0.5),
    p99Ms: percentile(latencies, 0.99),
    abortPercent: (100 * aborts) / (aborts + transactions),
    updateShare: updates / transactions,
    serverCpuUs: cpu.reduce((total, [name, us]) => (name === 'client' ? total : total + us), 0),
    ...Object.fromEntries(cpu.map(([name, us]) => [CPU_OF + name, us])),
  };
  if (system.replays) figures.replayPercent = (100 * ((await system.replays()) - replays)) / transactions;
  return { outcome, figures };
}
