import type { SessionReset } from '../../shared/links/agent-link.js';
import { encodeTarget, Frontend, STATEMENT } from '../../shared/wire/frontend.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError, IGNORE } from '../backend/connection.js';
import type { Lanes } from '../cluster/lanes.js';
import type { Committer } from '../commit/committer.js';
import { evictedBy } from '../loss.js';
import type { BackendState } from './backend-state.js';
import type { TransactionControl } from './control.js';
import type { Homing } from './homing.js';
import type { Outbox } from './outbox.js';
import type { StateReporter } from './state-reporter.js';
import type { Statements } from './statements.js';

interface Resettable {
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'seen'>;
  readonly statements: Pick<Statements, 'replaceAll'>;
  readonly state: Pick<BackendState, 'reading'>;
  readonly reporter: Pick<StateReporter, 'restore'>;
  readonly control: Pick<TransactionControl, 'rollBack' | 'start'>;
  readonly committer: Pick<Committer, 'idempotencyKey'>;
  readonly homing: Pick<Homing, 'arrive'>;
  readonly lanes: Pick<Lanes, 'lossShown'>;
}

/** Rolls a session back, and gives it the state that the balancer asks for. */
export async function takeOn(
  { control, state, reporter, statements, outbox, backend, committer, lanes, homing }: Resettable,
  { state: wanted, statements: prepared, seen, transaction, idempotencyKey }: SessionReset,
): Promise<void> {
  await control.rollBack();
  outbox.seen = Math.max(outbox.seen, seen);
  homing.arrive(wanted.place);
  await reporter.restore(wanted);
  const dropped = statements.replaceAll(prepared, state.reading.encoding);
  for (const name of dropped)
    backend.connection.send(encodeTarget(Frontend.Close, { kind: STATEMENT, name }), IGNORE);
  if (dropped.length > 0) await backend.sync();
  outbox.seen = seen;
  committer.idempotencyKey = idempotencyKey;
  if (transaction.kind === 'none') return;
  lanes.lossShown();
  const loss = transaction.kind === 'lost' ? new BackendError(transaction.error) : evictedBy(null, null);
  control.start({
    explicit: transaction.kind !== 'lost' || transaction.inBlock,
    phase: { kind: 'aborted', snapshot: null, loss, told: transaction.kind === 'failed' },
  });
}
