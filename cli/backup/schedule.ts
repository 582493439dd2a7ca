import type { Logger } from 'pino';
import type { CertifierAdmin } from '../../certifier/admin.js';
import type { ScheduledBackup } from '../../certifier/jobs/model.js';
import { invariant } from '../../shared/errors.js';
import type { CertifyingValues } from '../config/settings.js';
import { readCatalog } from './catalog.js';
import { ArchiveWriter } from './writer.js';

const RETRY_MS = 5 * 60_000;

/** The job for `--backup-to`. */
export function scheduledBackup(
  { backupTo: folder, backupEvery: everyMs, backupKeep }: CertifyingValues,
  admin: CertifierAdmin,
  logger: Logger,
): ScheduledBackup | undefined {
  if (folder === undefined) return undefined;
  let dueAtMs = lastBaseAtMs(folder) + everyMs;
  return {
    everyMs,
    isDue: () => Date.now() >= dueAtMs && admin.status().replicas.some(({ state }) => state === 'serving'),
    async run(signal) {
      const startedAtMs = Date.now();
      dueAtMs = startedAtMs + Math.min(everyMs, RETRY_MS);
      const writer = new ArchiveWriter(folder, backupKeep);
      try {
        for (const fault of writer.damage) logger.error(fault);
        await admin.backUp(
          { ...writer.request, base: true, follow: false },
          (frame) => writer.take(frame),
          signal,
        );
        const { receipt } = writer;
        invariant(receipt, 'a backup that has ended can be restored');
        await admin.backupSaved(receipt);
        dueAtMs = startedAtMs + everyMs;
        return receipt.version;
      } finally {
        await writer.close();
      }
    },
  };
}

function lastBaseAtMs(folder: string): number {
  try {
    return readCatalog(folder)?.bases.at(-1)?.atMs ?? 0;
  } catch {
    // The job will say what is wrong with it.
    return 0;
  }
}
