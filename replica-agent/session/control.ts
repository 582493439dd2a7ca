import { SqlError } from '../../shared/errors.js';
import { encodeCommandComplete, encodeWarning, type TransactionStatus } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Plan, TransactionModes } from '../analysis/plan.js';
import { accessModeCall, beginCall, deferrableCall, levelCall, SNAPSHOT_VERSION } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Committer } from '../commit/committer.js';
import type { Uses } from '../services.js';
import type { State } from '../transaction/machine.js';
import { Transaction } from '../transaction/transaction.js';
import { Changes } from '../writeset/changes.js';
import { Upload } from '../writeset/upload.js';
import type { BackendState } from './backend-state.js';
import type { Outbox } from './outbox.js';
import { onlyDescribes, type Unit } from './units.js';

/** The statements that the agent answers itself. */
export type ControlPlan = Extract<Plan, { kind: 'begin' | 'commit' | 'rollback' | 'set-transaction' }>;

const DONE = {
  BEGIN: encodeCommandComplete('BEGIN'),
  'START TRANSACTION': encodeCommandComplete('START TRANSACTION'),
  COMMIT: encodeCommandComplete('COMMIT'),
  ROLLBACK: encodeCommandComplete('ROLLBACK'),
  SET: encodeCommandComplete('SET'),
} as const;

const PENDING: State['phase'] = { kind: 'pending' };

export function isControl(plan: { readonly kind: string }): plan is ControlPlan {
  return (
    plan.kind === 'begin' ||
    plan.kind === 'commit' ||
    plan.kind === 'rollback' ||
    plan.kind === 'set-transaction'
  );
}

export function outsideBlock(command: string): string {
  return `${command} can only be used in transaction blocks`;
}

export interface TransactionControlOptions {
  readonly replica: Uses<'membership' | 'sequencer' | 'maxWriteset' | 'catalog' | 'nextId'>;
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'push' | 'barrier'>;
  readonly state: Pick<BackendState, 'defaultIsolation' | 'isolationPolicy' | 'dirty'>;
  readonly committer: Pick<Committer, 'commit'>;
  /** The backend has left the transaction, whether or not the client knows yet. */
  ended(tx: Transaction, committed: boolean): Promise<void> | undefined;
}

/** Begins and ends one session's transactions. BEGIN reaches the backend only with the first statement. */
export class TransactionControl {
  readonly #options: TransactionControlOptions;
  #tx: Transaction | null = null;

  constructor(options: TransactionControlOptions) {
    this.#options = options;
  }

  get tx(): Transaction | null {
    return this.#tx;
  }

  get status(): TransactionStatus {
    if (!this.tx) return 'I';
    return this.tx.failed ? 'E' : 'T';
  }

  /** The open transaction, or else a new one that ends with the request. */
  current(): Transaction {
    return this.#tx ?? this.start();
  }

  /** Starts a transaction in any phase, as when the client's was begun on another backend. */
  start(given?: Partial<State>): Transaction {
    const { replica, state } = this.#options;
    const usual: State = {
      explicit: false,
      isolation: state.defaultIsolation,
      raises: state.isolationPolicy === 'serializable',
      changedOver: false,
      readOnly: undefined,
      deferrable: undefined,
      phase: PENDING,
    };
    // RSSI holds other transactions' reads against each row.
    const changes = new Changes(
      replica.maxWriteset.bytes,
      replica.membership.mode === 'rssi' ? null : this.#startUpload,
    );
    this.#tx = new Transaction(given ? { ...usual, ...given } : usual, changes);
    return this.#tx;
  }

  /** Queues what must precede a statement in the backend. */
  enter(tx: Transaction, takesSnapshot: boolean): void {
    const { replica, backend } = this.#options;
    // What a READ COMMITTED transaction has merely read binds it to nothing.
    if (tx.readCommitted && tx.snapshot !== null && tx.traces.onlyRead)
      tx.on({ kind: 'snapshot', snapshot: replica.sequencer.applied });
    const work = tx.on({ kind: 'statement', snapshot: takesSnapshot ? replica.sequencer.applied : null });
    if (work.kind !== 'enter') return;
    if (work.begin) backend.caller.queue(beginCall(tx, tx.perStatement));
    if (!work.snapshot || replica.membership.mode !== 'rssi') return;
    // PostgreSQL knows only this database's own versions, the last of which may be long past.
    const { applied } = replica.sequencer;
    backend.caller.queue(SNAPSHOT_VERSION, [], ([version]) => {
      if (version) tx.on({ kind: 'snapshot', snapshot: Math.max(applied, Number(version.readBigInt64BE())) });
    });
  }

  /**
   * Whether a lost transaction may yet have this unit served, and hear of its loss only when it next runs
   * something. A replay waits for locks, which a client that prepares a statement does not expect.
   */
  mayDescribe(unit: Unit): boolean {
    const { tx } = this;
    return (
      onlyDescribes(unit) &&
      tx?.explicit === true &&
      !tx.failed &&
      !tx.traces.ownSchema &&
      !this.#options.state.dirty
    );
  }

  /** Throws if the transaction is past running a statement of this kind. */
  requireUsable(kind: string, unit: Unit): void {
    const { tx } = this;
    if (!tx || kind === 'rollback' || kind === 'commit' || kind === 'empty') return;
    if (tx.loss && this.mayDescribe(unit)) return;
    if (tx.loss && (!tx.failed || kind === 'rollback-to')) throw tx.loss;
    if (tx.failed && kind !== 'rollback-to') {
      throw new SqlError(
        '25P02',
        'current transaction is aborted, commands ignored until end of transaction block',
      );
    }
  }

  /** Runs the statement and returns its CommandComplete. `last` says that it ends the request. */
  async run(plan: ControlPlan, last: boolean): Promise<Frame> {
    if (plan.kind === 'begin') {
      const tx = this.current();
      if (tx.on({ kind: 'begin' }).kind === 'warn-nested')
        this.#warn('25001', 'there is already a transaction in progress');
      if (Object.keys(plan.modes).length > 0) await this.#setModes(tx, plan.modes);
      return DONE[plan.tag];
    }
    if (plan.kind === 'set-transaction') {
      if (!this.tx && last) this.#warn('25P01', outsideBlock('SET TRANSACTION'));
      else await this.#setModes(this.current(), plan.modes);
      return DONE.SET;
    }
    const { tx } = this;
    const command = plan.kind === 'commit' && !tx?.failed ? 'COMMIT' : 'ROLLBACK';
    if (!tx?.explicit) {
      if (plan.chain) throw new SqlError('25P01', outsideBlock(`${command} AND CHAIN`));
      this.#warn('25P01', 'there is no transaction in progress');
    }
    if (command === 'COMMIT') await this.commit(last && !plan.chain ? [DONE.COMMIT] : null);
    else await this.rollBack();
    if (plan.chain && tx)
      this.start({
        explicit: true,
        isolation: tx.isolation,
        readOnly: tx.readOnly,
        deferrable: tx.deferrable,
      });
    return DONE[command];
  }

  /** If it throws, the transaction is left implicit, so that handling the error ends it. */
  async commit(completion: readonly Frame[] | null): Promise<void> {
    const { tx } = this;
    if (!tx) return;
    const { committer, outbox } = this.#options;
    tx.on({ kind: 'leave-block' });
    if (tx.loss) throw tx.loss;
    if (tx.begun) await committer.commit(tx, completion);
    outbox.barrier();
    this.#tx = null;
    await this.#ended(tx, true);
  }

  async rollBack(): Promise<void> {
    const { tx } = this;
    if (!tx) return;
    await this.release(tx);
    this.#tx = null;
  }

  /** Ends the transaction in the backend, which frees its locks, whether or not the client knows yet. */
  async release(tx: Transaction): Promise<void> {
    if (tx.begun) await this.#options.backend.rollBack();
    await this.#ended(tx, false);
  }

  /** The client is about to get an error. */
  async statementFailed(loss: Error | null): Promise<void> {
    const { tx } = this;
    const work = tx?.on({ kind: 'error', loss });
    if (work?.kind === 'end') await this.rollBack();
    else if (tx && work?.kind === 'release') await this.release(tx);
  }

  #ended(tx: Transaction, committed: boolean): Promise<void> | undefined {
    tx.on({ kind: 'released' });
    tx.footprint.changes.upload?.close();
    return this.#options.ended(tx, committed);
  }

  async #setModes(tx: Transaction, { isolation, readOnly, deferrable }: TransactionModes): Promise<void> {
    const work = isolation && tx.on({ kind: 'isolation', isolation });
    if (work?.kind === 'refuse-isolation') {
      const rule = work.nested ? 'not be called in a subtransaction' : 'be called before any query';
      throw new SqlError('25001', `SET TRANSACTION ISOLATION LEVEL must ${rule}`);
    }
    const calls = [
      ...(work?.kind === 'switch-level' ? [levelCall(tx.perStatement)] : []),
      ...(readOnly === undefined ? [] : [accessModeCall(readOnly)]),
      ...(deferrable === undefined ? [] : [deferrableCall(deferrable)]),
    ];
    if (tx.begun && calls.length > 0) {
      for (const each of calls) this.#options.backend.caller.queue(each);
      await this.#options.backend.sync();
    }
    if (readOnly !== undefined) tx.on({ kind: 'access', readOnly });
    if (deferrable !== undefined) tx.on({ kind: 'deferrable', deferrable });
  }

  readonly #startUpload = (): Upload =>
    new Upload(this.#options.replica, (throttled) => this.#options.backend.throttle(throttled));

  #warn(code: string, message: string): void {
    this.#options.outbox.push(encodeWarning(code, message));
  }
}
