import { SqlError } from '../../shared/errors.js';
import { encodeCommandComplete, encodeWarning, type TransactionStatus } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Plan, TransactionModes } from '../analysis/plan.js';
import type { SessionParts } from '../session/parts.js';
import { onlyDescribes, type Unit } from '../session/units.js';
import { accessModeCall, beginCall, SNAPSHOT_VERSION } from './calls.js';
import { Committer } from './committer.js';
import { Transaction } from './transaction.js';

/** The statements that the agent answers itself. */
export type ControlPlan = Extract<Plan, { kind: 'begin' | 'commit' | 'rollback' | 'set-transaction' }>;

const DONE = {
  BEGIN: encodeCommandComplete('BEGIN'),
  'START TRANSACTION': encodeCommandComplete('START TRANSACTION'),
  COMMIT: encodeCommandComplete('COMMIT'),
  ROLLBACK: encodeCommandComplete('ROLLBACK'),
  SET: encodeCommandComplete('SET'),
} as const;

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

/** Begins and ends one session's transactions. BEGIN reaches the backend only with the first statement. */
export class TransactionControl {
  tx: Transaction | null = null;
  readonly committer: Committer;
  readonly #parts: SessionParts;

  constructor(parts: SessionParts) {
    this.#parts = parts;
    this.committer = new Committer(parts);
  }

  get status(): TransactionStatus {
    if (!this.tx) return 'I';
    return this.tx.failed ? 'E' : 'T';
  }

  /** The open transaction, or else a new one that ends with the request. */
  current(): Transaction {
    const { replica, state } = this.#parts;
    this.tx ??= new Transaction(false, state.defaultIsolation, replica.maxWritesetBytes);
    return this.tx;
  }

  /** Queues what must precede a statement in the backend. */
  enter(tx: Transaction, takesSnapshot: boolean): void {
    const { replica, backend } = this.#parts;
    if (!tx.begun) backend.caller.queue(beginCall(tx.readOnly));
    tx.begun = true;
    if (!takesSnapshot || tx.snapshot !== null) return;
    tx.snapshot = replica.sequencer.applied;
    if (replica.membership.mode !== 'rssi') return;
    backend.caller.queue(SNAPSHOT_VERSION, [], ([version]) => {
      if (version) tx.snapshot = Number(version.readBigInt64BE());
    });
  }

  /**
   * Whether a lost transaction may yet have this unit served, and hear of its loss only when it next runs
   * something. A replay waits for locks, which a client that prepares a statement does not expect.
   */
  mayDescribe(unit: Unit): boolean {
    const { tx } = this;
    return (
      onlyDescribes(unit) && tx?.explicit === true && !tx.failed && !tx.ownSchema && !this.#parts.state.dirty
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
      if (tx.explicit) this.#warn('25001', 'there is already a transaction in progress');
      tx.explicit = true;
      if (plan.modes.isolation !== undefined || plan.modes.readOnly !== undefined)
        await this.#setModes(tx, plan.modes);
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
      Object.assign(this.current(), { explicit: true, isolation: tx.isolation, readOnly: tx.readOnly });
    return DONE[command];
  }

  /** If it throws, the transaction is left implicit, so that handling the error ends it. */
  async commit(completion: readonly Frame[] | null): Promise<void> {
    const { tx } = this;
    if (!tx) return;
    tx.explicit = false;
    if (tx.loss) throw tx.loss;
    if (tx.begun) await this.committer.commit(tx, completion);
    this.#parts.needs.committed();
    this.#parts.outbox.event({ kind: 'barrier' });
    this.tx = null;
    await this.#ended(tx);
  }

  async rollBack(): Promise<void> {
    const { tx } = this;
    if (!tx) return;
    await this.release(tx);
    this.tx = null;
  }

  /** Ends the transaction in the backend, which frees its locks, whether or not the client knows yet. */
  async release(tx: Transaction): Promise<void> {
    if (tx.begun) await this.#parts.backend.rollBack();
    await this.#ended(tx);
  }

  /** The client is about to get an error. */
  async statementFailed(): Promise<void> {
    const { tx } = this;
    if (!tx?.explicit) return this.rollBack();
    tx.failed = true;
    // With a savepoint to return to, the transaction may yet commit.
    if (tx.loss || tx.savepoints.length === 0) await this.release(tx);
  }

  async #ended(tx: Transaction): Promise<void> {
    const { replica, lanes, state, advisory, statements } = this.#parts;
    tx.begun = false;
    tx.savepoints.length = 0;
    replica.early.release(tx);
    lanes.transactionEnded(tx);
    statements.closePortals();
    state.transactionEnded(tx);
    if (advisory.active) await advisory.settle();
  }

  async #setModes(tx: Transaction, { isolation, readOnly }: TransactionModes): Promise<void> {
    if (isolation !== undefined && isolation !== tx.isolation) {
      if (tx.snapshot !== null) {
        throw new SqlError('25001', 'SET TRANSACTION ISOLATION LEVEL must be called before any query');
      }
      tx.isolation = isolation;
    }
    if (readOnly === undefined) return;
    if (tx.begun) {
      this.#parts.backend.caller.queue(accessModeCall(readOnly));
      await this.#parts.backend.sync();
    }
    tx.readOnly = readOnly;
  }

  #warn(code: string, message: string): void {
    this.#parts.outbox.push(encodeWarning(code, message));
  }
}
