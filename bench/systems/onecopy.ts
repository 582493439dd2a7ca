import { join } from 'node:path';
import type { ClusterStatus } from '../../certifier/admin.js';
import { newSecret } from '../../cli/up/secrets.js';
import type { Command } from '../../test/support/command.js';
import { launch, ROOT, waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { PROFILER_FLAGS, type Profiling, removeSymbolMap } from './profiler.js';
import type { System } from './system.js';

export const MAIN = join(ROOT, 'dist/cli/main.js');
/** As `npm start` has it. */
const NODE_FLAGS = ['--no-memory-reducer'];
const TOKEN = newSecret();
const REQUEST_LIMIT_MS = 60_000;
const MAX_WARNINGS_SHOWN = 10;

/** Starts the built `onecopy` command on a free HTTP port, and waits for the address after `label`. */
export async function launchOnecopy(
  scope: Scope,
  args: readonly string[],
  label: string,
  { profile }: Profiling,
): Promise<{ readonly command: Command; readonly url: URL }> {
  const all = [...(profile ? PROFILER_FLAGS : []), ...NODE_FLAGS, MAIN, ...args, '--http-port=0'];
  const command = launch(scope, process.execPath, all, { env: { ONECOPY_TOKEN: TOKEN } });
  if (profile) scope.defer(() => removeSymbolMap(command.pid));
  scope.defer(() => {
    const warnings = command.stderr.trim().split('\n').slice(0, MAX_WARNINGS_SHOWN).join('\n');
    if (warnings) console.error(`onecopy ${args[0]} logged:\n${warnings}`);
  });
  return { command, url: await announced(command, label) };
}

export async function announced(command: Command, label: string): Promise<URL> {
  const line = new RegExp(`^${label} +(\\S+)\\n`, 'm');
  return new URL(await waitFor('onecopy to start', [command], () => line.exec(command.stdout)?.[1]));
}

export async function callApi<Body>(base: URL, method: string, path: string, body?: object): Promise<Body> {
  const response = await fetch(new URL(path, base), {
    method,
    headers: { authorization: `Bearer ${TOKEN}`, ...(body && { 'content-type': 'application/json' }) },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(REQUEST_LIMIT_MS),
  });
  if (!response.ok) throw new Error(`${method} ${path} gave ${response.status}: ${await response.text()}`);
  return (await response.json()) as Body;
}

/** What all layouts have in common. `api` names the leading certifier. */
export function clusterTraits(api: () => URL, commands: () => readonly Command[]) {
  const status = () => callApi<ClusterStatus>(api(), 'GET', '/v1/status');
  return {
    isolation: () => ({ level: 'serializable' }),
    warmsSlowly: true,
    replays: async () => (await status()).totals.replays,
    async settle() {
      // Fixed at the first answer, since other clients may go on writing.
      let wanted: number | undefined;
      await waitFor('the replicas to catch up', commands(), async () => {
        const { version, replicas } = await status();
        const goal = wanted ?? version;
        wanted = goal;
        return replicas.every(({ state, appliedVersion }) => state === 'serving' && appliedVersion >= goal);
      });
    },
  } satisfies Partial<System>;
}
