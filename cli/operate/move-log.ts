import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { moveLog } from '../../certifier/log/move.js';
import { openSharedLog } from '../../certifier/log/shared-log.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import type { LogStore } from '../../certifier/log/store.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { DataFolder, ownerOf } from '../process/data-folder.js';

/** Longer than any lease, so that a certifier which was killed is no obstacle. */
const STAND_BY_MS = 12_000;

export type LogPlace = { readonly url: string } | { readonly folder: string };

export async function moveBetween(from: LogPlace, to: LogPlace): ReturnType<typeof moveLog> {
  const closers: (() => unknown)[] = [];
  async function open(place: LogPlace, flag: string): Promise<LogStore> {
    const store =
      'url' in place ? await openShared(place.url, flag) : await openFolder(place.folder, flag, closers);
    closers.push(() => store.close());
    return store;
  }
  try {
    return await moveLog(await open(from, '--from'), await open(to, '--to'));
  } catch (error) {
    throw error instanceof OperatorError
      ? error
      : new OperatorError(`the move failed, and can be run again: ${messageOf(error)}`);
  } finally {
    for (const close of closers.reverse()) await close();
  }
}

function openShared(url: string, flag: string): Promise<LogStore> {
  const signal = AbortSignal.timeout(STAND_BY_MS);
  return openSharedLog({ url, signal }).catch((error: unknown) => {
    if (!signal.aborted) throw error;
    throw new OperatorError(`a certifier is running on the log at ${flag}: stop all of them first`);
  });
}

function openFolder(given: string, flag: string, closers: (() => unknown)[]): Promise<LogStore> {
  const path = basename(given) === 'log.sqlite' ? dirname(dirname(given)) : given;
  if (flag === '--from' && !existsSync(join(path, 'certifier', 'log.sqlite')))
    throw new OperatorError(`${path} holds no log`);
  const folder = DataFolder.open(path, ownerOf(path) ?? 'certifier');
  closers.push(() => folder.close());
  return openSqliteLog(folder.logFile);
}
