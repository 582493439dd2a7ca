import type { Login } from '../../shared/links/agent-link.js';
import type { Settings } from '../../shared/settings.js';
import {
  EVERYTHING,
  isRelation,
  SCHEMA,
  type TableName,
  type Version,
  type Writeset,
} from '../../shared/writeset.js';
import type { Execution, QueryPlan } from '../analysis/plan.js';
import type { Watch } from '../apply/watchdog.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { evictedBy } from '../loss.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import { laneOfRows, laneOfTable, locksRows, noteTypes } from './lane-names.js';
import type { Turn } from './local-lanes.js';
import { replaysUnseen } from './unseen-replay.js';

/** A holder whose client is silent for this long lets go: certification still decides. */
const LANE_IDLE_MS = 1000;
const FENCE_IDLE_MS = 2000;
/** How long a fence's holder waits for a local transaction's lock before that one must give way. */
const FENCE_GRACE_MS = 2000;
/** One that has started without its grant holds row locks, so it runs again rather than wait longer for the grant. */
const MAX_LATE_GRANT_MS = 2000;
/** After this many losses a transaction fences the tables that it lost on, then all that it used. */
const LOSSES_TO_FENCE = 3;
const LOSSES_TO_FENCE_ALL = 6;
const LOSSES_TO_STOP_THE_WORLD = 12;
/** A transaction that ran this long fences at its first loss: it would lose to short ones for ever. */
const LONG_MS = 250;

const FENCE_WATCH: Watch = {
  graceMs: FENCE_GRACE_MS,
  kind: 'fence',
  describe: () => ({ tables: [], winner: null }),
};

/** What earlier attempts at a transaction have taught. */
interface History {
  readonly kind: string;
  losses: number;
  readonly fences: Set<TableName>;
}

export interface LanesOptions {
  readonly replica: Uses<
    | 'name'
    | 'membership'
    | 'sequencer'
    | 'watchdog'
    | 'heat'
    | 'recent'
    | 'laneHolders'
    | 'localLanes'
    | 'nextId'
  >;
  readonly backend: Pick<ClientBackend, 'connection' | 'busyWith' | 'interrupt'>;
  readonly admission: {
    /** The next snapshot must include this version. */
    raiseFloor(version: Version): void;
    admitWhole(): Promise<void>;
  };
  readonly client: { readonly settings: Settings };
  readonly whole: Login['whole'];
}

/** The lanes and fences of one session's transactions. They only spare aborts, and decide nothing. */
export class Lanes {
  readonly #options: LanesOptions;
  #admitted: Transaction | null = null;
  #holder: string | null = null;
  #lanes: string[] = [];
  #fences: TableName[] = [];
  #current: History | null = null;
  #afterLoss: History | null = null;
  /** What the replica had applied when the transaction began to queue for a learned lane. */
  #queuedAt: Version | null = null;
  #queuedByRows = false;
  #waitedMs = 0;
  #queuing = false;
  /** The table from which the transaction takes rows with SKIP LOCKED. */
  #queue: TableName | null = null;
  #turn: Turn | null = null;
  #ungranted: readonly string[] | undefined;

  constructor(options: LanesOptions) {
    this.#options = options;
  }

  get queuing(): boolean {
    return this.#queuing;
  }

  /** The declared lanes in which the transaction has started without their grant. */
  get ungranted(): readonly string[] | undefined {
    return this.#ungranted;
  }

  /** Whether the transaction has queued for its lanes. */
  hasAdmitted(tx: Transaction): boolean {
    return this.#admitted === tx;
  }

  /** Takes what this statement needs and, for a transaction's first, what the transaction will. `alone`: it is a whole request. */
  claim(tx: Transaction, plan: QueryPlan, execution: Execution, alone: boolean): Promise<void> | undefined {
    // What these take is felt on other replicas before any verdict.
    const reachesOut = plan.advisory !== null || plan.ddl !== null || plan.queue !== null;
    if (this.#ungranted && reachesOut)
      return this.awaitGrant().then(() => this.claim(tx, plan, execution, alone));
    const lanes: string[] = [];
    const fences: TableName[] = [];
    const starts = !this.hasAdmitted(tx);
    if (starts) this.#atStart(tx, plan, execution, lanes, fences);
    this.#admitted = tx;
    if (plan.queue && !tx.perStatement) {
      this.#queue = plan.queue;
      lanes.push(`queue ${plan.queue}`);
      if (this.#options.replica.heat.isContested(plan.queue, performance.now())) fences.push(plan.queue);
    }
    if (plan.ddl) {
      if (plan.takesSnapshot) lanes.push(SCHEMA);
      fences.push(...plan.ddl.tables);
      for (const table of plan.ddl.tables) this.#current?.fences.add(table);
    }
    const wanted = lanes.filter((lane) => !this.#lanes.includes(lane));
    const fenced = fences.filter((table) => !this.#fences.includes(table));
    const patient = tx.perStatement && (this.#current?.losses ?? 0) < LOSSES_TO_FENCE_ALL;
    if (wanted.length + fenced.length === 0) return undefined;
    // One that has kept its lanes for a replay must not wait for those who wait for it.
    const declared = starts && this.#holder === null ? this.#declared() : [];
    if (declared.length === 0) return this.#acquire(wanted, fenced, patient);
    const needsNoMore = !reachesOut && wanted.length === declared.length && fenced.length === 0;
    const { whole, client } = this.#options;
    const arrivedWhole =
      whole !== undefined || (alone && !tx.explicit && replaysUnseen(plan, execution, client.settings));
    if (arrivedWhole && needsNoMore && this.#current?.losses === 0) return this.#startEarly(declared);
    const waiting = this.#takeTurn(declared, false);
    const acquire = () => this.#acquire(wanted, fenced, patient);
    return waiting ? waiting.then(acquire) : acquire();
  }

  /** For DDL that takes no lock on its table, and so must keep its neighbours' commits back too. */
  fenceOff(table: TableName): Promise<void> {
    return this.#acquire([SCHEMA], [table], false);
  }

  /** Ends an optimistic start, before the transaction does what could make a holder on another replica lose. */
  async awaitGrant(): Promise<void> {
    const lanes = this.#ungranted;
    if (!lanes) return;
    const timer = setTimeout(() => this.#options.backend.interrupt(evictedBy(null, null)), MAX_LATE_GRANT_MS);
    await this.#acquire([...lanes], [], false).finally(() => clearTimeout(timer));
    this.#ungranted = undefined;
  }

  /** The certifier releases a holder's lanes when it judges its request. */
  handOver(): string | undefined {
    // If it loses, the next worker must not take its job before it is replayed.
    if (this.#queue !== null && this.#fences.length === 0) return undefined;
    const holder = this.#holder ?? undefined;
    this.#forget();
    return holder;
  }

  transactionEnded({ footprint: { executed } }: Transaction): void {
    this.#admitted = null;
    this.#ungranted = undefined;
    this.#endTurn();
    if (executed[0]) noteTypes(executed[0]);
    const replayFollows =
      this.#queue !== null && this.#afterLoss !== null && this.#options.client.settings.retry;
    if (!replayFollows) this.release();
  }

  release(): void {
    this.#endTurn();
    if (this.#holder !== null) this.#options.replica.membership.releaseLanes(this.#holder);
    this.#forget();
  }

  expire(idleMs: number): void {
    if (idleMs >= (this.#fences.length > 0 ? FENCE_IDLE_MS : LANE_IDLE_MS)) this.release();
  }

  committed(version: Version, writeset: Writeset): void {
    const { replica } = this.#options;
    if (!this.#current) return;
    const spared = this.#queuedAt !== null && replica.recent.overlaps(writeset, this.#queuedAt, version);
    replica.heat.committed(this.#current.kind, spared, performance.now());
  }

  /** Prepares for the next attempt, whether the balancer makes it or the client. */
  lost(tx: Transaction, table: TableName | null): void {
    const { replica } = this.#options;
    const history = this.#current;
    if (!history) return;
    const nowMs = performance.now();
    const [first] = tx.footprint.executed;
    const long = tx.traces.ownSchema || nowMs - tx.startedMs - this.#waitedMs > LONG_MS;
    history.losses += 1;
    if (this.#queue !== null && table === this.#queue) replica.heat.contested(table, nowMs);
    if (table && isRelation(table)) {
      const missed = this.#queuedByRows || first?.plan.tables.includes(table) === false;
      if (!long) replica.heat.lost(history.kind, table, missed, nowMs);
      this.#warnOthers(history.kind, nowMs);
      if (long || history.losses >= LOSSES_TO_FENCE) history.fences.add(table);
    }
    if (history.losses >= (long ? 2 : LOSSES_TO_FENCE_ALL)) {
      for (const name of tx.footprint.depends) if (isRelation(name)) history.fences.add(name);
    }
    if (history.losses >= (long ? 4 : LOSSES_TO_STOP_THE_WORLD)) history.fences.add(EVERYTHING);
    if (tx.traces.ownSchema) history.fences.add(SCHEMA);
    this.#afterLoss = history;
    if (!this.#options.client.settings.retry) this.lossShown();
  }

  /** No replay has hidden the last loss. */
  lossShown(): void {
    if (this.#current) this.#options.replica.heat.shown(this.#current.kind, performance.now());
  }

  #declared(): readonly string[] {
    const { client, whole } = this.#options;
    return whole ? [...new Set([...client.settings.lanes, ...whole.lanes])] : client.settings.lanes;
  }

  #atStart(
    tx: Transaction,
    plan: QueryPlan,
    execution: Execution,
    lanes: string[],
    fences: TableName[],
  ): void {
    const { replica } = this.#options;
    const kind = plan.shape.text;
    const history =
      this.#afterLoss?.kind === kind ? this.#afterLoss : { kind, losses: 0, fences: new Set<TableName>() };
    this.#current = history;
    this.#afterLoss = null;
    this.#queuedAt = null;
    this.#waitedMs = 0;
    this.#queue = null;
    lanes.push(...this.#declared());
    for (const table of history.fences) (table === SCHEMA ? lanes : fences).push(table);
    // Under READ COMMITTED a waiter goes on with what the holder wrote, so a lane would spare it nothing.
    const advice =
      lanes.length > 0 || tx.readCommitted ? null : replica.heat.adviceFor(kind, performance.now());
    const byTables = advice !== null && advice !== 'rows' ? advice.map(laneOfTable).sort() : [];
    const byRows = byTables.length === 0 && (advice === 'rows' || this.#locksRows(tx, plan));
    const rows = byRows ? laneOfRows(plan, execution) : null;
    lanes.push(...byTables);
    if (rows) lanes.push(rows);
    this.#queuedByRows = byRows;
    if (advice) this.#queuedAt = replica.sequencer.applied;
  }

  /**
   * A block that opens by locking rows would, on one server, wait for their last holder and then go on.
   * Here it would lose, and a replay could not hide that, since it goes on to read what the holder wrote.
   */
  #locksRows({ explicit, perStatement }: Transaction, plan: QueryPlan): boolean {
    const { retry, consistency } = this.#options.client.settings;
    return explicit && !perStatement && retry && consistency === 'strong' && locksRows(plan);
  }

  #warnOthers(shape: string, nowMs: number): void {
    const { heat, membership } = this.#options.replica;
    const advice = this.#queuedAt === null ? null : heat.adviceFor(shape, nowMs);
    // It is only advice, so nothing is lost if it does not arrive.
    if (advice && heat.shouldWarn(nowMs))
      membership.broadcast({ kind: 'hot', shape, advice }).catch(() => {});
  }

  /**
   * The optimistic start of "Scalable Replication in Database Clusters", by Patiño-Martínez, Jiménez-Peris, Kemme and
   * Alonso. The order on this replica stands, as in their REORDERING, unless certification finds a conflict.
   */
  async #startEarly(lanes: readonly string[]): Promise<void> {
    const startedMs = performance.now();
    this.#ungranted = lanes;
    // Before its turn, or each in the queue would pay for this round trip with the lane in hand.
    await this.#options.admission.admitWhole();
    this.#waitedMs += performance.now() - startedMs;
    await this.#takeTurn(lanes, true);
  }

  #takeTurn(lanes: readonly string[], optimistic: boolean): Promise<void> | undefined {
    this.#turn = this.#options.replica.localLanes.enter(lanes, optimistic);
    return this.#turn.wait ? this.#queueFor(this.#turn.wait) : undefined;
  }

  #endTurn(): void {
    this.#turn?.leave();
    this.#turn = null;
  }

  async #queueFor<Result>(grant: Promise<Result>): Promise<Result> {
    const startedMs = performance.now();
    this.#queuing = true;
    try {
      return await this.#options.backend.busyWith(grant);
    } finally {
      this.#queuing = false;
      this.#waitedMs += performance.now() - startedMs;
    }
  }

  /**
   * A `patient` holder waits for its neighbours' locks as on one server. Its fences let them pass unless it has lost
   * before, and then too as soon as it waits for one of them.
   */
  async #acquire(lanes: string[], fences: TableName[], patient: boolean): Promise<void> {
    const { replica, backend, admission } = this.#options;
    this.#holder ??= replica.nextId();
    this.#lanes.push(...lanes);
    this.#fences.push(...fences);
    replica.laneHolders.add(backend.connection.pid);
    const [holder, spares] = [this.#holder, replica.name];
    let sparing = patient && this.#current?.losses === 0;
    const claim = { holder, lanes, fences, spares: sparing ? spares : undefined };
    admission.raiseFloor(await this.#queueFor(replica.membership.acquireLanes(claim)));
    if (this.#fences.length === 0) return;
    const giveWay = (): void => {
      if (sparing || this.#holder !== holder) return;
      sparing = true;
      // If this is lost with the link, so are the fences.
      replica.membership.acquireLanes({ holder, lanes: [], fences: [], spares }).catch(() => {});
    };
    // Writers that our fence holds up at the certifier still hold their locks here.
    replica.watchdog.watch(backend.connection.pid, patient ? { ...FENCE_WATCH, giveWay } : FENCE_WATCH);
  }

  #forget(): void {
    if (this.#holder === null) return;
    const { replica, backend } = this.#options;
    if (this.#fences.length > 0) replica.watchdog.unwatch(backend.connection.pid);
    replica.laneHolders.delete(backend.connection.pid);
    this.#holder = null;
    this.#lanes = [];
    this.#fences = [];
  }
}
