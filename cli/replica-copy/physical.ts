import { existsSync } from 'node:fs';
import { copyFile, mkdir, open, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type pg from 'pg';
import { withServer } from '../../replica-agent/copy/connect.js';
import { type CopyControl, holdingLog } from '../../replica-agent/copy/progress.js';
import { unname } from '../../replica-agent/install/install.js';
import type { ServerAddress } from '../../replica-agent/options.js';
import { handOver } from '../embedded/account.js';
import { syncDirectory } from '../embedded/initdb.js';
import { endOrphans } from '../embedded/orphans.js';
import type { Runtime } from '../embedded/runtime.js';
import { startServer } from '../embedded/server.js';
import { listBaseFiles, unlessMissing } from './base-files.js';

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
      await withServer('source', copy.source.address, (source) => copyFiles(source, copy, staged));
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

function copyFiles(source: pg.Client, copy: PhysicalCopy, staged: string): Promise<void> {
  const from = copy.source.directory;
  return listBaseFiles(source, from, {
    folder: (path) => mkdir(join(staged, path), { mode: 0o700 }),
    file(path, done, total) {
      copy.signal?.throwIfAborted();
      if (done % 50 === 0 && done < total) {
        const message = `copying file ${done + 1} of ${total}`;
        copy.report({ fraction: (FILES_FRACTION * done) / total, message });
      }
      return copyFile(join(from, path), join(staged, path));
    },
    text: (path, text) => writeFile(join(staged, path), text, { mode: 0o600 }),
  });
}

async function recoverAndUnname(copy: PhysicalCopy, directory: string): Promise<void> {
  const { runtime, target } = copy;
  const server = await startServer(runtime, { ...target, directory }, copy.signal);
  try {
    const address = { ...copy.source.address, host: runtime.sockets, port: target.port };
    await withServer('target', address, unname);
  } finally {
    await server.stop();
  }
}
