import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { AGENT_ROLE } from '../../cli/embedded/initdb.js';
import { waitFor } from '../process/programs.js';
import type { Scope } from '../process/scope.js';
import { announced, callApi, clusterTraits, launchOnecopy } from './onecopy.js';
import { type Profiling, profiler } from './profiler.js';
import { type Endpoint, LOOPBACK, REPLICAS, type System } from './system.js';

export interface Up extends System {
  readonly pid: number;
  settle(): Promise<void>;
  api<Body>(method: string, path: string, body?: object): Promise<Body>;
}

/** `onecopy up` with default settings, but for `flags`. */
export async function startUp(
  scope: Scope,
  profiling: Profiling,
  flags: readonly string[] = [],
): Promise<Up> {
  const data = scope.folder();
  const args = ['up', `--data=${data}`, `--replicas=${REPLICAS}`, '--port=0', ...flags];
  const { command, url } = await launchOnecopy(scope, args, 'dashboard', profiling);
  const { port, password } = await announced(command, 'sql');
  const entry: Endpoint = {
    dialect: 'pgsql',
    host: LOOPBACK,
    port: Number(port),
    user: 'postgres',
    password: decodeURIComponent(password),
    database: 'postgres',
  };
  const { agentPassword } = JSON.parse(readFileSync(join(data, 'secrets.json'), 'utf8'));
  const replicas = Array.from({ length: REPLICAS }, (_, at) => `r${at + 1}`).map((name) => ({
    name,
    ...serverIn(join(data, 'replicas', name)),
  }));
  const jobs = await waitFor('the job queue', [command], () => serverIn(join(data, 'jobs')));
  const part = { name: 'up', pid: command.pid, alone: true };
  return {
    ...clusterTraits(
      () => url,
      () => [command],
    ),
    pid: command.pid,
    entries: [entry],
    nodes: replicas.map(({ host, port }) => ({
      ...entry,
      host,
      port,
      user: AGENT_ROLE,
      password: agentPassword,
    })),
    parts: [part, ...replicas, { name: 'jobs', pid: jobs.pid }],
    api: (method, path, body) => callApi(url, method, path, body),
    profile: profiler(profiling, [part]),
  };
}

/** The same cluster, for clients that take the level they ask for, which is PostgreSQL's default. */
export function asRequested(up: System): System {
  return {
    ...up,
    isolation: () => ({ level: 'read committed', settings: { 'onecopy.isolation': 'requested' } }),
  };
}

function serverIn(directory: string): { pid: number; port: number; host: string } {
  const [pid, , , port, host] = readFileSync(join(directory, 'postmaster.pid'), 'utf8').split('\n');
  if (!host) throw new Error(`the server in ${directory} does not listen yet`);
  return { pid: Number(pid), port: Number(port), host };
}
