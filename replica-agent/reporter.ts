import type pg from 'pg';
import { messageOf } from '../shared/errors.js';
import type { Membership, ReplicaProgress } from '../shared/links/certifier-link.js';
import type { Version } from '../shared/writeset.js';
import { makeDurable } from './apply/refresher.js';
import type { Databases } from './databases/databases.js';
import type { Replica } from './replica.js';

const TICK_MS = 100;
const REPORT_EVERY_TICKS = 2;
const CHECK_EVERY_TICKS = 10;
/**
 * A server that has not answered for this many ticks is taken for dead. Ticks stop while we are stalled.
 * It is well past the point where the certifier takes a replica out of service for lagging.
 */
const SILENT_TICKS = 160;
/** Reporting opens the stream's window, so a replica that is catching up reports more often. */
const REPORT_EVERY_VERSIONS = 2000;
const TRIM_EVERY_VERSIONS = 1000;
const MAX_REPORTED_TRANSACTIONS = 100;

/** A replica's clock: it ends waits that are due, checks on the server, and tells the certifier how far it is. */
export class Reporter {
  state: ReplicaProgress['state'] = 'catching-up';
  #reason: string | undefined;
  readonly #databases: Databases;
  readonly #membership: Pick<Membership, 'report'>;
  /** The version at which each database's record of versions was last cut. */
  readonly #trimmed = new WeakMap<Replica, Version>();
  readonly #monitor: pg.Client;
  readonly #serverLost: (cause: Error) => void;
  #timer: NodeJS.Timeout | null = null;
  #durable: Version;
  #reported: Version = 0;
  #awaited: Version[] = [];
  #ticks = 0;
  #askedAtTick: number | null = null;
  #syncing = false;

  constructor(
    databases: Databases,
    membership: Pick<Membership, 'report'>,
    monitor: pg.Client,
    serverLost: (cause: Error) => void,
  ) {
    this.#databases = databases;
    this.#membership = membership;
    this.#monitor = monitor;
    this.#serverLost = serverLost;
    // Installing has just made a synchronous commit.
    this.#durable = databases.dispatcher.settled;
  }

  start(): void {
    this.#timer = setInterval(() => this.#tick(), TICK_MS);
  }

  stop(): void {
    if (this.#timer) clearInterval(this.#timer);
    this.#timer = null;
  }

  become(state: ReplicaProgress['state'], reason?: string): void {
    this.state = state;
    this.#reason = reason;
    this.#report();
  }

  /** The certifier wants to hear as soon as this version is applied. */
  reportAt(version: Version): void {
    this.#awaited.push(version);
    // Somebody is waiting, so its refresh must not wait for others to gather.
    void this.#databases.dispatcher.reached(version, TICK_MS);
    this.advanced();
  }

  advanced(): void {
    const { applied } = this.#databases.dispatcher;
    const asked = this.#awaited.length > 0 && this.#awaited.some((version) => version <= applied);
    if (asked) this.#awaited = this.#awaited.filter((version) => version > applied);
    if (asked || applied - this.#reported >= REPORT_EVERY_VERSIONS) this.#report();
  }

  #tick(): void {
    const { dispatcher } = this.#databases;
    const nowMs = performance.now();
    this.#ticks += 1;
    dispatcher.tick(nowMs);
    for (const { sequencer, lockers, laneHolders, sessions } of dispatcher.awake) {
      sequencer.expire(nowMs);
      lockers.tick(nowMs);
      for (const pid of [...laneHolders]) sessions.get(pid)?.expireLanes(nowMs);
    }
    if (this.#ticks % REPORT_EVERY_TICKS === 0) this.#report();
    if (this.#ticks % CHECK_EVERY_TICKS !== 0) return;
    if (!this.#syncing && dispatcher.settled > this.#durable) void this.#sync(dispatcher.settled);
    if (this.#askedAtTick === null) void this.#checkServer();
    else if (this.#ticks - this.#askedAtTick > SILENT_TICKS)
      this.#serverLost(new Error('PostgreSQL has stopped answering'));
  }

  async #checkServer(): Promise<void> {
    this.#askedAtTick = this.#ticks;
    await this.#monitor.query('SELECT').catch(this.#serverLost);
    this.#askedAtTick = null;
  }

  /** If it fails it is tried again, and until then the log keeps what a crash could lose. */
  async #sync(version: Version): Promise<void> {
    const { first, dispatcher } = this.#databases;
    this.#syncing = true;
    try {
      await makeDurable(first.chores, version);
      this.#durable = version;
      for (const replica of dispatcher.awake) {
        const { stored } = replica.sequencer;
        if (replica === first || stored - (this.#trimmed.get(replica) ?? 0) < TRIM_EVERY_VERSIONS) continue;
        this.#trimmed.set(replica, stored);
        // It may fall asleep meanwhile.
        makeDurable(replica.chores, stored).catch(() => {});
      }
    } catch (error) {
      if (this.#timer) first.logger.warn(`cannot make the replica durable: ${messageOf(error)}`);
    }
    this.#syncing = false;
  }

  #report(): void {
    const nowMs = performance.now();
    const { dispatcher, losses, first } = this.#databases;
    const { applied, awake } = dispatcher;
    const open = awake.flatMap(({ sequencer, sessions }) => {
      const own = [...sessions.values()].flatMap((session) => session.open(nowMs) ?? []);
      sequencer.forgetChanges(
        own.reduce((oldest, { snapshot }) => Math.min(oldest, snapshot), sequencer.applied),
      );
      return own;
    });
    open.sort((a, b) => a.snapshot - b.snapshot);
    this.#reported = applied;
    this.#membership.report({
      state: this.state,
      reason: this.#reason,
      applied,
      durable: this.#durable,
      open: open.slice(0, MAX_REPORTED_TRANSACTIONS),
      sessions: awake.reduce((sum, { sessions }) => sum + sessions.size, 0),
      losses: losses.splice(0),
      totals: { ...first.totals },
    });
  }
}
