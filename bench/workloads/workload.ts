import type { Mode } from '../drivers/driver.js';
import { query } from '../drivers/sql.js';
import type { Endpoint } from '../systems/system.js';

export interface Dataset {
  readonly tables: readonly string[];
  /** Gives every system the same rows, but for the values that sysbench draws at random. */
  load(entry: Endpoint, scale: number): Promise<unknown>;
}

export type Script = { readonly weight: number; readonly writes: boolean } & (
  | { readonly builtin: string }
  | { readonly text: string }
);

export type Workload = {
  readonly name: string;
  readonly dataset: Dataset;
  /** Expressions that no run may change, by what they mean. */
  readonly invariants: Readonly<Record<string, string>>;
  /** An expression that each committed update raises by one. */
  readonly tally?: string;
  /** The only one in which it runs. */
  readonly mode?: Mode;
} & (
  | { readonly driver: 'pgbench'; readonly scripts: readonly Script[] }
  | { readonly driver: 'sysbench'; readonly test: string; readonly writes: boolean }
);

export type PgbenchWorkload = Extract<Workload, { driver: 'pgbench' }>;

export function writes(workload: Workload): boolean {
  return workload.driver === 'pgbench' ? workload.scripts.some((script) => script.writes) : workload.writes;
}

export function sqlDataset(tables: readonly string[], statements: (scale: number) => string[]): Dataset {
  return { tables, load: (entry, scale) => query(entry, ...statements(scale)) };
}

export function sum(expression: string, table: string): string {
  return `(SELECT coalesce(sum(${expression}), 0) FROM ${table})`;
}
