import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { closeSync, existsSync, openSync, statSync } from 'node:fs';
import { chmod, chown, lstat, mkdir, mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { type Account, canReach, handOver, serverAccount } from './account.js';
import { copyInstallation, locateBinaries, restoreLinks } from './binaries.js';

/** A socket's whole path may take 103 bytes on macOS and 107 on Linux; our part of it takes up to 65. */
const MAX_TEMP_PATH_BYTES = 38;
const SUPPORTED_MAJORS = { oldest: 15, newest: 18 };

export type Program = 'postgres' | 'initdb';

/** Names a folder for as long as it exists: a move keeps the name, and a copy gets another. */
export function folderTag(folder: string): string {
  const { dev, ino } = statSync(folder, { bigint: true });
  return `onecopy-${dev.toString(36)}-${ino.toString(36)}`;
}

/**
 * What it takes to run PostgreSQL on this machine: its programs, the user who runs them, and a private
 * temporary folder for the servers' sockets, and for a copy of the programs if that user cannot reach them.
 */
export class Runtime {
  readonly account: Account | null;
  readonly major: number;
  readonly bin: string;
  readonly #folder: string;

  private constructor(account: Account | null, bin: string, major: number, folder: string) {
    this.account = account;
    this.bin = bin;
    this.major = major;
    this.#folder = folder;
  }

  /** The caller must be the only user of `dataFolder`: what an earlier runtime left for it is removed. */
  static async open(dataFolder: string, pgBin: string | undefined): Promise<Runtime> {
    const account = serverAccount();
    const installed = locateBinaries(pgBin);
    const folder = await makeTempFolder(account, `${folderTag(dataFolder)}-`);
    try {
      const usable = (await restoreLinks(installed)) && (await canReach(account, installed));
      const bin = usable ? installed : await copyInstallation(installed, join(folder, 'pg'));
      const runtime = new Runtime(account, bin, await majorVersion(account, bin), folder);
      await mkdir(runtime.sockets, { mode: 0o700 });
      await handOver(account, runtime.sockets);
      return runtime;
    } catch (error) {
      await rm(folder, { recursive: true, force: true });
      throw error;
    }
  }

  get sockets(): string {
    return join(this.#folder, 's');
  }

  /** Starts a program on a data directory. `output` is a file descriptor, or 'pipe' to talk to it. */
  async spawn(
    program: Program,
    directory: string,
    args: (dataPath: string) => readonly string[],
    output: number | 'pipe',
  ): Promise<ChildProcess> {
    // A folder above the data may be closed to the account, and is not ours to open up. Linux lets a
    // process enter a directory through an inherited descriptor, without passing the ones above it.
    const direct = await canReach(this.account, dirname(directory));
    if (!direct && !existsSync('/proc/self/fd')) {
      throw new OperatorError(`PostgreSQL cannot run as root, and no other user can reach ${directory}`);
    }
    const descriptor = direct ? 'ignore' : openSync(directory, 'r');
    try {
      return spawn(join(this.bin, program), args(direct ? directory : '/proc/self/fd/3'), {
        ...processOptions(this.account),
        stdio: [output === 'pipe' ? 'pipe' : 'ignore', output, output, descriptor],
      });
    } finally {
      if (descriptor !== 'ignore') closeSync(descriptor);
    }
  }

  async close(): Promise<void> {
    await rm(this.#folder, { recursive: true, force: true });
  }
}

/** node-postgres would apply the user's PGSSLMODE or PGOPTIONS to our links to our own servers. */
export function dropClientVariables(): void {
  for (const name of Object.keys(process.env)) if (/^PG[A-Z]/.test(name)) delete process.env[name];
}

/** The rest of our environment holds secrets, and PG variables that would change what the server does. */
function processOptions(account: Account | null) {
  const { PATH, LD_LIBRARY_PATH, DYLD_LIBRARY_PATH } = process.env;
  return { ...account, cwd: '/', env: { PATH, LD_LIBRARY_PATH, DYLD_LIBRARY_PATH, LC_ALL: 'C', TZ: 'UTC' } };
}

async function makeTempFolder(account: Account | null, prefix: string): Promise<string> {
  const preferred = tmpdir();
  const fits = Buffer.byteLength(preferred) <= MAX_TEMP_PATH_BYTES && /^\/[\w./-]*$/.test(preferred);
  const parent = fits && (await canReach(account, preferred)) ? preferred : '/tmp';
  for (const name of await readdir(parent)) {
    if (!name.startsWith(prefix)) continue;
    const stale = join(parent, name);
    if ((await lstat(stale)).uid === process.getuid?.()) await rm(stale, { recursive: true, force: true });
  }
  const folder = await mkdtemp(join(parent, prefix));
  if (account) {
    await chown(folder, 0, account.gid);
    await chmod(folder, 0o750);
  }
  return folder;
}

async function majorVersion(account: Account | null, bin: string): Promise<number> {
  const program = join(bin, 'postgres');
  const { stdout } = await promisify(execFile)(program, ['--version'], processOptions(account)).catch(
    (error) => {
      throw new OperatorError(`cannot run ${program}: ${messageOf(error).trim().split('\n').at(-1)}`);
    },
  );
  const major = Number(/\(PostgreSQL\) (\d+)/.exec(stdout)?.[1]);
  const { oldest, newest } = SUPPORTED_MAJORS;
  if (major >= oldest && major <= newest) return major;
  throw new OperatorError(
    `onecopy needs PostgreSQL ${oldest} to ${newest}, but ${program} is "${stdout.trim()}"`,
  );
}
