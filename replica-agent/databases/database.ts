import { setTimeout as sleep } from 'node:timers/promises';
import { type DatabaseId, FIRST, ROLES } from '../../shared/databases.js';
import { SqlError } from '../../shared/errors.js';
import type { Refresh, Version, Writeset } from '../../shared/writeset.js';
import type { Replica } from '../replica.js';
import type { Marked } from './marks.js';

/** A database with no connection and no work for this long gives up its catalog and all else. */
const SLEEP_AFTER_MS = 60_000;
const POLL_MS = 1000;
/** Work that is under way gets this long to end before its database is closed. It may be waiting for the very entry that closes it. */
const FINISH_WITHIN_MS = 2000;
const FINISH_POLL_MS = 10;

/** What the others are told when one database's transaction has changed what all of them share. */
const RELEARN: Writeset = {
  steps: [{ kind: 'ddl', sql: 'SELECT pg_onecopy.learn_facts()', origin: null }],
  marks: [],
  altered: [ROLES],
};

export interface DatabaseHost {
  /** Every database has been given its entries up to here. */
  readonly delivered: Version;
  start(database: Database, applied: Version): Promise<Replica>;
  failed(error: unknown): void;
}

const isMembers = ({ writeset }: Refresh): boolean => writeset.steps[0]?.kind === 'members';

/** One database on this replica. It is awake while it has a `Replica`, and asleep it costs only this object. */
export class Database {
  readonly id: DatabaseId;
  marked: Marked;
  replica: Replica | null = null;
  /** Whether our code in it is this agent's. */
  installed = false;
  readonly #host: DatabaseHost;
  /** Entries up to here were applied before this agent started. */
  readonly #from: Version;
  /** Its entries that came while it was not awake. */
  #backlog: Refresh[] = [];
  /** Waking, and work that needs it asleep, take turns. */
  #turn: Promise<unknown> = Promise.resolve();
  #waking: Promise<Replica> | null = null;
  /** Calls of `use` that have the replica. */
  #users = 0;
  #closing = false;
  #usedAtMs = 0;
  #closed = false;

  constructor(marked: Marked, from: Version, host: DatabaseHost) {
    this.id = marked.id;
    this.marked = marked;
    this.#from = from;
    this.#host = host;
  }

  /** All its entries up to here are in PostgreSQL. */
  get settled(): Version {
    return this.replica?.sequencer.applied ?? (this.#backlog[0]?.version ?? Number.POSITIVE_INFINITY) - 1;
  }

  /** The same, but that a change of membership can wait: it would wake all databases at once, and matters to none that sleeps. */
  get applied(): Version {
    const pending = this.replica?.sequencer.pending ?? this.#backlog;
    const next = this.id === FIRST ? pending[0] : pending.find((entry) => !isMembers(entry));
    return (next?.version ?? Number.POSITIVE_INFINITY) - 1;
  }

  get waking(): boolean {
    return this.#waking !== null;
  }

  get hasBacklog(): boolean {
    return this.#backlog.length > 0;
  }

  get connections(): number {
    return this.replica?.sessions.size ?? 0;
  }

  needs(version: Version): boolean {
    return version > this.#from;
  }

  receive(given: readonly Refresh[], through: Version): void {
    const seen = given[0] && !this.needs(given[0].version);
    const entries = seen ? given.filter(({ version }) => this.needs(version)) : given;
    if (entries.length > 0) this.#usedAtMs = performance.now();
    if (this.replica) {
      this.replica.receive(entries, through);
      return;
    }
    for (const entry of entries) this.#backlog.push(entry);
    if (!entries.every(isMembers)) this.wakeSoon();
  }

  /** Another database's entry has changed the roles. One that is asleep learns them as it wakes. */
  rolesChanged({ version, id }: Refresh): void {
    if (this.#idle) this.#sleep();
    const awake = this.replica !== null || this.waking;
    this.receive(awake ? [{ version, id, writeset: RELEARN }] : [], version);
  }

  wakeSoon(): void {
    // The host has heard of a failure.
    this.#wake().catch(() => {});
  }

  /** It stays awake until `work` is done. */
  async use<Result>(work: (replica: Replica) => Promise<Result>): Promise<Result> {
    // Whoever has the next turn may put it back to sleep before we go on.
    while (!this.replica || this.#closing) await this.#wake();
    this.#users += 1;
    try {
      return await work(this.replica);
    } finally {
      this.#users -= 1;
      this.#usedAtMs = performance.now();
    }
  }

  /**
   * Does `work` while the agent has no connection to the database, which by then has all that was delivered.
   * `vacate` ends its sessions, or throws if there are any.
   */
  alone<Result>(work: () => Promise<Result>, vacate: (replica: Replica) => void): Promise<Result> {
    return this.#inTurn(async () => {
      if (this.hasBacklog) await this.#start();
      this.#closing = true;
      await this.#windDown(vacate).finally(() => {
        this.#closing = false;
      });
      return work();
    });
  }

  tick(nowMs: number): void {
    if (this.connections > 0) this.#usedAtMs = nowMs;
    if (nowMs - this.#usedAtMs > SLEEP_AFTER_MS && this.#idle) this.#sleep();
  }

  close(): void {
    this.#closed = true;
    this.#sleep();
  }

  get #idle(): boolean {
    return this.id !== FIRST && this.#users === 0 && this.replica?.idle === true;
  }

  async #windDown(vacate: (replica: Replica) => void): Promise<void> {
    const deadlineMs = performance.now() + FINISH_WITHIN_MS;
    for (let replica = this.replica; replica && !this.#closed; replica = this.replica) {
      vacate(replica);
      const { sequencer } = replica;
      if (sequencer.pending.length > 0) await sequencer.reached(sequencer.received, POLL_MS);
      else if (this.#users > 0 && performance.now() < deadlineMs) await sleep(FINISH_POLL_MS);
      else this.#sleep();
    }
  }

  #sleep(): void {
    const { replica } = this;
    this.replica = null;
    replica?.stop();
  }

  #wake(): Promise<Replica> {
    this.#waking ??= this.#inTurn(() => this.#start()).finally(() => {
      this.#waking = null;
    });
    return this.#waking;
  }

  async #start(): Promise<Replica> {
    if (this.replica) return this.replica;
    const gone = () =>
      new SqlError('3D000', `database "${this.marked.name}" does not exist`, { severity: 'FATAL' });
    if (this.#closed) throw gone();
    const applied = Math.max(this.#from, Math.min(this.settled, this.#host.delivered));
    const replica = await this.#host.start(this, applied).catch((error: unknown) => {
      if (!this.#closed) this.#host.failed(error);
      throw error;
    });
    if (this.#closed) {
      replica.stop();
      throw gone();
    }
    this.replica = replica;
    this.#usedAtMs = performance.now();
    replica.receive(this.#backlog.splice(0), this.#host.delivered);
    return replica;
  }

  #inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }
}
