import type { SystemName } from '../systems/system.js';
import type { Workload } from '../workloads/workload.js';

/** The systems that are there for a few workloads only. */
const ONLY: Partial<Record<SystemName, readonly string[]>> = {
  requested: ['read-write', 'orm'],
  pipe: ['select-only', 'simple-update'],
  floor: ['simple-update'],
};

/** What a target or the README's table needs. The other layouts get sysbench, whose table is quick to load. */
const ESSENTIAL: Readonly<Record<string, readonly SystemName[]>> = {
  'select-only': ['up', 'pipe'],
  'simple-update': ['up', 'postgres', 'floor', 'pgpool'],
  tpcb: ['up', 'postgres', 'pgpool'],
  'point-select': ['up', 'nodes', 'separate', 'postgres', 'pgpool', 'galera'],
  'read-write': ['up', 'requested', 'galera'],
  'write-only': ['up', 'nodes', 'separate', 'postgres', 'pgpool', 'galera'],
};

/** Whether the comparison runs this workload on this system. */
export function isPaired(system: SystemName, { name, driver }: Workload, essential: boolean): boolean {
  if (essential) return ESSENTIAL[name]?.includes(system) ?? false;
  if (system === 'galera') return driver === 'sysbench';
  return ONLY[system]?.includes(name) ?? true;
}
