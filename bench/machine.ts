import { availableParallelism, cpus, loadavg, release, tmpdir, totalmem } from 'node:os';
import { join } from 'node:path';
import { locateBinaries } from '../cli/embedded/binaries.js';
import { Command } from '../test/support/command.js';
import { WARM_UP_RULE } from './measure/warm-up.js';
import type { Options } from './options.js';
import { locate, ROOT, run } from './process/programs.js';

/** What a reader needs to judge a run, or to repeat it. */
export async function describeRun(options: Options): Promise<Record<string, string>> {
  const { rounds, seconds, clients, scale, warmUp, pgBin, profile } = options;
  const programs = {
    PostgreSQL: join(locateBinaries(pgBin), 'postgres'),
    'Pgpool-II': 'pgpool',
    MariaDB: 'mariadbd',
    sysbench: 'sysbench',
    etcd: 'etcd',
  };
  const versions = Object.entries(programs).map(async ([name, path]) => `${name} ${await versionOf(path)}`);
  const commit = await run('git', ['describe', '--always', '--dirty'], { cwd: ROOT }).catch(() => 'unknown');
  const disk = await run('df', ['--output=fstype', tmpdir()]).catch(() => 'unknown');
  return {
    Command: ['npm run bench', ...(process.argv.length > 2 ? ['--'] : []), ...process.argv.slice(2)].join(
      ' ',
    ),
    Load: `${rounds} × ${seconds} s, ${clients} clients, scale ${scale}${profile ? ', slowed by the profiler' : ''}`,
    'Warm-up': `${WARM_UP_RULE} and ${warmUp} s`,
    Machine: [
      `${availableParallelism()} cores of ${cpus()[0]?.model}`,
      `${Math.round(totalmem() / 2 ** 30)} GB`,
      `Linux ${release()}`,
      `data on ${disk.trim().split('\n').at(-1)}`,
      `load average ${loadavg()[0]?.toFixed(1)} at the start`,
    ].join(', '),
    Versions: [
      `onecopy ${commit.trim()}`,
      `Node ${process.versions.node}`,
      ...(await Promise.all(versions)),
    ].join(', '),
  };
}

async function versionOf(program: string): Promise<string> {
  try {
    // Pgpool-II prints its version on standard error.
    const { stdout, stderr } = await new Command(locate(program), ['--version']).exited;
    return /\d+(\.\d+)+/.exec(stdout + stderr)?.[0] ?? 'of unknown version';
  } catch {
    return 'missing';
  }
}
