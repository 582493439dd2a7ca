import { execFile, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { mkdtemp, rename, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Cluster, type ClusterOptions } from '../support/cluster.js';
import { Command, PROJECT_ROOT } from '../support/command.js';
import { needs } from '../support/needs.js';

const run = promisify(execFile);

/** For `test.runIf`. Like a missing program, a missing commit skips the test, but fails it under CI=true. */
export function needsCommit(commit: string): boolean {
  if (!needs('git', 'tar')) return false;
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: PROJECT_ROOT }).status === 0)
    return true;
  if (process.env.CI === 'true') throw new Error(`CI must fetch the history back to commit ${commit}`);
  console.warn(`Skipping the tests that need commit ${commit}, which this checkout's history lacks.`);
  return false;
}

/** Builds a commit with this checkout's dependencies, once, and returns the path of its `onecopy` command. */
export async function buildRelease(commit: string): Promise<string> {
  const modules = realpathSync(join(PROJECT_ROOT, 'node_modules'));
  const key = createHash('sha1').update(`${process.getuid?.()} ${modules}`).digest('hex').slice(0, 8);
  const cache = join(tmpdir(), `onecopy-release-${commit}-${key}`);
  const main = join(cache, 'dist', 'cli', 'main.js');
  if (existsSync(main)) return main;

  // Built aside, so that neither an interrupted run nor a concurrent one finds half a release.
  const draft = await mkdtemp(`${cache}-`);
  try {
    await run('git', ['archive', `--output=${join(draft, 'source.tar')}`, commit], { cwd: PROJECT_ROOT });
    await run('tar', ['-xf', 'source.tar'], { cwd: draft });
    await symlink(modules, join(draft, 'node_modules'));
    await run(process.execPath, ['scripts/build.mjs'], { cwd: draft });
    if (!existsSync(main)) {
      await rm(cache, { recursive: true, force: true });
      await rename(draft, cache);
    }
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
  return main;
}

/** A cluster that runs an old release until it is upgraded, and this checkout's build from then on. */
export class UpgradedCluster extends Cluster {
  #oldMain: string | undefined;

  constructor(data: string, oldMain: string) {
    super(data);
    this.#oldMain = oldMain;
  }

  override launch(overrides?: ClusterOptions): Command {
    if (!this.#oldMain) return super.launch(overrides);
    const flags = [`--data=${this.data}`, '--replicas=3', '--port=0', '--http-port=0'];
    this.process = new Command(process.execPath, [this.#oldMain, 'up', ...flags]);
    return this.process;
  }

  upgrade(): Promise<void> {
    this.#oldMain = undefined;
    return this.start();
  }
}
