import { SqlError } from '../../shared/errors.js';
import { encodeParse, encodeTarget, Frontend, STATEMENT } from '../../shared/wire/frontend.js';
import type { Plan } from '../analysis/plan.js';
import { IGNORE } from '../backend/connection.js';
import { unmarked } from '../transaction/calls.js';
import { outsideBlock } from '../transaction/control.js';
import type { Transaction } from '../transaction/transaction.js';
import { ensureParsed } from './forward.js';
import type { SessionParts } from './parts.js';
import type { Relay } from './relay.js';
import { type OwnSettings, shown, withSetting } from './settings.js';
import type { Analysed } from './statements.js';
import type { Unit } from './units.js';

type AnyPlan = Analysed['plan'];
type SetPlan = Extract<Plan, { kind: 'set' }>;

const SAVEPOINT_COMMANDS = {
  savepoint: 'SAVEPOINT',
  release: 'RELEASE SAVEPOINT',
  'rollback-to': 'ROLLBACK TO SAVEPOINT',
};
const SESSION_CHARACTERISTICS = ['default_transaction_isolation', 'default_transaction_read_only'];

/** The agent's share in statements that are about the session and not the data. The backend runs them too. */
export class SessionCommands {
  readonly #parts: SessionParts;

  constructor(parts: SessionParts) {
    this.#parts = parts;
  }

  /** Throws for what the backend would wrongly accept. */
  async check(plan: AnyPlan): Promise<void> {
    const { tx } = this.#parts.control;
    if (plan.kind === 'set') return this.#checkSet(plan);
    if (plan.kind !== 'savepoint' && plan.kind !== 'release' && plan.kind !== 'rollback-to') return;
    if (!tx?.explicit) throw new SqlError('25P01', outsideBlock(SAVEPOINT_COMMANDS[plan.kind]));
    if (plan.kind !== 'savepoint' && !tx.savepoints.some(({ name }) => name === plan.name)) {
      throw new SqlError('3B001', `savepoint "${plan.name}" does not exist`);
    }
  }

  /** Queues what must come just before the statement. */
  prepare(plan: AnyPlan, unit: Unit, relay: Relay, tx: Transaction | null): void {
    const { backend, statements, state, replica, outbox } = this.#parts;
    if (!unit.execute && !unit.simple) return;
    if (plan.kind === 'show') {
      const isolation =
        plan.name === 'transaction_isolation' ? (tx?.isolation ?? state.defaultIsolation) : null;
      if (isolation) relay.shown = isolation === 'repeatable read' ? isolation : 'serializable';
      else relay.shown = shown(plan.name, state.settings, replica.name, outbox.seen);
    }
    // SQL may name a statement of the protocol, which this backend may never have had.
    const name = plan.kind === 'deallocate' ? plan.name : plan.kind === 'query' ? plan.executes : null;
    const named = name ? statements.get(name) : undefined;
    if (!named) return;
    if (plan.kind === 'query') {
      ensureParsed(this.#parts, named, unmarked(named.sql), IGNORE);
      return;
    }
    backend.connection.send(encodeTarget(Frontend.Close, { kind: STATEMENT, name: named.name }), IGNORE);
    backend.connection.send(encodeParse({ name: named.name, sql: '', types: [] }), IGNORE);
    named.onBackend = null;
  }

  /** The statement has succeeded. */
  async done(plan: AnyPlan, sql: string, tx: Transaction | null): Promise<void> {
    const { state, statements, backend, replica, outbox } = this.#parts;
    switch (plan.kind) {
      case 'set':
        if (plan.name?.startsWith('onecopy.')) state.adopt(plan.name, plan.value);
        if (tx && !plan.local) tx.localEffects = true;
        if (plan.local || plan.name === null) return state.touched();
        return state.touched(plan.characteristics ? SESSION_CHARACTERISTICS : [plan.name]);
      case 'savepoint':
        return void tx?.savepoints.push({ name: plan.name, mark: tx.footprint.mark() });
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
        if (tx) tx.localEffects = true;
        return state.touched();
      case 'prepare':
        return state.touched();
      case 'cursor':
        return plan.closes && state.session.holdsCursors ? state.touched() : undefined;
      case 'maintenance':
        if (tx) return;
        outbox.event({ kind: 'barrier' });
        return plan.shared ? replica.maintenance.share(sql, state.session) : undefined;
      default:
    }
  }

  async #checkSet({ name, value }: SetPlan): Promise<void> {
    const { state, replica, admission, backend } = this.#parts;
    // The role may have been created on another replica a moment ago.
    if (name === 'role' || name === 'session_authorization') await admission.admit(null);
    if (!name?.startsWith('onecopy.')) return;
    const wanted: OwnSettings = withSetting(state.settings, name, value);
    if (name === 'onecopy.replica') {
      replica.requireMember(wanted.replica);
      if (state.unsettled && !this.#parts.control.tx) await state.read();
      if (wanted.replica === null || wanted.replica === replica.name || state.mobility !== 'bound') return;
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
    const { state, advisory } = this.#parts;
    const at = tx.savepoints.findLastIndex((savepoint) => savepoint.name === name);
    const savepoint = tx.savepoints[at];
    tx.savepoints.length = rollBack ? at + 1 : at;
    if (!rollBack || !savepoint) return;
    tx.footprint.rollBackTo(savepoint.mark);
    tx.failed = false;
    state.rolledBack();
    if (advisory.active && tx.snapshot !== null) await advisory.reconcile();
  }

  async #discarded(what: Extract<Plan, { kind: 'discard' }>['what']): Promise<void> {
    const { state, statements, backend, advisory, outbox } = this.#parts;
    state.touched();
    if (what === 'all') {
      outbox.event({ kind: 'barrier' });
      statements.remove(null);
      backend.caller.distrust();
      if (advisory.active) await advisory.reconcile();
    }
    if (what !== 'all' && what !== 'sequences') return;
    state.drewValues = false;
    // Otherwise it is fetched when the transaction has ended.
    if (!this.#parts.control.tx?.readOnly) await backend.enter();
  }
}
