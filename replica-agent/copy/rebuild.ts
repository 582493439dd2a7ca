import { randomUUID } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { mkdir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { type Offer, pieces, type RebuildLink } from '../../shared/rebuild.js';
import { claimTarget } from './checks.js';
import { withServer } from './connect.js';
import { filesOf, type ServerDump } from './dump.js';
import { freshFolder } from './folder.js';
import { Programs } from './programs.js';
import { holdingLog } from './progress.js';
import { dropAllNamed, restoreCopy, UNFINISHED_DATABASE } from './restore.js';
import type { ServerUrl } from './server-url.js';
import { putInPlace } from './set-aside.js';

export interface Rebuild {
  readonly target: ServerUrl;
  readonly pgBin: string | undefined;
  readonly link: RebuildLink & { readonly clusterId: string };
  readonly signal: AbortSignal;
}

/** Replaces an agent's databases with copies of a donor's. Until its last step the old ones are untouched. */
export function rebuildFromDonor({ target, pgBin, link, signal }: Rebuild): Promise<void> {
  const report = (): void => {};
  const control = { holdLog: (ms: number) => link.holdLog(ms), report };
  return withServer('target', target.outside.config, async (server) => {
    const targetMajor = await claimTarget(server, 0);
    const donor = await link.beginRebuild();
    const id = randomUUID();
    const close = () => link.askDonor(donor, { kind: 'close', id });
    const folder = await freshFolder(target, 'copy');
    try {
      await holdingLog(control, async () => {
        const { dump, programMajor } = (await link.askDonor(donor, {
          kind: 'dump',
          id,
          targetMajor,
        })) as Offer<ServerDump>;
        const programs = await Programs.find(programMajor, targetMajor, pgBin);
        for (const file of filesOf(dump)) {
          const read = (offset: number) => link.askDonor(donor, { kind: 'read', id, file, offset });
          await mkdir(dirname(join(folder, file)), { recursive: true });
          await pipeline(pieces(read), createWriteStream(join(folder, file)), { signal });
        }
        await close();
        await restoreCopy(server, target, dump, link.clusterId, { programs, folder, signal, report });
        // It rejects if the donor has been found wrong meanwhile.
        await close();
        signal.throwIfAborted();
        await putInPlace(server, target.database, dump);
      });
    } catch (error) {
      close().catch(() => {});
      // Half a copy may be what has filled the disk.
      await server.query('ROLLBACK').catch(() => {});
      await dropAllNamed(server, UNFINISHED_DATABASE).catch(() => {});
      throw error;
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  });
}
