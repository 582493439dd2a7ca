import type { CertificationRequest } from '../../shared/certification.js';
import { invariant } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { Sequencer } from '../apply/sequencer.js';
import type { ClientBackend } from '../backend/client-backend.js';

type Claims = Pick<CertificationRequest, 'snapshot' | 'checks' | 'guards' | 'writeset'>;

/**
 * The version from which a READ COMMITTED transaction's keys and locking reads need certifying. Against those that
 * committed on its own server, PostgreSQL's locks and constraints have done that. A refresh goes round some of them,
 * as round a foreign key, so after one of those the transaction is judged from its snapshot.
 */
export async function lockedSince(
  { snapshot, checks, guards, writeset }: Claims,
  sequencer: Pick<Sequencer, 'applied' | 'refreshedSince'>,
  backend: Pick<ClientBackend, 'sync' | 'connection'>,
): Promise<Version> {
  const { applied } = sequencer;
  if (applied <= snapshot || writeset.altered.length > 0) return snapshot;
  if (
    sequencer.refreshedSince(
      snapshot,
      [...checks, ...guards].map(({ table }) => table),
    )
  )
    return snapshot;
  // A backend that has died unnoticed has let go of its locks, perhaps before that version.
  await backend.sync();
  invariant(backend.connection.status === 'T', 'a transaction is open until it has its verdict');
  return applied;
}
