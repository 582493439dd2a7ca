import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type pg from 'pg';
import { invariant, OperatorError } from '../../shared/errors.js';

/** What PostgreSQL's manual says to leave out of a base backup: these folders' contents, and these files. */
const EMPTIED = /^pg_(wal|replslot|dynshmem|notify|serial|snapshots|stat_tmp|subtrans)$/;
const SKIPPED = /^(postmaster\.(pid|opts)$|pgsql_tmp|pg_internal\.init|backup_label)/;
const WAL_SEGMENT = /^[0-9A-F]{24}$/;

/** Paths are below the data directory, and each folder comes before what is in it. */
export interface FileTaker {
  folder(path: string): Promise<unknown>;
  /** Must have read the file by the time that it resolves. The WAL comes last, with `done` at `total`. */
  file(path: string, done: number, total: number): Promise<void>;
  text(path: string, text: string): Promise<void>;
}

/** Goes through all that a copy of a running server needs. The backup and the slot that keeps its WAL end with the connection. */
export async function listBaseFiles(source: pg.Client, from: string, taker: FileTaker): Promise<void> {
  await source.query(
    `SELECT pg_create_physical_replication_slot('onecopy_' || pg_backend_pid(), true, true)`,
  );
  await source.query(`SELECT pg_backup_start('onecopy', fast => true)`);
  const files = await walk(from, '', taker);
  // The WAL repeats the removal of a file that has vanished, and repairs a page that was torn.
  for (const [done, file] of files.entries()) await taker.file(file, done, files.length).catch(unlessMissing);
  const { rows } = await source.query<{ label: string; last: string }>(
    'SELECT labelfile AS label, pg_walfile_name(lsn - 1) AS last FROM pg_backup_stop(wait_for_archive => false)',
  );
  const { label = '', last = '' } = rows[0] ?? {};
  const first = /^START WAL LOCATION: .* \(file (\w+)\)$/m.exec(label)?.[1];
  invariant(first, 'a backup label names its first WAL file');
  for (const name of await readdir(join(from, 'pg_wal'))) {
    const needed = WAL_SEGMENT.test(name) ? name >= first && name <= last : name.endsWith('.history');
    if (needed) await taker.file(join('pg_wal', name), files.length, files.length);
  }
  await taker.text('backup_label', label);
}

/** Hands over the folders below `path`, and returns the files in them. */
async function walk(from: string, path: string, taker: FileTaker): Promise<string[]> {
  await taker.folder(path);
  if (EMPTIED.test(path)) return [];
  const files: string[][] = [];
  for (const entry of (await readdir(join(from, path), { withFileTypes: true }).catch(unlessMissing)) ?? []) {
    const child = join(path, entry.name);
    if (SKIPPED.test(entry.name)) continue;
    if (entry.isDirectory() || EMPTIED.test(child)) files.push(await walk(from, child, taker));
    else if (entry.isFile()) files.push([child]);
    else throw new OperatorError(`cannot copy ${join(from, child)}: links and tablespaces are not supported`);
  }
  return files.flat();
}

export function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== 'ENOENT') throw error;
}
