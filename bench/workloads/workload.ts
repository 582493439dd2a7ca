import { query } from '../drivers/sql.js';
import type { System } from '../systems/system.js';

export interface Dataset {
  readonly tables: readonly string[];
  /** Gives every system the same rows. */
  load(system: System, scale: number): Promise<unknown>;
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
} & (
  | { readonly driver: 'pgbench'; readonly scripts: readonly Script[] }
  | { readonly driver: 'sysbench'; readonly test: string; readonly writes: boolean }
);

export type PgbenchWorkload = Extract<Workload, { driver: 'pgbench' }>;

export function sqlDataset(tables: readonly string[], statements: (scale: number) => string[]): Dataset {
  return { tables, load: (system, scale) => query(system.entries[0], ...statements(scale)) };
}

export function sum(expression: string, table: string): string {
  return `(SELECT coalesce(sum(${expression}), 0) FROM ${table})`;
}
