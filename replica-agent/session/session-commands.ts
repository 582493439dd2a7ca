import { SqlError } from '../../shared/errors.js';
import { encodeParse, encodeTarget, Frontend, STATEMENT } from '../../shared/wire/frontend.js';
import type { Plan } from '../analysis/plan.js';
import { unmarked } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { IGNORE } from '../backend/connection.js';
import type { AdvisoryLocks } from '../cluster/advisory-locks.js';
import type { Uses } from '../services.js';
import { levelOf } from '../transaction/machine.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Admission } from './admission.js';
import type { BackendState } from './backend-state.js';
import { outsideBlock, type TransactionControl } from './control.js';
import type { Forwarder } from './forward.js';
import type { Outbox } from './outbox.js';
import type { Relay } from './relay.js';
import { type OwnSettings, shown, withSetting } from './settings.js';
import { importedBy, SnapshotImport } from './snapshot-import.js';
import type { StateReporter } from './state-reporter.js';
import type { Analysed, Statements } from './statements.js';
import type { Unit } from './units.js';

type AnyPlan = Analysed['plan'];
type SetPlan = Extract<Plan, { kind: 'set' }>;

const SAVEPOINT_COMMANDS = {
  savepoint: 'SAVEPOINT',
  release: 'RELEASE SAVEPOINT',
  'rollback-to': 'ROLLBACK TO SAVEPOINT',
};
const SESSION_CHARACTERISTICS = [
  'default_transaction_isolation',
  'default_transaction_read_only',
  'default_transaction_deferrable',
];

export interface SessionCommandsOptions {
  readonly replica: Uses<'name' | 'view' | 'membership' | 'sequencer' | 'maintenance' | 'requireMember'>;
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'seen' | 'barrier' | 'event'>;
  readonly statements: Pick<Statements, 'get' | 'remove'>;
  readonly state: BackendState;
  readonly reporter: Pick<StateReporter, 'unsettled' | 'mobility'>;
  readonly forwarder: Pick<Forwarder, 'ensureParsed'>;
  readonly control: Pick<TransactionControl, 'tx'>;
  readonly admission: Pick<Admission, 'admit'>;
  readonly advisory: Pick<AdvisoryLocks, 'active' | 'reconcile'>;
}

/** The agent's share in statements that are about the session and not the data. The backend runs them too. */
export class SessionCommands {
  readonly #options: SessionCommandsOptions;
  readonly #snapshots: SnapshotImport;

  constructor(options: SessionCommandsOptions) {
    this.#options = options;
    this.#snapshots = new SnapshotImport(options);
  }

  /** Throws for what the backend would wrongly accept. */
  async check(plan: AnyPlan): Promise<void> {
    const { tx } = this.#options.control;
    const imported = importedBy(plan);
    if (imported !== null) return this.#snapshots.check(imported, tx);
    if (plan.kind === 'set') return this.#checkSet(plan);
    if (plan.kind !== 'savepoint' && plan.kind !== 'release' && plan.kind !== 'rollback-to') return;
    if (!tx?.explicit) throw new SqlError('25P01', outsideBlock(SAVEPOINT_COMMANDS[plan.kind]));
    if (plan.kind !== 'savepoint' && !tx.hasSavepoint(plan.name)) {
      throw new SqlError('3B001', `savepoint "${plan.name}" does not exist`);
    }
  }

  /** Queues what must come just before the statement. */
  prepare(plan: AnyPlan, unit: Unit, relay: Relay, tx: Transaction | null): void {
    const { backend, statements, state, replica, outbox } = this.#options;
    if (!unit.execute && !unit.simple) return;
    if (tx && importedBy(plan) !== null) this.#snapshots.prepare(tx);
    if (plan.kind === 'show' && plan.name === 'transaction_isolation') {
      const raises = state.isolationPolicy === 'serializable';
      relay.shown = tx ? tx.level : levelOf({ isolation: state.defaultIsolation, raises });
    } else if (plan.kind === 'show') {
      const home = replica.view.home ?? '';
      relay.shown = shown(plan.name, state.settings, {
        replica: replica.name,
        home,
        isolation: state.isolationPolicy,
        seen: outbox.seen,
      });
    }
    // SQL may name a statement of the protocol, which this backend may never have had.
    const name = plan.kind === 'deallocate' ? plan.name : plan.kind === 'query' ? plan.executes : null;
    const named = name ? statements.get(name) : undefined;
    if (!named) return;
    if (plan.kind === 'query') {
      this.#options.forwarder.ensureParsed(named, unmarked(named.sql), IGNORE);
      return;
    }
    backend.connection.send(encodeTarget(Frontend.Close, { kind: STATEMENT, name: named.name }), IGNORE);
    backend.connection.send(encodeParse({ name: named.name, sql: '', types: [] }), IGNORE);
    named.onBackend = null;
  }

  /** The statement has succeeded. */
  async done(plan: AnyPlan, sql: string, tx: Transaction | null): Promise<void> {
    const { state, statements, backend, replica, outbox } = this.#options;
    switch (plan.kind) {
      case 'set':
        if (tx && importedBy(plan) !== null) return this.#snapshots.done(tx);
        if (plan.name?.startsWith('onecopy.')) state.adopt(plan.name, plan.value);
        if (tx && !plan.local) tx.traces.touchSession();
        if (plan.local) return state.touched();
        if (plan.name === null) return state.touched(['onecopy.isolation']);
        return state.touched(plan.characteristics ? SESSION_CHARACTERISTICS : [plan.name]);
      case 'savepoint':
        return void tx?.on({ kind: 'savepoint', name: plan.name, mark: tx.footprint.mark() });
      case 'release':
      case 'rollback-to':
        return tx ? this.#leaveSavepoint(tx, plan.name, plan.kind === 'rollback-to') : undefined;
      case 'deallocate':
        statements.remove(plan.name);
        backend.caller.distrust();
        return state.touched();
      case 'discard':
        return this.#discarded(plan.what);
      case 'listen':
      case 'unlisten':
        if (tx) tx.traces.touchSession();
        return state.touched();
      case 'prepare':
        return state.touched();
      case 'cursor':
        return plan.closes && state.session.holdsCursors ? state.touched() : undefined;
      case 'maintenance':
        if (tx) return;
        outbox.barrier();
        return plan.shared ? replica.maintenance.share(sql, state.session) : undefined;
      default:
    }
  }

  async #checkSet({ name, value }: SetPlan): Promise<void> {
    const { state, reporter, replica, admission, backend } = this.#options;
    // The role may have been created on another replica a moment ago.
    if (name === 'role' || name === 'session_authorization') await admission.admit(null);
    if (!name?.startsWith('onecopy.')) return;
    const wanted: OwnSettings = withSetting(state.settings, name, value);
    if (name === 'onecopy.replica') {
      replica.requireMember(wanted.replica);
      if (reporter.unsettled && !this.#options.control.tx) await state.read();
      if (wanted.replica === null || wanted.replica === replica.name || reporter.mobility !== 'bound') return;
      throw new SqlError('0A000', `this connection cannot leave replica "${replica.name}"`, {
        detail: 'It has temporary objects, held cursors or advisory locks.',
        hint: 'Release them, or open another connection.',
      });
    }
    if (name !== 'onecopy.version' || wanted.version <= replica.sequencer.received) return;
    const latest = await backend.interruptible(Promise.resolve(replica.membership.latest()));
    if (wanted.version <= latest) return;
    throw new SqlError('22023', `version ${wanted.version} does not exist`, {
      detail: `The newest is ${latest}.`,
    });
  }

  async #leaveSavepoint(tx: Transaction, name: string, rollBack: boolean): Promise<void> {
    const { state, advisory } = this.#options;
    // It lost while the command ran. A client that heard of success would take its COMMIT's silent rollback for a commit.
    if (rollBack && tx.loss) throw tx.loss;
    const work = tx.on({ kind: rollBack ? 'rollback-to' : 'release-savepoint', name });
    if (work.kind !== 'rewind') return;
    tx.footprint.rollBackTo(work.mark);
    state.rolledBack();
    if (advisory.active && tx.snapshot !== null) await advisory.reconcile();
  }

  async #discarded(what: Extract<Plan, { kind: 'discard' }>['what']): Promise<void> {
    const { state, statements, backend, advisory, outbox } = this.#options;
    state.touched(['onecopy.isolation']);
    if (what === 'all') {
      outbox.barrier();
      statements.remove(null);
      backend.caller.distrust();
      if (advisory.active) await advisory.reconcile();
    }
    if (what !== 'all' && what !== 'sequences') return;
    state.forgetDraws();
    // Otherwise it is fetched when the transaction has ended.
    if (!this.#options.control.tx?.readOnly) await backend.enter();
  }
}
