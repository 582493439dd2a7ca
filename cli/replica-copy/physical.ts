import { existsSync } from 'node:fs';
import { copyFile, mkdir, open, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type pg from 'pg';
import { column, withServer } from '../../replica-agent/copy/connect.js';
import { type CopyControl, holdingLog } from '../../replica-agent/copy/progress.js';
import type { ServerAddress } from '../../replica-agent/options.js';
import { invariant, OperatorError } from '../../shared/errors.js';
import { handOver } from '../embedded/account.js';
import { syncDirectory } from '../embedded/initdb.js';
import { endOrphans } from '../embedded/orphans.js';
import type { Runtime } from '../embedded/runtime.js';
import { startServer } from '../embedded/server.js';

export interface PhysicalCopy extends CopyControl {
  readonly runtime: Runtime;
  /** A running replica on this machine. */
  readonly source: { readonly directory: string; readonly address: ServerAddress };
  /** Its server must be stopped. What is in `directory` is replaced once the copy is whole. */
  readonly target: { readonly directory: string; readonly port: number; readonly logFile: string };
  /** A folder for this target's copy alone, on the same file system. What it holds is discarded. */
  readonly workFolder: string;
  /** Where the target's old data goes, unless older data is there. Without it, that is discarded. */
  readonly setAside?: string;
  /** Throws if the source can no longer be trusted. Called last before the target is replaced. */
  checkSource?(): void;
}

/** What PostgreSQL's manual says to leave out of a base backup: these folders' contents, and these files. */
const EMPTIED = /^pg_(wal|replslot|dynshmem|notify|serial|snapshots|stat_tmp|subtrans)$/;
const SKIPPED = /^(postmaster\.(pid|opts)$|pgsql_tmp|pg_internal\.init|backup_label)/;
const WAL_SEGMENT = /^[0-9A-F]{24}$/;
/** The share of the work that copying files stands for; recovery is the rest. */
const FILES_FRACTION = 0.8;

/**
 * Copies a running server's data directory, and leaves the copy stopped, synced and without a name,
 * so that an agent can take it on. The target appears whole or not at all.
 */
export async function copyPhysically(copy: PhysicalCopy): Promise<void> {
  const { runtime, workFolder } = copy;
  const staged = join(workFolder, 'new');
  await holdingLog(copy, async () => {
    await endOrphans(staged).catch(unlessMissing);
    await rm(workFolder, { recursive: true, force: true });
    await mkdir(workFolder, { recursive: true });
    try {
      await withServer('source', copy.source.address, (source) => backUp(source, copy, staged));
      copy.report({ fraction: FILES_FRACTION, message: 'recovering the copy' });
      await handOver(runtime.account, staged);
      await recoverAndUnname(copy, staged);
      await syncDirectory(runtime, staged);
      copy.checkSource?.();
      await putInPlace(copy, staged);
    } finally {
      await rm(workFolder, { recursive: true, force: true });
    }
  });
  copy.report({ fraction: 1, message: 'copied' });
}

async function putInPlace({ target, workFolder, setAside }: PhysicalCopy, staged: string): Promise<void> {
  const old = setAside === undefined || existsSync(setAside) ? join(workFolder, 'old') : setAside;
  await mkdir(dirname(old), { recursive: true, mode: 0o700 });
  await rename(target.directory, old).catch(unlessMissing);
  await rename(staged, target.directory);
  for (const folder of [dirname(old), dirname(target.directory)]) {
    const parent = await open(folder);
    await parent.sync().finally(() => parent.close());
  }
}

/** The backup and the slot that keeps its WAL both end with the connection, however that ends. */
async function backUp(source: pg.Client, copy: PhysicalCopy, staged: string): Promise<void> {
  const from = copy.source.directory;
  await source.query(
    `SELECT pg_create_physical_replication_slot('onecopy_' || pg_backend_pid(), true, true)`,
  );
  await source.query(`SELECT pg_backup_start('onecopy', fast => true)`);
  const files = await mirrorFolders(from, staged, '');
  for (const [done, file] of files.entries()) {
    copy.signal?.throwIfAborted();
    if (done % 50 === 0) {
      const message = `copying file ${done + 1} of ${files.length}`;
      copy.report({ fraction: (FILES_FRACTION * done) / files.length, message });
    }
    // The WAL repeats the removal of a file that has vanished, and repairs a page that was torn.
    await copyFile(join(from, file), join(staged, file)).catch(unlessMissing);
  }
  const { rows } = await source.query<{ label: string; last: string }>(
    'SELECT labelfile AS label, pg_walfile_name(lsn - 1) AS last FROM pg_backup_stop(wait_for_archive => false)',
  );
  const { label = '', last = '' } = rows[0] ?? {};
  const first = /^START WAL LOCATION: .* \(file (\w+)\)$/m.exec(label)?.[1];
  invariant(first, 'a backup label names its first WAL file');
  for (const name of await readdir(join(from, 'pg_wal'))) {
    const needed = WAL_SEGMENT.test(name) ? name >= first && name <= last : name.endsWith('.history');
    if (needed) await copyFile(join(from, 'pg_wal', name), join(staged, 'pg_wal', name));
  }
  await writeFile(join(staged, 'backup_label'), label, { mode: 0o600 });
}

/** Makes the folders below `path`, and returns the files to copy into them. */
async function mirrorFolders(from: string, to: string, path: string): Promise<string[]> {
  await mkdir(join(to, path), { mode: 0o700 });
  if (EMPTIED.test(path)) return [];
  const files: string[][] = [];
  for (const entry of (await readdir(join(from, path), { withFileTypes: true }).catch(unlessMissing)) ?? []) {
    const child = join(path, entry.name);
    if (SKIPPED.test(entry.name)) continue;
    if (entry.isDirectory() || EMPTIED.test(child)) files.push(await mirrorFolders(from, to, child));
    else if (entry.isFile()) files.push([child]);
    else throw new OperatorError(`cannot copy ${join(from, child)}: links and tablespaces are not supported`);
  }
  return files.flat();
}

async function recoverAndUnname(copy: PhysicalCopy, directory: string): Promise<void> {
  const { runtime, target } = copy;
  const server = await startServer(runtime, { ...target, directory }, copy.signal);
  try {
    const address = { ...copy.source.address, host: runtime.sockets, port: target.port };
    const rows = await withServer('target', address, (client) =>
      column(client, 'UPDATE pg_onecopy.node SET name = NULL RETURNING 1'),
    );
    invariant(rows.length === 1, 'a replica has one row in pg_onecopy.node');
  } finally {
    await server.stop();
  }
}

function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== 'ENOENT') throw error;
}
