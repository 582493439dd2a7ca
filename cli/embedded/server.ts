import type { ChildProcess } from 'node:child_process';
import { open, readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../shared/errors.js';
import { handOver } from './account.js';
import { endOrphans } from './orphans.js';
import { folderTag, type Runtime } from './runtime.js';

const POLL_MS = 20;
/** After this a fast shutdown becomes an immediate one, which costs only a recovery at the next start. */
const FAST_SHUTDOWN_MS = 15_000;

export interface ServerOptions {
  readonly directory: string;
  /** A pipe would stall the server once full, and break it if we were killed. */
  readonly logFile: string;
  /** Names the socket in the runtime's folder. Nothing listens on TCP unless `settings` say so. */
  readonly port: number;
  readonly settings?: Readonly<Record<string, string>>;
}

/** One run of a PostgreSQL server, as our child process. */
export interface ServerProcess {
  readonly pid: number;
  readonly exited: Promise<void>;
  stop(): Promise<void>;
}

/** Resolves once the server takes connections, however long its recovery takes, unless `signal` aborts. */
export async function startServer(
  runtime: Runtime,
  options: ServerOptions,
  signal?: AbortSignal,
): Promise<ServerProcess> {
  const { directory, logFile, port } = options;
  await checkMajor(runtime, directory);
  await endOrphans(directory);
  await rm(join(runtime.sockets, `.s.PGSQL.${port}.lock`), { force: true });
  if ((await stat(directory)).uid !== runtime.account?.uid) await handOver(runtime.account, directory);

  const settings = {
    cluster_name: folderTag(directory),
    listen_addresses: '',
    unix_socket_directories: runtime.sockets,
    port,
    ...options.settings,
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const log = await open(logFile, 'a', 0o600);
  const logStart = (await log.stat()).size;
  const child = await runtime.spawn('postgres', directory, (path) => ['-D', path, ...flags], log.fd);
  const server = watch(child);
  await log.close();

  while (!(await isReady(directory, server.pid))) {
    if (signal?.aborted) await server.stop();
    signal?.throwIfAborted();
    if (await Promise.race([server.exited.then(() => true), sleep(POLL_MS, false)])) {
      const output = (await readFile(logFile)).subarray(logStart).toString();
      const reason = /(?:FATAL|PANIC): +(.*)/.exec(output)?.[1] ?? 'it gave no reason';
      throw new OperatorError(`PostgreSQL did not start: ${reason} (see ${logFile})`);
    }
  }
  return server;
}

function watch(child: ChildProcess): ServerProcess {
  const exited = new Promise<void>((resolve) => {
    child.once('exit', () => resolve()).once('error', () => resolve());
  });
  return {
    pid: child.pid ?? 0,
    exited,
    async stop() {
      child.kill('SIGINT');
      const timer = setTimeout(() => child.kill('SIGQUIT'), FAST_SHUTDOWN_MS);
      await exited;
      clearTimeout(timer);
    },
  };
}

export async function checkMajor(runtime: Runtime, directory: string): Promise<void> {
  const major = Number(await readFile(join(directory, 'PG_VERSION'), 'utf8'));
  if (major === runtime.major) return;
  throw new OperatorError(
    `${directory} was made by PostgreSQL ${major}, not ${runtime.major}; name that version's bin folder with --pg-bin`,
  );
}

/** The test that pg_ctl makes: the first line of the pid file is the process, and the eighth its status. */
async function isReady(directory: string, pid: number): Promise<boolean> {
  const lines = (await readFile(join(directory, 'postmaster.pid'), 'utf8').catch(() => '')).split('\n');
  return Number(lines[0]) === pid && lines[7]?.trim() === 'ready';
}
