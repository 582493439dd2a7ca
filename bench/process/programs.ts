import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Command, type CommandOptions } from '../../test/support/command.js';
import { findProgram } from '../../test/support/needs.js';
import { interrupted, type Scope } from './scope.js';
import { familyOf } from './usage.js';

/** This file runs from bench/build/bench/process/. */
export const ROOT = fileURLToPath(new URL('../../../..', import.meta.url));

/** Bounds a hang in loading or checking, with room for a million rows on a busy machine. */
const STEP_LIMIT_MS = 600_000;
const START_LIMIT_MS = 180_000;
/** A server that has not stopped by then is killed. Its data is of no use to anybody. */
const STOP_LIMIT_MS = 20_000;
const POLL_MS = 50;

/** Prefers the PostgreSQL under test. Debian keeps servers in a folder that only root has on PATH. */
export function locate(program: string): string {
  const folders = [process.env.ONECOPY_PG_BIN ?? '', '', '/usr/sbin'];
  const path = folders.map((folder) => findProgram(join(folder, program))).find(Boolean);
  if (!path) throw new Error(`${program} is not installed`);
  return path;
}

/** Runs a program to its end, and returns its standard output. */
export async function run(
  program: string,
  args: readonly string[],
  { limitMs = STEP_LIMIT_MS, ...options }: CommandOptions & { readonly limitMs?: number } = {},
): Promise<string> {
  interrupted.throwIfAborted();
  const command = new Command(locate(program), args, options);
  let hung = false;
  const end = () => kill(command);
  const timer = setTimeout(() => {
    hung = true;
    end();
  }, limitMs);
  interrupted.addEventListener('abort', end);
  try {
    const { code, stdout } = await command.exited;
    interrupted.throwIfAborted();
    if (hung) throw new Error(`${program} hung for ${limitMs / 1000} s`);
    if (code === null) throw new Error(`${program} crashed after: ${complaintOf(command)}`);
    if (code !== 0) throw new Error(`${program} failed: ${complaintOf(command)}`);
    return stdout;
  } finally {
    clearTimeout(timer);
    interrupted.removeEventListener('abort', end);
  }
}

/** Starts a server that stops with the scope. */
export function launch(
  scope: Scope,
  path: string,
  args: readonly string[],
  { stopWith, ...options }: CommandOptions & { readonly stopWith?: NodeJS.Signals } = {},
): Command {
  interrupted.throwIfAborted();
  const command = new Command(path, args, options);
  scope.defer(() => stop(command, stopWith));
  return command;
}

export async function stop(command: Command, signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
  if (signal === 'SIGKILL') kill(command);
  const timer = setTimeout(() => kill(command), STOP_LIMIT_MS);
  await command.stop(signal).finally(() => clearTimeout(timer));
}

/** Polls until `probe` gives a truthy value. A throw counts as "not yet", but a server's end does not. */
export async function waitFor<Value>(
  what: string,
  servers: readonly Command[],
  probe: () => Value | Promise<Value>,
): Promise<NonNullable<Value>> {
  for (const deadline = Date.now() + START_LIMIT_MS; Date.now() < deadline; await sleep(POLL_MS)) {
    interrupted.throwIfAborted();
    const ended = servers.find((server) => !server.isRunning);
    if (ended) throw new Error(`a server ended while waiting for ${what}: ${complaintOf(ended)}`);
    const value = await (async () => probe())().catch(() => undefined);
    if (value) return value;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Children go too, since they would hold the output pipes open. */
function kill(command: Command): void {
  if (!command.isRunning) return;
  for (const pid of familyOf(command.pid)) {
    try {
      process.kill(pid, 'SIGKILL');
    } catch {
      // It has just ended.
    }
  }
}

function complaintOf({ stdout, stderr }: Command): string {
  const lines = `${stdout}\n${stderr}`.split('\n').filter((line) => line.trim() !== '');
  return (lines.find((line) => /\b(ERROR|FATAL|error)\b/.test(line)) ?? lines.at(-1) ?? 'no output').trim();
}
