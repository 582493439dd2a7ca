import type { CertificationMode } from '../../shared/certification.js';
import type { Version } from '../../shared/writeset.js';
import { Core } from '../core/core.js';
import { readPage } from './reader.js';
import type { LogHead, LogStore } from './store.js';

/** Several seconds of a busy cluster, which take a fraction of one to replay. */
export const RECOVERED_VERSIONS = 10_000;
const RECOVERED_BYTES = 16 * 2 ** 20;

/** Rebuilds CertDB from the end of the log, so that transactions open across a restart can still commit. */
export async function recoverCore(
  store: LogStore,
  head: LogHead,
  mode: CertificationMode,
  maxBytes: number,
): Promise<Core> {
  const end = head.lastVersion;
  let after = await tailStart(store, head);
  // RSSI needs the readsets of the past too, and the log has none. It reads the tail only to check it.
  const core = new Core(mode, mode === 'rssi' ? end : after, maxBytes);
  try {
    while (after < end) {
      const entries = await readPage(store, after, end);
      if (mode === 'sgsi') for (const { refresh } of entries) core.record(refresh.writeset);
      after += entries.length;
    }
    return core;
  } catch (error) {
    core.close();
    throw error;
  }
}

async function tailStart(store: LogStore, { firstVersion, lastVersion }: LogHead): Promise<Version> {
  const earliest = Math.max(firstVersion - 1, lastVersion - RECOVERED_VERSIONS);
  let bytes = 0;
  for (const extent of (await store.extents(earliest, RECOVERED_VERSIONS)).reverse()) {
    bytes += extent.bytes;
    if (bytes > RECOVERED_BYTES) return extent.last;
  }
  return earliest;
}
