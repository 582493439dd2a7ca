import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { messageOf, OperatorError } from '../shared/errors.js';
import type {
  ClusterView,
  Membership,
  ReplicaPort,
  ReplicaProgress,
} from '../shared/links/certifier-link.js';
import { SCHEMA, type Version } from '../shared/writeset.js';
import { Applier } from './apply/applier.js';
import { makeDurable } from './apply/refresher.js';
import { connectAdmin, disconnect } from './backend/admin.js';
import { BackendError } from './backend/connection.js';
import { inspectServer, verifierStatements } from './install/inspect.js';
import { install, readInstallation } from './install/install.js';
import type { AgentOptions } from './options.js';
import { Replica, type Totals } from './replica.js';

const TICK_MS = 100;
const REPORT_EVERY_TICKS = 2;
const DURABLE_EVERY_TICKS = 10;
/** A server that has not answered for this many ticks is taken for dead. Ticks stop while we are stalled. */
const SILENT_TICKS = 100;
/** Reporting opens the stream's window, so a replica that is catching up reports more often. */
const REPORT_EVERY_VERSIONS = 2000;
const MAX_REPORTED_TRANSACTIONS = 100;
/** A replica serves once it is this close to the newest version. */
const CLOSE_ENOUGH_VERSIONS = 100;
/** Held for as long as an agent runs the server. The two numbers spell "onec" and "opy". */
const AGENT_LOCK = 'SELECT pg_advisory_lock(1869505891, 1869641984)';
/** Out of disk, memory or connections, or shutting down: the writeset is not at fault. */
const SERVER_TROUBLE = /^(53|57|58|08)/;

export interface TenureEvents {
  serving(): void;
  /** The tenure is over. After an OperatorError or BehindLog, no other may follow. */
  ended(cause: Error): void;
}

/** A replica's time in the cluster, from joining until its server or its link goes: its life and its reports. */
export class Tenure {
  replica: Replica | null = null;
  state: ReplicaProgress['state'] = 'catching-up';
  readonly #options: AgentOptions;
  readonly #totals: Totals;
  readonly #events: TenureEvents;
  readonly #closers: (() => void)[] = [];
  #view: ClusterView = { replicas: [] };
  #reason: string | undefined;
  #durable: Version = 0;
  #reported: Version = 0;
  #reportAt: Version[] = [];
  #ticks = 0;
  #busySinceTick: number | null = null;
  #syncing = false;
  #ended = false;

  constructor(options: AgentOptions, totals: Totals, events: TenureEvents) {
    this.#options = options;
    this.#totals = totals;
    this.#events = events;
  }

  /** Resolves once it has joined and follows the log. The caller must `stop` it if this rejects. */
  async begin(): Promise<void> {
    const { name, server, address, certifier } = this.#options;
    const lost = (error: Error): void => this.#end(error);
    const monitor = await connectAdmin(server, 'monitor', lost);
    this.#closers.push(() => disconnect(monitor));
    const { hasData, traits } = await inspectServer(monitor);
    await claimServer(monitor);
    const found = await readInstallation(monitor);
    if (found?.name && found.name !== name) {
      throw new OperatorError(`this server is replica "${found.name}": start its agent under that name`);
    }
    const membership = await certifier.join(
      { name, clusterId: found?.clusterId ?? null, hasData, address, traits },
      this.#port(),
    );
    this.#closers.push(() => membership.leave());
    const applied = found?.applied ?? 0;
    const secret = randomBytes(24).toString('hex');
    await install(
      monitor,
      { clusterId: membership.clusterId, name, applied },
      { secret, members: await this.#members() },
    );
    const applier = await Applier.open(server, lost);
    this.#closers.push(() => applier.close());

    const advanced = (): void => this.#advanced();
    const failed = (error: unknown): void => this.#failed(error);
    const totals = this.#totals;
    const replica = new Replica({
      options: this.#options,
      membership,
      applier,
      monitor,
      secret,
      applied,
      totals,
      advanced,
      failed,
    });
    this.#closers.push(() => replica.stop());
    await replica.readCatalog(null);
    if (this.#ended) throw new Error('the server went away');
    replica.view = this.#view;
    this.replica = replica;
    this.#durable = applied;
    await membership.follow(applied);
    const timer = setInterval(() => this.#tick(replica, monitor), TICK_MS);
    this.#closers.push(() => clearInterval(timer));
    this.#catchUp(replica, membership).catch((error: unknown) => this.#end(new Error(messageOf(error))));
  }

  stop(): void {
    this.#ended = true;
    for (const close of this.#closers.splice(0).reverse()) close();
  }

  /** The view may come a moment after the answer to `join`. */
  async #members(): Promise<string[]> {
    for (let tick = 0; tick < SILENT_TICKS; tick += 1) {
      const names = this.#view.replicas.map(({ name }) => name);
      if (names.includes(this.#options.name)) return names;
      await sleep(TICK_MS);
    }
    throw new Error('the certifier has not said who the members are');
  }

  #port(): ReplicaPort {
    const current = (): Replica => {
      if (!this.replica) throw new OperatorError(`replica "${this.#options.name}" is starting`);
      return this.replica;
    };
    return {
      refresh: (entries) => {
        if (this.state !== 'failed') current().receive(entries);
      },
      view: (view) => {
        this.#view = view;
        if (this.replica) this.replica.view = view;
      },
      receive: async (message) => this.replica?.notifications.receive(message),
      rejoined: () => {
        for (const session of this.replica?.sessions.values() ?? []) void session.reclaimLocks();
        void this.replica?.notifications.announce(true);
      },
      reportAt: (version) => {
        this.#reportAt.push(version);
        this.#advanced();
      },
      expelled: (error) => this.#end(error),
      openSnapshot: async (version) => current().inspector.openSnapshot(version),
      digest: async (snapshot) => current().inspector.digest(snapshot),
      readTable: async (table, maxBytes) => current().inspector.readTable(table, maxBytes),
      describe: async (table) => current().inspector.describe(table),
    };
  }

  /** The first version reached includes the step that gives this replica its share of the sequences. */
  async #catchUp(replica: Replica, membership: Membership): Promise<void> {
    const { sequencer } = replica;
    const founding = sequencer.applied === 0 && this.#view.replicas[0]?.name === replica.name;
    let target = await membership.latest();
    do {
      while (!(await sequencer.reached(target, 1000))) if (this.#ended || this.state === 'failed') return;
      target = await membership.latest();
    } while (target - sequencer.applied > CLOSE_ENOUGH_VERSIONS);
    if (founding) await shareVerifiers(replica);
    await replica.notifications.announce(true);
    if (this.#ended || this.state === 'failed') return;
    this.state = 'serving';
    this.#report(replica);
    this.#events.serving();
  }

  #advanced(): void {
    const { replica } = this;
    if (!replica) return;
    const { applied } = replica.sequencer;
    const asked = this.#reportAt.length > 0 && this.#reportAt.some((version) => version <= applied);
    if (asked) this.#reportAt = this.#reportAt.filter((version) => version > applied);
    if (asked || applied - this.#reported >= REPORT_EVERY_VERSIONS) this.#report(replica);
  }

  #tick(replica: Replica, monitor: pg.Client): void {
    const nowMs = performance.now();
    this.#ticks += 1;
    replica.sequencer.expire(nowMs);
    for (const pid of [...replica.laneHolders]) replica.sessions.get(pid)?.expireLanes(nowMs);
    if (this.#ticks % REPORT_EVERY_TICKS === 0) this.#report(replica);
    if (this.#ticks % DURABLE_EVERY_TICKS !== 0) return;
    if (this.#busySinceTick === null) void this.#checkServer(replica, monitor);
    else if (this.#ticks - this.#busySinceTick > SILENT_TICKS)
      this.#end(new Error('PostgreSQL has stopped answering'));
  }

  async #checkServer(replica: Replica, monitor: pg.Client): Promise<void> {
    this.#busySinceTick = this.#ticks;
    await monitor.query('SELECT').catch((error: Error) => this.#end(error));
    this.#busySinceTick = null;
    const { applied } = replica.sequencer;
    if (applied === this.#durable || this.#syncing) return;
    this.#syncing = true;
    await makeDurable(replica.chores, applied).then(
      () => {
        this.#durable = applied;
      },
      // It is tried again in a second, and until then the log keeps what we may lose.
      (error: unknown) =>
        this.#ended || replica.logger.warn(`cannot make the replica durable: ${messageOf(error)}`),
    );
    this.#syncing = false;
  }

  #report(replica: Replica): void {
    const nowMs = performance.now();
    const { sequencer, sessions } = replica;
    const open = [...sessions.values()].flatMap((session) => session.open(nowMs) ?? []);
    open.sort((a, b) => a.snapshot - b.snapshot);
    sequencer.forgetChanges(open[0]?.snapshot ?? sequencer.applied);
    this.#reported = sequencer.applied;
    replica.membership.report({
      state: this.state,
      reason: this.#reason,
      applied: sequencer.applied,
      durable: this.#durable,
      open: open.slice(0, MAX_REPORTED_TRANSACTIONS),
      sessions: sessions.size,
      totals: { ...this.#totals },
    });
  }

  /** A replica that cannot apply a writeset exactly never guesses. It stays joined, to say why it is out. */
  #failed(error: unknown): void {
    const { replica } = this;
    if (!replica || !(error instanceof BackendError) || SERVER_TROUBLE.test(error.code)) {
      this.#end(new Error(messageOf(error)));
      return;
    }
    // The message can quote a row's values only for bad data, so that class keeps its code alone.
    const cause = error.code.startsWith('22')
      ? `SQLSTATE ${error.code}`
      : `${error.message} (SQLSTATE ${error.code})`;
    this.state = 'failed';
    this.#reason = `cannot apply the log after version ${replica.sequencer.applied}: ${cause}`;
    this.#options.logger.error(
      { replica: replica.name },
      `out of service: ${this.#reason}. Copy this replica afresh.`,
    );
    this.#report(replica);
    replica.endSessions();
  }

  #end(cause: Error): void {
    if (this.#ended) return;
    this.stop();
    this.#events.ended(cause);
  }
}

/** Also ends the backends of an agent that died: they may hold locks, or be about to commit. */
async function claimServer(monitor: pg.Client): Promise<void> {
  await monitor.query("SET lock_timeout = '3s'");
  await monitor.query(AGENT_LOCK).catch((error: pg.DatabaseError) => {
    throw error.code === '55P03' ? new Error('another agent is running this server') : error;
  });
  await monitor.query('RESET lock_timeout');
  await monitor.query(`SELECT pg_terminate_backend(pid, 5000) FROM (
    SELECT pid FROM pg_locks WHERE relation = to_regclass('pg_onecopy.pass') OR relation = to_regclass('pg_onecopy.applied')
      AND mode = 'RowExclusiveLock' GROUP BY pid) AS leftovers
    JOIN pg_stat_activity USING (pid) WHERE datname = current_database() AND backend_type = 'client backend'`);
}

async function shareVerifiers(replica: Replica): Promise<void> {
  const statements = await replica.chores.use(verifierStatements);
  if (statements.length === 0) return;
  const steps = statements.map((sql) => ({ kind: 'ddl', sql, origin: null }) as const);
  // It loses only to a replica that joins meanwhile.
  while ((await replica.publish(steps, replica.nextId(), [SCHEMA])).kind !== 'commit');
}
