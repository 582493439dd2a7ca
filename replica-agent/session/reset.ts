import type { SessionReset } from '../../shared/links/agent-link.js';
import { encodeTarget, Frontend, STATEMENT } from '../../shared/wire/frontend.js';
import { BackendError, IGNORE } from '../backend/connection.js';
import { evictedBy } from '../transaction/loss.js';
import type { SessionParts } from './parts.js';

/** Rolls a session back, and gives it the state that the balancer asks for. */
export async function takeOn(
  parts: SessionParts,
  { state: wanted, statements: prepared, seen, transaction, idempotencyKey }: SessionReset,
): Promise<void> {
  const { control, state, statements, outbox, backend } = parts;
  await control.rollBack();
  outbox.seen = Math.max(outbox.seen, seen);
  await state.restore(wanted);
  const dropped = statements.replaceAll(prepared, state.reading.encoding);
  for (const name of dropped)
    backend.connection.send(encodeTarget(Frontend.Close, { kind: STATEMENT, name }), IGNORE);
  if (dropped.length > 0) await backend.sync();
  outbox.seen = seen;
  control.committer.idempotencyKey = idempotencyKey;
  if (transaction.kind === 'none') return;
  parts.lanes.lossShown();
  const tx = control.current();
  tx.explicit = transaction.kind !== 'lost' || transaction.inBlock;
  tx.failed = transaction.kind === 'failed';
  tx.loss = transaction.kind === 'lost' ? new BackendError(transaction.error) : evictedBy(null, null);
}
