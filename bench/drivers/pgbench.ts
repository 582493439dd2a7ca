import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../process/programs.js';
import { Scope } from '../process/scope.js';
import type { Endpoint } from '../systems/system.js';
import type { Script } from '../workloads/workload.js';
import { type Load, limitMsOf, numberIn, type Outcome, threadsOf } from './driver.js';
import { libpqEnv } from './sql.js';

export function initializePgbench(
  entry: Endpoint,
  scale: number,
  flags: readonly string[] = [],
): Promise<string> {
  return run('pgbench', ['--initialize', '--quiet', `--scale=${scale}`, ...flags], { env: libpqEnv(entry) });
}

export function runPgbench(entry: Endpoint, scripts: readonly Script[], load: Load): Promise<Outcome> {
  return Scope.run(async (scope) => {
    const folder = scope.folder();
    const args = [
      '--no-vacuum',
      `--client=${load.clients}`,
      `--jobs=${threadsOf(load)}`,
      `--time=${load.seconds}`,
      `--protocol=${load.mode}`,
      `--scale=${load.scale}`,
      '--max-tries=0',
      '--log',
      `--log-prefix=${join(folder, 'log')}`,
      ...scripts.map((script, at) => scriptFlag(script, join(folder, `${at}.sql`))),
    ];
    const output = await run('pgbench', args, {
      env: libpqEnv(entry, load.settings),
      limitMs: limitMsOf(load),
    });
    const logs = readdirSync(folder).filter((name) => name.startsWith('log'));
    const lines = logs.flatMap((name) =>
      readFileSync(join(folder, name), 'utf8').split('\n').filter(Boolean),
    );
    const logged = readLog(lines, scripts);
    return { ...logged, tps: logged.transactions && numberIn(output, /^tps = ([\d.]+)/m) };
  });
}

function scriptFlag(script: Script, file: string): string {
  if ('builtin' in script) return `--builtin=${script.builtin}@${script.weight}`;
  writeFileSync(file, `${script.text}\n`);
  return `--file=${file}@${script.weight}`;
}

/** A line is: client, number, microseconds or "failed", script, two fields of time, retries. */
function readLog(lines: readonly string[], scripts: readonly Script[]): Omit<Outcome, 'tps'> {
  const counts = new Map<number, number>();
  let [transactions, updates, aborts] = [0, 0, 0];
  for (const line of lines) {
    const [, , micros = Number.NaN, script = 0, , , retries = 0] = line.split(' ').map(Number);
    aborts += retries;
    if (Number.isNaN(micros)) {
      aborts += 1;
      continue;
    }
    transactions += 1;
    if (scripts[script]?.writes) updates += 1;
    counts.set(micros / 1000, (counts.get(micros / 1000) ?? 0) + 1);
  }
  return { transactions, updates, aborts, latencies: [...counts].sort(([left], [right]) => left - right) };
}
