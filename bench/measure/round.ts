import { combine, type Load, NothingCommitted, type Outcome, percentile } from '../drivers/driver.js';
import { runPgbench } from '../drivers/pgbench.js';
import { runSysbench } from '../drivers/sysbench.js';
import { cpuMsOf } from '../process/usage.js';
import { type Cell, type Figures, nameOf } from '../results.js';
import type { System } from '../systems/system.js';
import type { Workload } from '../workloads/workload.js';
import { bookFaults, readBooks } from './checks.js';

/** Starts the name of a figure that holds a process's microseconds of CPU per transaction. */
export const CPU_OF = 'cpu ';

/** Runs the clients, and waits until every copy has their work. */
export async function drive(system: System, workload: Workload, wanted: Load): Promise<Outcome> {
  const load = { ...wanted, settings: { ...system.isolation(workload.driver).settings, ...wanted.settings } };
  const runs = sharesOf(system, load.clients).map(({ entries, clients }) =>
    workload.driver === 'pgbench'
      ? runPgbench(entries[0], workload.scripts, { ...load, clients })
      : runSysbench(entries, workload, { ...load, clients }),
  );
  // If one fails, the others must not run on into the next measurement.
  await Promise.allSettled(runs);
  const outcome = combine(await Promise.all(runs));
  if (outcome.transactions === 0) throw new NothingCommitted();
  await system.settle?.();
  return outcome;
}

/** libpq stays with the first host that answers, so each of its entries gets a driver of its own. */
function sharesOf({ entries }: System, clients: number): { entries: System['entries']; clients: number }[] {
  if (entries[0].dialect === 'mysql') return [{ entries, clients }];
  return entries
    .slice(0, clients)
    .map((entry, at) => ({ entries: [entry], clients: Math.ceil((clients - at) / entries.length) }));
}

/** How long `work` takes, and how long it takes until every copy has it. */
export function timeCommit(cell: Cell, system: System, work: () => Promise<unknown>): Promise<Figures> {
  const timed = async () => {
    const startMs = performance.now();
    await work();
    const commitSeconds = (performance.now() - startMs) / 1000;
    await system.settle?.();
    return { commitSeconds, appliedSeconds: (performance.now() - startMs) / 1000 };
  };
  return system.profile?.(nameOf(cell), timed) ?? timed();
}

/** Takes one measurement, and adds what is wrong with the books afterwards to the cell's faults. */
export async function measureRound(
  cell: Cell,
  system: System,
  workload: Workload,
  load: Load,
): Promise<Figures> {
  const books = await readBooks(system, workload);
  const timed = () => timeRun(system, workload, load);
  const { outcome, figures } = await (system.profile?.(nameOf(cell), timed) ?? timed());
  cell.faults.push(...bookFaults(workload, books, await readBooks(system, workload), outcome.updates));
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
