import { SqlError } from '../../shared/errors.js';
import type { TableName, Version } from '../../shared/writeset.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Uses } from '../services.js';
import type { BackendState } from './backend-state.js';
import { type Foreseen, isConcerned } from './concerns.js';
import type { Outbox } from './outbox.js';

/** How long a statement waits for its replica to catch up, as behind a long index build. */
const MAX_CATCH_UP_MS = 120_000;
/** How often it considers giving way to a replica that is further on. */
const CATCH_UP_STEP_MS = 500;
/** How long it waits for a COMMIT that the server is already carrying out. Going on risks only a needless abort. */
const MAX_COMMITTING_MS = 1000;

/** This replica cannot start the transaction in time, and another may. */
export class Unavailable extends SqlError {
  constructor(message: string, detail: string) {
    super('57P03', message, { detail });
  }
}

export interface AdmissionOptions {
  readonly replica: Uses<'name' | 'membership' | 'sequencer' | 'outrun'>;
  readonly backend: Pick<ClientBackend, 'interruptible'>;
  readonly outbox: Pick<Outbox, 'seen' | 'saw'>;
  readonly state: Pick<BackendState, 'settings' | 'pinned'>;
  /** Whether the connection could go to another replica. */
  mayMove(): boolean;
  inTransaction(): boolean;
}

/** Holds a transaction back until the replica has every commit that its consistency level demands. */
export class Admission {
  /** Our next snapshot must include this, whatever the level: a winner, or a lane's last holder. */
  floor: Version = 0;
  readonly #options: AdmissionOptions;
  #askedForAll = false;
  /** The open transaction was let past the entries up to here, which were none of its concern so far. */
  #owed: Version = 0;

  constructor(options: AdmissionOptions) {
    this.#options = options;
  }

  get belowFloor(): boolean {
    return this.#options.replica.sequencer.applied < this.floor;
  }

  raiseFloor(version: Version | null): void {
    if (version !== null && version > this.floor) this.floor = version;
  }

  /** Returns no promise when there is no need to wait. A `statement` that takes a snapshot of its own waits only for what concerns it. */
  admit(statement: Foreseen | null): Promise<void> | undefined {
    const { replica, state, backend } = this.#options;
    const { pinned } = state;
    if (pinned !== null && pinned !== replica.name) {
      throw new SqlError('57P03', `replica "${pinned}" is not serving`, {
        hint: "Wait for it, or SET onecopy.replica = 'any'.",
      });
    }
    if (state.settings.consistency !== 'strong' || this.#askedForAll) return this.#catchUp(0, statement);
    const latest = replica.membership.latest();
    if (typeof latest === 'number') return this.#catchUp(latest, statement);
    return backend.interruptible(latest).then((version) => this.#catchUp(version, statement));
  }

  /** For a transaction whose statements have all arrived, so that one answer of the certifier serves them all. */
  async admitWhole(): Promise<void> {
    const asks = this.#options.state.settings.consistency === 'strong';
    await this.admit(null);
    this.#askedForAll = asks;
  }

  transactionEnded(): void {
    this.#askedForAll = false;
    this.#owed = 0;
  }

  /**
   * Before a later statement of a transaction with a snapshot for each. `tables` are null where we cannot see which it uses.
   *
   * A neighbour lets go of its locks a moment before we hear that it has committed. A read made in that moment would see
   * its rows, and yet be dated before them.
   */
  admitNext(statement: Foreseen | null, tables: readonly TableName[] | null): Promise<void> | undefined {
    const { sequencer } = this.#options.replica;
    const { applied, visible } = sequencer;
    const needed = Math.max(visible, this.#owed);
    if (needed <= applied || (statement && !isConcerned(statement, sequencer, needed))) return undefined;
    if (this.#owed > applied) return this.reach(needed);
    if (tables && !sequencer.changedSince(applied, tables)) return undefined;
    return this.#options.backend.interruptible(sequencer.reached(visible, MAX_COMMITTING_MS)).then(() => {});
  }

  /** A neighbour that the transaction was let past, and that has lost its locks since. A constraint may have seen the rows that it replaces. */
  passedInVain(): Version | null {
    const { sequencer } = this.#options.replica;
    const passed = sequencer.pending.findLast(
      (entry) => entry.version <= this.#owed && !sequencer.holdsLocks(entry),
    );
    return passed?.version ?? null;
  }

  async reach(version: Version): Promise<void> {
    const { replica, backend, state } = this.#options;
    const { sequencer } = replica;
    for (let waitedMs = 0; sequencer.applied < version; waitedMs += CATCH_UP_STEP_MS) {
      const couldMove = waitedMs > 0 && state.pinned === null && this.#options.mayMove() && replica.outrun;
      if (couldMove || waitedMs >= MAX_CATCH_UP_MS) {
        const detail = `It has version ${sequencer.applied}, and this transaction needs ${version}.`;
        throw new Unavailable(`replica "${replica.name}" is too far behind`, detail);
      }
      await backend.interruptible(sequencer.reached(version, CATCH_UP_STEP_MS));
    }
  }

  #catchUp(latest: Version, statement: Foreseen | null): Promise<void> | undefined {
    const { replica, state, outbox } = this.#options;
    const { sequencer } = replica;
    const seen = state.settings.consistency === 'eventual' ? 0 : outbox.seen;
    const needed = Math.max(latest, seen, this.floor, state.settings.version);
    if (sequencer.applied >= needed) return undefined;
    const queued = this.belowFloor && !statement?.plan.plain;
    if (!statement || queued || isConcerned(statement, sequencer, needed)) return this.reach(needed);
    // It does now what it would do at that version.
    outbox.saw(needed);
    if (this.#options.inTransaction()) this.#owed = needed;
    return undefined;
  }
}
