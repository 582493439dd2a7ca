import pg from 'pg';
import type { Origin, Version } from '../../shared/writeset.js';
import { SCHEMA_GRACE_MS } from '../apply/refresher.js';
import type { Sequencer } from '../apply/sequencer.js';
import type { Blocker, Watch, Watchdog } from '../apply/watchdog.js';
import { backendPid, connectAdmin, disconnect } from '../backend/admin.js';
import type { SideConnection } from '../backend/side-connection.js';
import type { Catalog } from '../catalog/catalog.js';
import { evictedBy } from '../loss.js';
import type { ServerAddress } from '../options.js';
import { newStandIn } from './hidden.js';
import { indexStatement, indexText } from './statement.js';

const CATCH_UP_MS = 120_000;

const AS_APPLIER = `SELECT setval('pg_onecopy.pass', -1); SET session_replication_role = replica`;
const DEFINE = 'SELECT pg_onecopy.define_hidden_index($1, $2, $3, $4, $5, $6)';
const RUNS_CODE = 'SELECT WHERE pg_onecopy.runs_code($1)';
/** With no pass and no right to write, the index's code can change nothing. */
const READ_ONLY = `SET session_replication_role = replica; SET default_transaction_read_only = on;
  SELECT set_config('event_triggers', 'off', false) WHERE current_setting('event_triggers', true) IS NOT NULL`;
const END_WITH_AGENT = "SET client_connection_check_interval = '1s'";
const SET = 'SELECT pg_catalog.set_config($1, $2, false)';

/** An index that a replica is to build under a hidden name. */
export interface Order {
  readonly hidden: string;
  readonly table: string;
  readonly sql: string;
  readonly origin: Origin;
  /** Otherwise the origin has fenced the table, and the build may lock writers out. */
  readonly concurrent: boolean;
}

export interface BuildHost {
  readonly server: ServerAddress;
  readonly catalog: Catalog;
  readonly watchdog: Watchdog;
  readonly chores: SideConnection;
  readonly sequencer: Pick<Sequencer, 'reached'>;
  /** Resolves once nothing that writes as the agent goes by an older catalog. */
  rereadCatalog(): Promise<void>;
}

/** One replica's building of one hidden index, in backends of its own. */
export class Build implements Blocker {
  readonly order: Order;
  readonly certifying = false;
  readonly queuing = false;
  readonly startedMs = performance.now();
  /** Resolves, and never rejects, when no backend is at work on it any more. */
  readonly finished: Promise<void>;
  /** Resolves if it gets as far as `defined`. */
  readonly whenDefined: Promise<void>;
  state: 'defining' | 'building' | 'built' | 'failed' = 'defining';
  /** Whether it got as far as building. What fails before that is the statement, or its stand-in. */
  defined = false;
  /** Whether its table's indexes call users' code. */
  runsCode = true;
  failure: unknown = null;
  pid: number | null = null;
  readonly #host: BuildHost;
  readonly #stopped: Promise<never>;
  #markDefined = (): void => {};
  #stop: (cause: unknown) => void = () => {};

  /** It starts once the replica has version `after`, and `turn` has come. */
  constructor(order: Order, after: Version, turn: Promise<unknown>, host: BuildHost) {
    this.order = order;
    this.#host = host;
    this.#stopped = new Promise((_, reject) => {
      this.#stop = reject;
    });
    this.#stopped.catch(() => {});
    this.whenDefined = new Promise((resolve) => {
      this.#markDefined = resolve;
    });
    this.finished = this.#run(after, turn).catch((error: unknown) => this.#fail(error));
  }

  /** Also for one that is built, whose index is then a leftover. */
  abandon(cause: unknown): void {
    this.#fail(cause);
    this.#stop(cause);
    // The index's code could catch a cancel.
    if (this.pid !== null)
      this.#host.chores.query('SELECT pg_terminate_backend($1)', [this.pid]).catch(() => {});
  }

  /** Only to a change of schema. A row change meets it on a page at most, and not for long. */
  evict(watch: Watch): void {
    if (watch.graceMs > 0) this.abandon(evictedBy(this.order.table, watch.describe().winner));
  }

  condemn(): void {
    this.#fail(evictedBy(this.order.table, null));
  }

  #fail(cause: unknown): void {
    if (this.state !== 'failed') this.failure = cause;
    this.state = 'failed';
  }

  #advance(state: 'building' | 'built'): void {
    if (this.state === 'failed') throw this.failure;
    this.state = state;
  }

  async #run(after: Version, turn: Promise<unknown>): Promise<void> {
    const host = this.#host;
    const { hidden, table, sql, origin } = this.order;
    const current = await Promise.race([
      turn.then(() => host.sequencer.reached(after, CATCH_UP_MS)),
      this.#stopped,
    ]);
    const [relation, statement] = [host.catalog.byName(table), indexStatement(sql)];
    if (!current || !relation || !statement) throw evictedBy(table, null);
    const standIn = newStandIn(relation);
    const text = indexText({ ...statement, name: null, table: standIn });
    await this.#inBackend(async (client) => {
      await client.query(AS_APPLIER);
      await client.query(DEFINE, [
        table,
        standIn,
        hidden,
        origin.role,
        JSON.stringify(origin.settings),
        text,
      ]);
    });
    this.defined = true;
    this.#markDefined();
    this.runsCode = (await host.chores.query(RUNS_CODE, [relation.oid])).rowCount === 1;
    // Once it is live, writing a row may run its code.
    await Promise.race([host.rereadCatalog(), this.#stopped]);
    this.#advance('building');
    const index = `${pg.escapeIdentifier(relation.schema)}.${hidden}`;
    await this.#inBackend((client, pid) => this.#reindex(client, pid, index));
    this.#advance('built');
  }

  async #reindex(client: pg.Client, pid: number, index: string): Promise<void> {
    const { watchdog } = this.#host;
    const { table, origin, concurrent } = this.order;
    await client.query(READ_ONLY);
    // A session keeps a setting that names what has since been dropped.
    for (const setting of Object.entries(origin.settings)) await client.query(SET, setting).catch(() => {});
    if (concurrent) {
      await client.query(`REINDEX INDEX CONCURRENTLY ${index}`);
      return;
    }
    const describe = () => ({ tables: [table], winner: null });
    watchdog.watch(pid, { graceMs: SCHEMA_GRACE_MS, kind: 'trial', describe });
    await client.query(`REINDEX INDEX ${index}`).finally(() => watchdog.unwatch(pid));
  }

  /** A backend in which users' code has run is not used again. */
  async #inBackend(work: (client: pg.Client, pid: number) => Promise<void>): Promise<void> {
    const client = await connectAdmin(this.#host.server, 'index builder');
    try {
      // Not every system has this.
      await client.query(END_WITH_AGENT).catch(() => {});
      this.pid = await backendPid(client);
      if (this.state === 'failed') throw this.failure;
      await work(client, this.pid);
    } finally {
      this.pid = null;
      disconnect(client);
    }
  }
}
