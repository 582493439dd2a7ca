import { randomUUID } from 'node:crypto';
import type { Offer } from '../../shared/rebuild.js';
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
        for (let offset = 0, more = true; more; ) {
          const piece = (await donors.askDonor(replica, { kind: 'read', id, file, offset })) as Uint8Array;
          await sink.piece(file, piece);
          offset += piece.length;
          more = piece.length > 0;
        }
      }
      return { kind: 'dump', major, programMajor, dump };
    } finally {
      donors.askDonor(replica, { kind: 'close', id }).catch(() => {});
    }
  };
}
