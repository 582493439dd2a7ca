import { once } from 'node:events';
import { appendFile, chmod, copyFile, mkdir, readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { OperatorError } from '../../shared/errors.js';
import { handOver } from './account.js';
import type { Program, Runtime } from './runtime.js';

/** The superuser of agents and tools. It has its own secret, so no change to `postgres` can lock them out. */
export const AGENT_ROLE = 'onecopy';

/** The first that the system has is used. Sorting is always "C", which no system upgrade can change. */
const CHARACTER_TYPES = ['C.UTF-8', 'en_US.UTF-8', 'C'];

const SETTINGS = `
# Chosen by onecopy. They may be edited, alike on every replica.
max_connections = 500
shared_buffers = 128MB
max_wal_size = 2GB
timezone = 'UTC'
log_timezone = 'UTC'
# Clients get their own errors, whose statements and details would put row values in this log.
log_min_messages = log
log_min_error_statement = panic
log_checkpoints = off
`;

const ACCESS = `local all all scram-sha-256
local replication ${AGENT_ROLE} scram-sha-256
host all all 127.0.0.1/32 scram-sha-256
`;

export interface Passwords {
  readonly postgres: string;
  readonly agent: string;
}

/** Makes a new data directory, not yet synced to disk. */
export async function initDirectory(
  runtime: Runtime,
  directory: string,
  passwords: Passwords,
): Promise<void> {
  await mkdir(directory, { mode: 0o700 });
  await handOver(runtime.account, directory);
  for (const ctype of CHARACTER_TYPES) {
    const flags = [
      '--username=postgres',
      '--encoding=UTF8',
      '--locale=C',
      `--lc-ctype=${ctype}`,
      '--no-sync',
    ];
    try {
      await run(runtime, 'initdb', directory, [...flags, '--auth=reject']);
      break;
    } catch (error) {
      if (ctype === 'C' || !String(error).includes('invalid locale')) throw error;
    }
  }
  await appendFile(join(directory, 'postgresql.conf'), SETTINGS);
  await writeFile(join(directory, 'pg_hba.conf'), ACCESS);
  const roles = `ALTER ROLE postgres PASSWORD ${literal(passwords.postgres)};
    CREATE ROLE ${AGENT_ROLE} SUPERUSER LOGIN REPLICATION PASSWORD ${literal(passwords.agent)};`;
  const single = ['--single', '-j', '-F', '-c', 'exit_on_error=on'];
  await run(runtime, 'postgres', directory, single, ['postgres'], roles);
}

/** Copies the data directory of a stopped server. Copies share password verifiers, as replicas must. */
export async function copyDirectory(runtime: Runtime, from: string, to: string): Promise<void> {
  await copyTree(from, to);
  await handOver(runtime.account, to);
}

export async function syncDirectory(runtime: Runtime, directory: string): Promise<void> {
  await run(runtime, 'initdb', directory, ['--sync-only']);
}

async function copyTree(from: string, to: string): Promise<void> {
  await mkdir(to);
  await chmod(to, 0o700);
  const entries = await readdir(from, { withFileTypes: true });
  await Promise.all(
    entries.map((entry) =>
      (entry.isDirectory() ? copyTree : copyFile)(join(from, entry.name), join(to, entry.name)),
    ),
  );
}

/** Single-user mode ends a statement at a blank line even inside quotes, so every character is escaped. */
function literal(text: string): string {
  const escapes = [...text].map(
    (character) => `\\+${character.codePointAt(0)?.toString(16).padStart(6, '0')}`,
  );
  return `U&'${escapes.join('')}'`;
}

async function run(
  runtime: Runtime,
  program: Program,
  directory: string,
  flags: readonly string[],
  operands: readonly string[] = [],
  input = '',
): Promise<void> {
  const child = await runtime.spawn(
    program,
    directory,
    (path) => [...flags, '-D', path, ...operands],
    'pipe',
  );
  let errors = '';
  child.stdout?.resume();
  child.stderr?.on('data', (chunk) => {
    errors += chunk;
  });
  // A program that fails before it reads its input says why through its exit code.
  child.stdin?.on('error', () => {}).end(input);
  const [code, signal] = await once(child, 'close');
  if (code === 0) return;
  const reason =
    /(?:error|FATAL|PANIC): +(.*)/.exec(errors)?.[1] ?? `it ended with ${signal ?? `code ${code}`}`;
  throw new OperatorError(`${program} failed in ${directory}: ${reason}`);
}
