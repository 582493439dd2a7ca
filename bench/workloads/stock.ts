import { initializePgbench } from '../drivers/pgbench.js';
import { prepareSysbench } from '../drivers/sysbench.js';
import { type Dataset, type PgbenchWorkload, sum, type Workload } from './workload.js';

export const ACCOUNTS_PER_SCALE = 100_000;

export const PGBENCH: Dataset = {
  tables: ['accounts', 'tellers', 'branches', 'history'].map((name) => `pgbench_${name}`),
  load: (entry, scale) => initializePgbench(entry, scale, ['--init-steps=tgp']),
};
const SYSBENCH: Dataset = { tables: ['sbtest1'], load: prepareSysbench };

const HISTORY = sum('delta', 'pgbench_history');
const ACCOUNTS = { 'accounts match the history': `${sum('abalance', 'pgbench_accounts')} - ${HISTORY}` };

function pgbench(name: string, builtin: string, writes: boolean, invariants = {}): PgbenchWorkload {
  return {
    name,
    driver: 'pgbench',
    dataset: PGBENCH,
    scripts: [{ builtin, weight: 1, writes }],
    invariants: { ...ACCOUNTS, ...invariants },
    tally: sum('1', 'pgbench_history'),
  };
}

function sysbench(name: string, writes: boolean): Workload {
  const test = `oltp_${name.replace('-', '_')}`;
  const invariants = { 'no row is lost': sum('1', 'sbtest1'), 'ids stay the same': sum('id', 'sbtest1') };
  return { name, driver: 'sysbench', dataset: SYSBENCH, test, writes, invariants };
}

export const SELECT_ONLY = pgbench('select-only', 'select-only', false);
export const SIMPLE_UPDATE = pgbench('simple-update', 'simple-update', true);
export const TPCB = pgbench('tpcb', 'tpcb-like', true, {
  'tellers match the history': `${sum('tbalance', 'pgbench_tellers')} - ${HISTORY}`,
  'branches match the history': `${sum('bbalance', 'pgbench_branches')} - ${HISTORY}`,
});
export const POINT_SELECT = sysbench('point-select', false);
export const READ_WRITE = sysbench('read-write', true);
export const WRITE_ONLY = sysbench('write-only', true);
