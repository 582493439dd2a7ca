import { isAscii } from 'node:buffer';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { SqlError } from '../../shared/errors.js';
import { Backend, encodeReport } from '../../shared/wire/backend.js';
import type { Origin, TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import { agentCall, call } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';
import type { Relation } from '../catalog/model.js';
import { evictedBy, type Loss } from '../loss.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import { arrayLiteral } from '../writeset/fields.js';
import type { Build, Order } from './build.js';
import { Canvass, type CanvassHost } from './canvass.js';
import { HIDDEN_NAME, newHiddenName, newStandIn, tableInTheWay } from './hidden.js';
import { type IndexStatement, indexStatement, indexText } from './statement.js';

const LOOK_UP =
  call(`SELECT pg_catalog.to_regclass($1)::pg_catalog.oid, pg_catalog.convert_to(pg_onecopy.origin(), 'UTF8'),
  (SELECT pg_catalog.convert_to(pg_catalog.concat(pg_catalog.jsonb_object_agg(name, value)), 'UTF8')
   FROM pg_catalog.unnest($2::pg_catalog.text[]) AS name, pg_catalog.current_setting(name, true) AS value WHERE value IS NOT NULL)`);
const LEND = agentCall('SELECT pg_onecopy.lend_stand_in($1, $2)');
const REPLACE = agentCall('SELECT pg_onecopy.replace_stand_in($1, $2, $3, $4)');
const CHOOSE_NAME = 'SELECT pg_onecopy.choose_index_name($1) AS name';
const IS_TAKEN = 'SELECT WHERE to_regclass($1) IS NOT NULL';

/** What people set for a large index. */
const BUILD_SETTINGS = ['maintenance_work_mem', 'max_parallel_maintenance_workers'];
/** DDL that names a table and would not wait for its index on one server. */
const ONLY_READS =
  /^(select|with|grant|revoke|create (or replace )?(\w+ )?(view|function|procedure|table [^(]* as))\b/i;
/** A failed statement waits this long for its index to be dropped everywhere. */
const CLEAN_UP_MS = 1000;
const MAX_TIMER_MS = 2 ** 31 - 1;

export interface ConcurrentIndexOptions {
  readonly replica: CanvassHost & Uses<'catalog' | 'indexBuilds' | 'leftovers' | 'chores'>;
  readonly backend: ClientBackend;
  readonly admission: { admit(reader: null): Promise<void> | undefined };
  readonly lanes: { fenceOff(table: TableName): Promise<void> };
  readonly state: {
    readonly stale: boolean;
    readonly readOnlyByDefault: boolean;
    readonly reading: { readonly encoding: string };
    readonly timeouts: { readonly lockMs: number; readonly statementMs: number };
    read(): Promise<unknown>;
  };
}

/**
 * One session's CREATE INDEX CONCURRENTLY. Every replica builds the index outside the log. Then the backend runs the statement
 * on an empty stand-in, for its checks, notices and event triggers, and takes the finished index in place of that one's.
 * What cannot go this way is run without CONCURRENTLY, and so gets PostgreSQL's own error if it has one.
 */
export class ConcurrentIndex {
  /** From the end of the build to that of its transaction: queues what runs in place of the statement, whose text `forward` sends. */
  adoption: ((forward: (sql: string) => void) => void) | null = null;
  readonly #options: ConcurrentIndexOptions;
  #pursued: { readonly hidden: string; readonly canvass: Canvass } | null = null;
  /** The last transaction began with this shape, and lost to a build on that table. */
  #met: { readonly shape: string | undefined; readonly table: TableName } | null = null;
  /** An event trigger answers CREATE INDEX with DDL of its own, which needs the real table. */
  #needsRealTable = false;

  constructor(options: ConcurrentIndexOptions) {
    this.#options = options;
  }

  concerns(plan: QueryPlan): boolean {
    return plan.ddl !== null || this.#met !== null;
  }

  /** Before a statement that is to run. `alone`: it is all of its transaction. Returns no promise when there is no need to wait. */
  before(sql: string, plan: QueryPlan, tx: Transaction, alone: boolean): Promise<void> | undefined {
    // One that has begun may hold what the build waits for.
    if (tx.begun) return undefined;
    const { indexBuilds } = this.#options.replica;
    const met = this.#met?.shape === plan.shape.text ? [this.#met.table] : [];
    this.#met = null;
    const named = plan.ddl && indexBuilds.any && !ONLY_READS.test(plan.shape.text) ? plan.ddl.tables : [];
    const cleared = indexBuilds.cleared([...met, ...named]);
    const statement = alone && plan.ddl?.concurrently && !this.#needsRealTable ? indexStatement(sql) : null;
    if (!cleared && !statement && met.length === 0) return undefined;
    return (async () => {
      const startedMs = performance.now();
      if (met.length > 0)
        await this.#wait(
          Promise.race([this.#options.replica.leftovers.drop(), sleep(CLEAN_UP_MS)]),
          startedMs,
          true,
        );
      if (cleared) await this.#wait(cleared, startedMs, true);
      if (statement) await this.#create(statement, startedMs);
    })();
  }

  /** What to report in its place, if a statement has failed because of a build. */
  lossIn(error: BackendError, tx: Transaction): Loss | null {
    const table = tableInTheWay(error);
    if (table !== null) this.#met = { shape: tx.footprint.shapes[0]?.text, table };
    const code = this.adoption && error.code;
    this.#needsRealTable ||= code === 'OC005';
    return table !== null || code === 'OC004' || code === 'OC005' ? evictedBy(table || null, null) : null;
  }

  transactionEnded(): void {
    this.adoption = null;
    if (this.#pursued) void this.#end();
  }

  async #create(statement: IndexStatement, startedMs: number): Promise<void> {
    const { replica, admission, state, backend } = this.#options;
    await admission.admit(null);
    if (state.stale) await state.read();
    const subject = state.readOnlyByDefault ? null : await this.#lookUp(statement);
    if (!subject) return;
    const { relation, origin } = subject;
    const table = relation.name;
    const sql = indexText({ ...statement, table });
    if (state.reading.encoding !== 'utf8' && !isAscii(Buffer.from(sql))) return;
    const order = { hidden: newHiddenName(), table, sql, origin, concurrent: true };
    const chooseName = async (): Promise<string | undefined> =>
      statement.name ?? (await replica.chores.query(CHOOSE_NAME, [order.hidden])).rows[0]?.name ?? undefined;
    try {
      const wanted = statement.name && [relation.schema, statement.name].map(pg.escapeIdentifier).join('.');
      // A name that is taken gets its notice or its error from the stand-in.
      const taken = wanted && (await replica.chores.query(IS_TAKEN, [wanted])).rowCount === 1;
      if (!taken && !(await this.#build(order, startedMs, chooseName))) return await this.#end();
      const name = await chooseName();
      if (name === undefined) throw evictedBy(table, null);
      const standIn = newStandIn(relation);
      const names = [Buffer.from(table), Buffer.from(standIn)];
      const logged = Buffer.from(indexText({ ...statement, ifNotExists: false, name, table }));
      this.adoption = (forward) => {
        backend.caller.queue(LEND, names);
        forward(indexText({ ...statement, name, table: standIn }));
        backend.caller.queue(REPLACE, [...names, order.hidden, logged]);
      };
    } catch (error) {
      await Promise.race([this.#end(), sleep(CLEAN_UP_MS)]);
      throw error;
    }
  }

  /** The table as the client's backend finds it, if an index of it can be built apart. */
  async #lookUp({ table }: IndexStatement): Promise<{ relation: Relation; origin: Origin } | null> {
    const { replica, backend } = this.#options;
    const settings = arrayLiteral([...BUILD_SETTINGS, ...replica.catalog.readSettings]);
    let found: readonly (Buffer | null)[] = [];
    await backend
      .run(LOOK_UP, [table, settings], (row) => {
        found = row;
      })
      .catch((error: unknown) => {
        if (!(error instanceof BackendError) || error.code === '57014') throw error;
      });
    const [oid, given, more] = found;
    const relation = oid ? replica.catalog.byOid(oid.readUInt32BE()) : undefined;
    if (relation?.kind !== 'table' && relation?.kind !== 'matview') return null;
    const origin: Origin = JSON.parse(String(given));
    return { relation, origin: { ...origin, settings: { ...JSON.parse(String(more)), ...origin.settings } } };
  }

  /** False if the statement cannot be run on a stand-in. */
  async #build(order: Order, startedMs: number, name: () => Promise<string | undefined>): Promise<boolean> {
    const { replica, backend, state, lanes, admission } = this.#options;
    const { lockMs } = state.timeouts;
    const settings = { ...order.origin.settings, lock_timeout: String(Number.isFinite(lockMs) ? lockMs : 0) };
    const own = { ...order, origin: { ...order.origin, settings } };
    const pursue = (): Build => replica.indexBuilds.pursue(own, replica.sequencer.applied);
    const build = pursue();
    const wanted = (): boolean => !backend.connection.lost && build.state !== 'failed' && pursue() === build;
    const canvass = new Canvass(replica, [order], wanted);
    this.#pursued = { hidden: order.hidden, canvass };
    // For errors, while there is an index to go by.
    const shown = build.whenDefined.then(name).catch(() => undefined);
    await this.#wait(build.finished, startedMs, false);
    if (build.state !== 'failed') await this.#wait(canvass.ready, startedMs, false);
    if (build.state !== 'failed') {
      // Rows that this replica has yet to apply have not been through the index.
      await lanes.fenceOff(order.table);
      await admission.admit(null);
    }
    if (build.state !== 'failed') return true;
    if (!build.defined && build.failure instanceof pg.DatabaseError) return false;
    throw renamed(build.failure, (build.defined && (await shown)) || 'index');
  }

  async #end(): Promise<void> {
    const pursued = this.#pursued;
    this.#pursued = null;
    if (!pursued) return;
    const { indexBuilds, sequencer } = this.#options.replica;
    // The log may have it, though this backend did not get to commit.
    const here = sequencer
      .reached(sequencer.received, CLEAN_UP_MS)
      .then(() => indexBuilds.end(pursued.hidden));
    await Promise.all([here, pursued.canvass.end()]);
  }

  /** On one server this would be part of the statement, and with `forLock` a wait for a lock. */
  async #wait(work: Promise<unknown>, startedMs: number, forLock: boolean): Promise<void> {
    const { backend, state } = this.#options;
    if (state.stale) await state.read();
    const { lockMs, statementMs } = state.timeouts;
    const leftMs = statementMs - (performance.now() - startedMs);
    const [waitMs, code, what] =
      forLock && lockMs <= leftMs ? [lockMs, '55P03', 'lock'] : [leftMs, '57014', 'statement'];
    const giveUp = (): void =>
      backend.interrupt(new SqlError(code, `canceling statement due to ${what} timeout`));
    const timer = setTimeout(giveUp, Math.min(Math.max(waitMs, 0), MAX_TIMER_MS));
    await backend.busyWith(work).finally(() => clearTimeout(timer));
  }
}

/** A build's error, as if the index had had its name. */
function renamed(error: unknown, name: string): Error {
  const show = (text: string | undefined): string | undefined => text?.replace(HIDDEN_NAME, () => name);
  if (error instanceof pg.DatabaseError) {
    const { code: C = 'XX000', detail: D, hint: H, where: W, schema: s, table: t, routine: R } = error;
    const fields = { S: 'ERROR', V: 'ERROR', C, M: show(error.message) ?? '', D, H, W, s, t, R };
    return new BackendError(encodeReport(Backend.ErrorResponse, { ...fields, n: show(error.constraint) }));
  }
  if (!(error instanceof SqlError)) return evictedBy(null, null);
  return HIDDEN_NAME.test(error.message) ? new SqlError(error.code, show(error.message) ?? '') : error;
}
