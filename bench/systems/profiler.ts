// `--profile`. A profile sampled by the wall clock would charge a write to a socket with the time for which the
// woken process then has the core. perf samples only while our process runs, and sees into the kernel.
import { rmSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { launch, locate, run, stop } from '../process/programs.js';
import { Scope } from '../process/scope.js';
import type { Part } from '../process/usage.js';
import { RESULTS_FOLDER } from '../results.js';
import type { System } from './system.js';

const HOTTEST_SHOWN = 25;
const SAMPLES_A_SECOND = 2000;

export interface Profiling {
  readonly profile: boolean;
}

/** Node then names its compiled functions for perf. It would also leave a log in its working folder. */
export const PROFILER_FLAGS = ['--perf-basic-prof', '--no-logfile-per-isolate', '--logfile=/dev/null'];

/** perf looks for the names there, whatever TMPDIR says. */
export function removeSymbolMap(pid: number): void {
  rmSync(`/tmp/perf-${pid}.map`, { force: true });
}

/** For processes that were started with `PROFILER_FLAGS`. A later round replaces the profile of an earlier one. */
export function profiler({ profile }: Profiling, parts: readonly Part[]): System['profile'] {
  if (!profile) return undefined;
  return (name, work) =>
    Scope.run(async (scope) => {
      const data = join(scope.folder(), 'perf.data');
      const flags = ['--event=cpu-clock', `--freq=${SAMPLES_A_SECOND}`, '--no-buildid', `--output=${data}`];
      const perf = launch(scope, locate('perf'), [
        'record',
        ...flags,
        `--pid=${parts.map(({ pid }) => pid)}`,
      ]);
      const value = await work();
      if (!perf.isRunning) throw new Error(`perf could not record: ${perf.stderr}`);
      await stop(perf, 'SIGINT');
      for (const part of parts) {
        const columns = ['--stdio', '--quiet', '--sort=symbol', '--show-nr-samples'];
        const lines = summarize(
          await run('perf', ['report', `--input=${data}`, `--pid=${part.pid}`, ...columns]),
        );
        const file = join(RESULTS_FOLDER, `${`${name} ${part.name}`.replace(/\W+/g, '-')}.txt`);
        writeFileSync(file, `${lines.join('\n')}\n`);
        console.error([relative('.', file), ...lines.slice(0, 1 + HOTTEST_SHOWN)].join('\n'));
      }
      return value;
    });
}

/** The split of user and kernel time, and then symbols by their own share of the samples. */
function summarize(report: string): string[] {
  const rows = [...report.matchAll(/^ *[\d.]+% +(\d+) +\[(.)\] (.*?)[ -]*$/gm)].map(
    ([, count, space, symbol = '']) => ({
      samples: Number(count),
      inKernel: space === 'k',
      symbol: symbol.replace(/\S*\/(dist|node_modules)\//, ''),
    }),
  );
  const samplesOf = (some: typeof rows) => some.reduce((total, { samples }) => total + samples, 0);
  const [total, kernel] = [samplesOf(rows), samplesOf(rows.filter(({ inKernel }) => inKernel))];
  const share = (samples: number) => `${((100 * samples) / total).toFixed(1)}%`;
  return [
    `${total} samples of all threads: ${share(total - kernel)} user, ${share(kernel)} kernel`,
    ...rows.map(
      ({ samples, inKernel, symbol }) =>
        `${share(samples).padStart(7)}  ${inKernel ? 'kernel ' : ''}${symbol}`,
    ),
  ];
}
