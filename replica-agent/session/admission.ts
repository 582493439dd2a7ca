import { SqlError } from '../../shared/errors.js';
import type { TableName, Version } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Uses } from '../services.js';
import type { BackendState } from './backend-state.js';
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
}

/** Holds a transaction back until the replica has every commit that its consistency level demands. */
export class Admission {
  /** Our next snapshot must include this, whatever the level: a winner, or a lane's last holder. */
  floor: Version = 0;
  readonly #options: AdmissionOptions;
  #askedForAll = false;

  constructor(options: AdmissionOptions) {
    this.#options = options;
  }

  get belowFloor(): boolean {
    return this.#options.replica.sequencer.applied < this.floor;
  }

  raiseFloor(version: Version | null): void {
    if (version !== null && version > this.floor) this.floor = version;
  }

  /** Returns no promise when there is no need to wait. `reader` is a plain read outside a transaction. */
  admit(reader: QueryPlan | null): Promise<void> | undefined {
    const { replica, state, backend } = this.#options;
    const { pinned } = state;
    if (pinned !== null && pinned !== replica.name) {
      throw new SqlError('57P03', `replica "${pinned}" is not serving`, {
        hint: "Wait for it, or SET onecopy.replica = 'any'.",
      });
    }
    if (state.settings.consistency !== 'strong' || this.#askedForAll) return this.#catchUp(0, reader);
    const latest = replica.membership.latest();
    if (typeof latest === 'number') return this.#catchUp(latest, reader);
    return backend.interruptible(latest).then((version) => this.#catchUp(version, reader));
  }

  /** For a transaction whose statements have all arrived, so that one answer of the certifier serves them all. */
  async admitWhole(): Promise<void> {
    const asks = this.#options.state.settings.consistency === 'strong';
    await this.admit(null);
    this.#askedForAll = asks;
  }

  transactionEnded(): void {
    this.#askedForAll = false;
  }

  /**
   * A neighbour lets go of its locks a moment before we hear that it has committed. A read made in that moment would see
   * its rows, and yet be dated before them. `tables` are null where we cannot see which the statement uses.
   */
  awaitCommitting(tables: readonly TableName[] | null): Promise<void> | undefined {
    const { sequencer } = this.#options.replica;
    const { applied, visible } = sequencer;
    if (visible <= applied || (tables && !sequencer.changedSince(applied, tables))) return undefined;
    return this.#options.backend.interruptible(sequencer.reached(visible, MAX_COMMITTING_MS)).then(() => {});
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

  #catchUp(latest: Version, reader: QueryPlan | null): Promise<void> | undefined {
    const { replica, state, outbox } = this.#options;
    const seen = state.settings.consistency === 'eventual' ? 0 : outbox.seen;
    const needed = Math.max(latest, seen, this.floor, state.settings.version);
    if (replica.sequencer.applied >= needed) return undefined;
    if (!reader || !this.#unaffected(reader.tables, needed)) return this.reach(needed);
    // It reads now what it would read at that version.
    outbox.saw(needed);
    return undefined;
  }

  #unaffected(tables: readonly TableName[], needed: Version): boolean {
    const { sequencer } = this.#options.replica;
    if (sequencer.received < needed) return false;
    for (const { version, writeset } of sequencer.pending) {
      if (version > needed) break;
      if (writeset.altered.length > 0) return false;
      for (const step of writeset.steps) {
        if (step.kind === 'rows' ? tables.includes(step.table) : tables.length === 0) return false;
      }
    }
    return true;
  }
}
