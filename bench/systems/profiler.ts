import { copyFileSync, readFileSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { join, relative } from 'node:path';
import type { Command } from '../../test/support/command.js';
import { RESULTS_FOLDER } from '../results.js';
import type { System } from './system.js';

const HOTTEST_SHOWN = 25;

export const PROFILER_ENV = { NODE_OPTIONS: `--import=${new URL('./profile-hook.js', import.meta.url)}` };

/** For a process that was started with `PROFILER_ENV`. A later round replaces the profile of an earlier one. */
export function profiler(command: Command): System['profile'] {
  let signals = 0;
  function toggle(): Promise<string> {
    signals += 1;
    command.signal('SIGUSR2');
    return command.printed(new RegExp(`^profile ${signals} (.+)\\n`, 'm'));
  }
  return async (name, work) => {
    const file = join(RESULTS_FOLDER, `${name.replace(/\W+/g, '-')}.cpuprofile`);
    await toggle();
    const value = await work().finally(async () => copyFileSync(await toggle(), file));
    console.error([relative('.', file), ...hottest(JSON.parse(readFileSync(file, 'utf8')))].join('\n'));
    return value;
  };
}

/** Functions by their own share of the samples. */
function hottest({ nodes }: Profiler.Profile): string[] {
  const hits = new Map<string, number>();
  let total = 0;
  for (const { callFrame, hitCount = 0 } of nodes) {
    const { functionName, url, lineNumber } = callFrame;
    const place = url && `${url.replace(/.*\/(dist|node_modules)\//, '')}:${lineNumber + 1}`;
    const name = `${functionName || '(anonymous)'} ${place}`;
    hits.set(name, (hits.get(name) ?? 0) + hitCount);
    total += hitCount;
  }
  return [...hits]
    .sort(([, left], [, right]) => right - left)
    .slice(0, HOTTEST_SHOWN)
    .map(([name, count]) => `${((100 * count) / total).toFixed(1).padStart(6)}%  ${name}`);
}
