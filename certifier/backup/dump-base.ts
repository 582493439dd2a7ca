import { randomUUID } from 'node:crypto';
import { type Offer, pieces } from '../../shared/rebuild.js';
import type { Healing } from '../upkeep/healing.js';
import type { CopyBase } from './frames.js';

/** Has the replica's agent dump its server, as it would for a rebuild. */
export function dumpBase(donors: Pick<Healing, 'askDonor'>): CopyBase {
  return async (replica, sink) => {
    const id = randomUUID();
    try {
      const offer = await donors.askDonor(replica, { kind: 'dump', id, targetMajor: null });
      const { dump, files, major, programMajor } = offer as Offer;
      for (const file of files) {
        // So that an empty file is there too.
        await sink.piece(file, new Uint8Array());
        const read = (offset: number) => donors.askDonor(replica, { kind: 'read', id, file, offset });
        for await (const piece of pieces(read)) await sink.piece(file, piece);
      }
      return { kind: 'dump', major, programMajor, dump };
    } finally {
      donors.askDonor(replica, { kind: 'close', id }).catch(() => {});
    }
  };
}
