import { randomInt } from 'node:crypto';
import { run } from '../process/programs.js';
import type { Endpoint, System } from '../systems/system.js';
import { type Load, limitMsOf, numberIn, type Outcome } from './driver.js';
import { libpqEnv } from './sql.js';

const ROWS_PER_SCALE = 10_000;

export async function prepareSysbench(entry: Endpoint, scale: number): Promise<void> {
  const args = ['oltp_common', ...commonFlags([entry], scale), 'prepare'];
  await run('sysbench', args, { env: libpqEnv(entry) });
}

/** It can spread its clients over several entries only if they are MySQL's. */
export async function runSysbench(
  entries: System['entries'],
  { test, writes }: { readonly test: string; readonly writes: boolean },
  load: Load,
): Promise<Outcome> {
  const args = [
    test,
    ...commonFlags(entries, load.scale),
    `--threads=${load.clients}`,
    `--time=${load.seconds}`,
    `--db-ps-mode=${load.mode === 'prepared' ? 'auto' : 'disable'}`,
    // By default the seed is the second, and drivers that start together would ask for the same rows.
    `--rand-seed=${randomInt(1, 2 ** 31)}`,
    '--histogram=on',
    'run',
  ];
  const env = libpqEnv(entries[0], load.settings);
  const output = await run('sysbench', args, { env, limitMs: limitMsOf(load) });
  const transactions = numberIn(output, /transactions: +(\d+)/);
  const buckets = [...output.matchAll(/^ *([\d.]+) \|\** *(\d+)$/gm)];
  return {
    transactions,
    updates: writes ? transactions : 0,
    aborts: numberIn(output, /ignored errors: +(\d+)/),
    tps: numberIn(output, /transactions: +\d+ +\(([\d.]+)/),
    latencies: buckets.map(([, ms, count]) => [Number(ms), Number(count)]),
  };
}

function commonFlags(entries: System['entries'], scale: number): string[] {
  const { dialect, user, password, database } = entries[0];
  const login = {
    host: entries.map(({ host }) => host),
    port: entries.map(({ port }) => port),
    user,
    password,
    db: database,
  };
  return [
    `--db-driver=${dialect}`,
    ...Object.entries(login).map(([name, value]) => `--${dialect}-${name}=${value}`),
    `--table-size=${scale * ROWS_PER_SCALE}`,
    // Clusters leave gaps in generated ids, and the tests would then miss the rows that they ask for.
    '--auto-inc=off',
  ];
}
