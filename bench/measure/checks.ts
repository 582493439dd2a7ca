import { query } from '../drivers/sql.js';
import type { System } from '../systems/system.js';
import type { Workload } from '../workloads/workload.js';

export interface Books {
  readonly tally: number;
  readonly invariants: readonly string[];
}

/** From a server itself, so that a relay which hangs cannot hold up the check. The system must have settled. */
export async function readBooks(
  { nodes, entries }: System,
  { tally = '0', invariants }: Workload,
): Promise<Books> {
  const row = await query(
    nodes[0] ?? entries[0],
    `SELECT ${[tally, ...Object.values(invariants)].join(', ')}`,
  );
  const [count, ...values] = row.split(/[|\t]/);
  return { tally: Number(count), invariants: values };
}

/** What is wrong with the books after a run in which clients saw `updates` commits. */
export function bookFaults(workload: Workload, before: Books, after: Books, updates: number): string[] {
  const faults = Object.keys(workload.invariants)
    .filter((_, at) => before.invariants[at] !== after.invariants[at])
    .map((meaning) => `it is no longer true that ${meaning}`);
  const stored = after.tally - before.tally;
  if (workload.tally && stored !== updates)
    faults.push(`${updates} updates committed, but ${stored} are stored`);
  return faults;
}

/** Compares the copies on the servers themselves, so that no system vouches for itself. */
export async function copyFaults({ nodes }: System, tables: readonly string[]): Promise<string[]> {
  if (nodes.length < 2) return [];
  const digests = await Promise.all(
    nodes.map(async (node) => {
      const statements = tables.map((table) =>
        node.dialect === 'mysql'
          ? `CHECKSUM TABLE ${table}`
          : `SELECT count(*), sum(hash_record_extended(t, 0)) FROM ${table} t`,
      );
      return (await query(node, ...statements)).split('\n');
    }),
  );
  return tables
    .filter((_, at) => new Set(digests.map((digest) => digest[at])).size > 1)
    .map((table) => `the copies of ${table} differ`);
}
