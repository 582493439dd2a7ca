import { query } from '../drivers/sql.js';
import type { System } from '../systems/system.js';
import type { Dataset } from '../workloads/workload.js';

/** For a system that is known to hang. */
const HANG_MS = { fixed: 20_000, perScale: 3000 };

const loadings = new WeakMap<System['nodes'], Map<Dataset, Promise<void>>>();

/** Loads a dataset the first time that a system's servers need it. */
export function provide(system: System, dataset: Dataset, scale: number): Promise<void> {
  const known = loadings.get(system.nodes) ?? new Map<Dataset, Promise<void>>();
  const loading = known.get(dataset) ?? loadAndTidy(system, dataset, scale);
  loadings.set(system.nodes, known.set(dataset, loading));
  return loading;
}

async function loadAndTidy(system: System, dataset: Dataset, scale: number): Promise<void> {
  const ways = system.loadsEachNode ? system.nodes : [system.entries[0]];
  // Recovery cuts the loader off, which then fails. If it fails itself, the system's next use says so.
  const timer = setTimeout(
    () => system.recover?.().catch(() => {}),
    HANG_MS.fixed + scale * HANG_MS.perScale,
  );
  await Promise.all(ways.map((endpoint) => dataset.load(endpoint, scale))).finally(() => clearTimeout(timer));
  await tidy(system, dataset.tables);
}

/** Otherwise the first rounds would pay for the loading's statistics and dirty pages. */
export async function tidy(system: System, tables: readonly string[]): Promise<void> {
  await system.settle?.();
  const statements = {
    pgsql: [`VACUUM ANALYZE ${tables}`, 'CHECKPOINT'],
    mysql: [`ANALYZE TABLE ${tables}`],
  };
  await Promise.all(system.nodes.map((node) => query(node, ...statements[node.dialect])));
}
