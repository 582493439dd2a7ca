import type { AdvisoryLocks } from '../cluster/advisory-locks.js';
import type { Lanes } from '../cluster/lanes.js';
import type { Replica } from '../replica.js';
import type { Admission } from '../transaction/admission.js';
import type { TransactionControl } from '../transaction/control.js';
import type { Observer } from '../transaction/observer.js';
import type { ClientBackend } from './client-backend.js';
import type { Inbox } from './inbox.js';
import type { Outbox } from './outbox.js';
import type { SequenceNeeds } from './sequence-needs.js';
import type { StateKeeper } from './state-keeper.js';
import type { Statements } from './statements.js';

/** The parts of one session, through which each reaches the others. */
export interface SessionParts {
  readonly replica: Replica;
  readonly backend: ClientBackend;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
  readonly statements: Statements;
  readonly state: StateKeeper;
  readonly observer: Observer;
  readonly needs: SequenceNeeds;
  readonly admission: Admission;
  readonly lanes: Lanes;
  readonly advisory: AdvisoryLocks;
  readonly control: TransactionControl;
  /** Dooms the open transaction, and stops whatever it is doing. */
  lose(cause: Error): void;
}
