import type { Login, SessionPeer } from '../../shared/links/agent-link.js';
import { ClientBackend } from '../backend/client-backend.js';
import type { Connection } from '../backend/connection.js';
import { Observer } from '../capture/observer.js';
import { SequenceNeeds } from '../capture/sequence-needs.js';
import { AdvisoryLocks } from '../cluster/advisory-locks.js';
import { Lanes } from '../cluster/lanes.js';
import { Collector } from '../commit/collect.js';
import { Committer } from '../commit/committer.js';
import { ConcurrentIndex } from '../indexes/concurrent.js';
import type { ServerAddress } from '../options.js';
import type { Services } from '../services.js';
import { Admission } from './admission.js';
import { BackendState } from './backend-state.js';
import { Batches } from './batches.js';
import { Changeover } from './changeover.js';
import { TransactionControl } from './control.js';
import { CopyIn } from './copy-in.js';
import { Executor } from './executor.js';
import { Explainer } from './explain.js';
import { Forwarder } from './forward.js';
import { Gate } from './gate.js';
import { Homing } from './homing.js';
import { Inbox } from './inbox.js';
import type { Outbox } from './outbox.js';
import { Questions } from './questions.js';
import { ReadValidator } from './read-validator.js';
import { Requests } from './requests.js';
import { SessionCommands } from './session-commands.js';
import { StateReporter } from './state-reporter.js';
import { Statements } from './statements.js';

export interface Ends {
  readonly replica: Services & { readonly server: ServerAddress };
  readonly login: Pick<Login, 'user' | 'isolation' | 'homes' | 'whole'>;
  readonly peer: Pick<SessionPeer, 'drained'>;
  readonly outbox: Outbox;
  readonly connection: Connection;
  /** Dooms the open transaction, and stops whatever it is doing. */
  lose(cause: Error): void;
}

/** Builds one session's parts from the bottom up. Each is given only those that were built before it. */
export function assemble({ replica, login, peer, outbox, connection, lose }: Ends) {
  const backend = new ClientBackend(connection, outbox.push, {
    secret: replica.secret,
    totals: replica.totals,
    applied: () => replica.sequencer.stored,
    cancel: (pid) => replica.watchdog.cancel(pid),
  });
  const inbox = new Inbox(() => peer.drained());
  const statements = new Statements(outbox);
  // The questions that go upwards.
  const place = (): Homing['place'] => homing.place;
  const currentTransaction = (): TransactionControl['tx'] => control.tx;
  const inTransaction = (): boolean => control.tx !== null;
  const mayMove = (): boolean =>
    reporter.mobility !== 'bound' && !control.tx?.readCommitted && !backend.caller.detour;

  const state = new BackendState({ replica, backend, outbox, statements, login, currentTransaction });
  const forwarder = new Forwarder({ backend, outbox, statements, state });
  const admission = new Admission({ replica, backend, outbox, state, mayMove, inTransaction });
  const lanes = new Lanes({ replica, backend, admission, client: state, whole: login.whole });
  const advisory = new AdvisoryLocks({ replica, backend, admission, client: state, barrier: outbox.barrier });
  const reporter: StateReporter = new StateReporter({
    replica,
    backend,
    outbox,
    state,
    statements,
    admission,
    advisory,
    place,
  });

  const needs = new SequenceNeeds(replica.sequences);
  const observer = new Observer(replica, backend, needs);
  const collector = new Collector(replica, backend, observer);
  const committer = new Committer({
    replica,
    backend,
    collector,
    observer,
    lanes,
    outbox,
    client: state,
    bind: () => reporter.bind(),
  });
  const indexing = new ConcurrentIndex({ replica, backend, admission, lanes, state });
  const control: TransactionControl = new TransactionControl({
    replica,
    backend,
    outbox,
    state,
    committer,
    ended: (tx, committed) => {
      replica.early.release(tx);
      admission.transactionEnded();
      lanes.transactionEnded(tx);
      homing.transactionEnded(tx);
      indexing.transactionEnded();
      statements.closePortals();
      state.transactionEnded(tx);
      if (committed) needs.committed();
      const restoring = batches.transactionEnded();
      if (!advisory.active) return restoring;
      return restoring ? restoring.then(() => advisory.settle()) : advisory.settle();
    },
  });

  const explainer = new Explainer(replica, needs, indexing);
  const copyIn = new CopyIn({ inbox, outbox, backend, maxWriteset: replica.maxWriteset });
  const homing: Homing = new Homing({ replica, routed: login.homes ?? false, state, control, inbox, outbox });
  const changeover = new Changeover({ replica, backend, state, statements });
  const gate = new Gate({
    replica,
    backend,
    state,
    forwarder,
    control,
    admission,
    lanes,
    advisory,
    needs,
    homing,
    changeover,
    indexing,
  });
  const commands = new SessionCommands({
    replica,
    backend,
    outbox,
    statements,
    state,
    reporter,
    forwarder,
    control,
    admission,
    advisory,
  });
  const batches: Batches = new Batches({
    replica,
    server: replica.server,
    backend,
    outbox,
    state,
    forwarder,
    control,
    admission,
    lanes,
    needs,
    observer,
    advisory,
    explainer,
  });
  const executor = new Executor({
    replica,
    backend,
    outbox,
    statements,
    state,
    forwarder,
    control,
    admission,
    gate,
    commands,
    observer,
    copyIn,
    explainer,
    homing,
    changeover,
    indexing,
    validator: new ReadValidator({ replica, backend, outbox }),
    advisory,
    batches,
    chained: login.whole?.chained ?? false,
    lose,
  });
  const requests = new Requests({
    replica,
    backend,
    inbox,
    outbox,
    statements,
    state,
    reporter,
    control,
    admission,
    lanes,
    explainer,
    executor,
  });
  const questions = new Questions({
    replica,
    backend,
    activity: requests.activity,
    state,
    statements,
    control,
  });
  return {
    questions,
    backend,
    inbox,
    statements,
    state,
    reporter,
    lanes,
    advisory,
    committer,
    control,
    homing,
    copyIn,
    batches,
    executor,
    requests,
  };
}
