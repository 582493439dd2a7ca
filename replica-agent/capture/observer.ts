import { invariant } from '../../shared/errors.js';
import { type Read, TRUE } from '../../shared/readset.js';
import { decodeReport, type ReportFields } from '../../shared/wire/backend.js';
import { CODE, EVERYTHING, SCHEMA, type TableName, type Version } from '../../shared/writeset.js';
import type { ChangedRow, Execution, QueryPlan, TriggerReads } from '../analysis/plan.js';
import { agentCall } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';
import type { CodeMay } from '../catalog/mentions.js';
import { lostTo } from '../loss.js';
import type { Uses } from '../services.js';
import {
  ANNOUNCE,
  ARM,
  ARM_AND_COUNT,
  COUNT_ALL,
  LEAD_DEFERRED,
  NO_TABLES,
  PROBE,
  REREAD_CATALOG,
  STOP_WORKERS,
  VET_CAPTURE,
  VET_PORTAL,
} from './calls.js';
import type { Followed, Footprint } from './footprint.js';
import { barredIn, type Probe, parseCounters } from './probe.js';
import type { SequenceNeeds } from './sequence-needs.js';
import type { Traces, Uncaptured } from './traces.js';
import { type Watch, watchOf } from './watch.js';

/** A lock that was taken, a cancel or a timeout, and a deadlock tell nothing of the data. */
const GAVE_UP = ['55P03', '57014', '40P01'];

const CHANGED_ROWS = agentCall('SELECT * FROM pg_onecopy.changed_rows($1, $2)');
/** Past this many rows of one statement, its triggers read what they could for any row. */
const MAX_FOLLOWED_ROWS = 1000;

type Replica = Uses<'catalog' | 'membership' | 'sequencer' | 'sequences'>;

/** As much of a transaction as is observed. */
interface Transaction {
  readonly snapshot: Version | null;
  readonly failed: boolean;
  readonly readCommitted: boolean;
  readonly perStatement: boolean;
  readonly readOnly: boolean | undefined;
  readonly inSavepoint: boolean;
  readonly footprint: Footprint;
  readonly traces: Traces;
}

/** As much of a plan as says what must be observed. */
export type Effects = Pick<
  QueryPlan,
  'opaque' | 'capture' | 'sequences' | 'soleScan' | 'triggers' | 'uncounted' | 'deferred' | 'ddl'
>;

export const NO_CODE: Effects = {
  opaque: false,
  capture: 'none',
  sequences: 'none',
  soleScan: null,
  triggers: null,
  uncounted: false,
  deferred: 'none',
  ddl: null,
};
export const UNSEEN_CODE: Effects = { ...NO_CODE, opaque: true, capture: 'trigger' };

/** Surrounds a statement with the calls that ask PostgreSQL what it did. They share its exchange. */
export class Observer {
  readonly #replica: Replica;
  readonly #backend: ClientBackend;
  readonly #needs: SequenceNeeds;
  /** What the last probe found amiss. */
  #barred: TableName[] = [];
  #uncaptured: Uncaptured[] = [];
  /** The statement was bound earlier, and its triggers may run under another search path than it was read under. */
  #boundEarlier = false;
  /** Set if the counters from before the last opaque statement were not those of all tables. */
  #watch: Watch | null = null;
  /** Set if the schema changed under such a statement: takes its probe in, once it has the counters of all tables. */
  #absorbLater: ((counters: Probe['counters']) => void) | null = null;

  constructor(replica: Replica, backend: ClientBackend, needs: SequenceNeeds) {
    this.#replica = replica;
    this.#backend = backend;
    this.#needs = needs;
  }

  /** Whether the statement in progress is opaque only by triggers that we have read, and so leaves its session alone. */
  get follows(): boolean {
    return this.#watch?.followed === true;
  }

  /** `codeMay` is given for a statement that is bound in the same exchange as it runs. */
  before(tx: Transaction, effects: Effects, rewritten: boolean, codeMay?: CodeMay): void {
    const { caller } = this.#backend;
    const { catalog, membership, sequencer } = this.#replica;
    this.#boundEarlier = false;
    this.#absorbLater = null;
    tx.traces.outdateProbe();
    if (effects.opaque) {
      const known = codeMay && !sequencer.schemaInFlux && !tx.traces.ownSchema;
      this.#watch = known ? watchOf(effects, catalog, { codeMay, inSavepoint: tx.inSavepoint }) : null;
    }
    const triggered = effects.capture !== 'none' && !rewritten;
    if (tx.traces.staleSequences && !tx.failed) {
      tx.traces.markSequences(false);
      caller.queue(REREAD_CATALOG);
    }
    if (
      effects.deferred === 'opaque' &&
      (catalog.defersTriggers || tx.traces.ownSchema) &&
      tx.snapshot !== null
    )
      caller.queue(LEAD_DEFERRED);
    if (effects.opaque) {
      this.#arm(tx, true, false);
      // An index build keeps its workers, and so does a reader that is never certified.
      if (!effects.ddl && !(tx.readOnly && membership.mode === 'sgsi')) caller.queue(STOP_WORKERS);
      caller.distrust();
    } else if (triggered || effects.sequences === 'sets') {
      this.#arm(tx, false, triggered);
    }
  }

  /** Before an Execute of a portal that was not bound just now: unseen code may have put its own there. */
  vetPortal(name: string): void {
    this.#boundEarlier = true;
    this.#backend.caller.queue(VET_PORTAL, [Buffer.from(name, 'latin1')]);
  }

  /** Has the next statement logged by its text. */
  announce(sql: Buffer): void {
    this.#backend.caller.queue(ANNOUNCE, [sql]);
  }

  /** `scanned` is asked once the statement has run: whether its own scan is sure to have begun in this exchange. */
  after(tx: Transaction, effects: Effects, scanned: () => boolean): void {
    if (effects.opaque || effects.sequences === 'sets') this.probe(tx, effects, scanned);
  }

  probe(tx: Transaction, effects: Effects, scanned: () => boolean = () => false): void {
    const wasBarred = this.#replica.sequences.ownedElsewhere();
    const followed =
      effects.triggers && !this.#boundEarlier ? this.#follow(tx, effects.triggers) : () => null;
    const watch = effects.opaque ? this.#watch : null;
    const expected = effects.opaque ? (watch?.expected ?? null) : NO_TABLES;
    const absorb = (probe: Probe): void => {
      const { catalog } = this.#replica;
      // The catalog does not have the transaction's own functions.
      const uncounted = effects.uncounted || catalog.codeMay.readUncounted || tx.traces.ownSchema;
      const soleScan = scanned() ? effects.soleScan : null;
      const locksFirst = tx.perStatement && effects.ddl !== null;
      this.#uncaptured = tx.traces.absorbProbe(catalog, probe, {
        soleScan,
        uncounted,
        locksFirst,
        followed: followed(),
      });
      this.#barred = barredIn(probe, catalog, wasBarred);
    };
    this.#backend.caller.queue(PROBE, [expected], ([json]) => {
      const probe: Probe = JSON.parse(String(json));
      if (watch && !this.#holds(watch)) this.#absorbLater = (counters) => absorb({ ...probe, counters });
      else absorb(probe);
    });
  }

  /**
   * After an exchange with a probe: throws if the statement cannot stand. Returns no promise when it surely can.
   * `ranUnseen` is called if one that we meant to follow may have run other code after all, and can queue calls.
   */
  review(tx: Transaction, ranUnseen?: () => void): Promise<void> | undefined {
    const absorb = this.#absorbLater;
    if (absorb) {
      this.#absorbLater = null;
      this.#backend.caller.queue(COUNT_ALL, [], ([counters]) => absorb(parseCounters(counters)));
      if (this.follows) ranUnseen?.();
      return this.#backend.sync().then(() => this.review(tx));
    }
    if (this.#barred.length + this.#uncaptured.length === 0) return undefined;
    const [barred, uncaptured] = [this.#barred.splice(0), this.#uncaptured.splice(0)];
    if (barred.length > 0) throw this.#needs.missed(barred);
    if (!this.#replica.catalog.codeMay.bypassTriggers) return undefined;
    for (const { oid, deletions } of uncaptured) {
      const rewritten = tx.footprint.changes.rowsOf(oid);
      this.#backend.caller.queue(VET_CAPTURE, [oid, deletions, rewritten].map(String));
    }
    return this.#backend.sync();
  }

  /** A statement has failed. Its reads may have stopped anywhere, and an error is an observation too. */
  failed(tx: Transaction, plan: QueryPlan, execution: Execution, error: unknown, hadRows: boolean): void {
    const { footprint } = tx;
    const visible = tx.perStatement && !plan.opaque && !hadRows && error instanceof BackendError;
    const { C: code, s: schema, t: name } = visible ? decodeReport(error.frame) : ({} as ReportFields);
    if (code !== undefined && GAVE_UP.includes(code)) return;
    const table = plan.tables
      .map((each) => this.#replica.catalog.byName(each))
      .find((relation) => code === '23505' && relation?.schema === schema && relation?.localName === name);
    if (!table) {
      footprint.widen(plan.tables);
      return;
    }
    // The index had a row with that key, perhaps a newer one than the snapshot, and it must stay.
    const columns = [...new Set(table.arbiters.flatMap(({ uses }) => uses))];
    footprint.observe({ reads: [{ table: table.name, where: TRUE, columns, images: 'old' }], joins: [] });
    footprint.observe(plan.reads(execution));
  }

  /** After ROLLBACK TO: accounts for the statement that failed, which left no chance to probe. */
  recover(tx: Transaction): void {
    if (!tx.traces.unaccounted) return;
    const expected = this.#watch && this.#holds(this.#watch) ? this.#watch.expected : null;
    this.#backend.caller.queue(ARM_AND_COUNT, [String(tx.footprint.changes.bytesLeft), expected], (row) => {
      tx.traces.absorbCounters(this.#replica.catalog, parseCounters(row[1]), {
        captured: {},
        soleScan: null,
      });
    });
  }

  /**
   * TRUNCATE and most DDL ignore snapshots, so a transaction that meets them has seen no prefix of
   * the log. Certification would find that out, but a read-only transaction never gets there.
   */
  checkAlterations(tx: Transaction, rewritten: boolean): void {
    const { sequencer, catalog } = this.#replica;
    if (tx.snapshot === null || sequencer.lastAltered <= tx.snapshot) return;
    if (tx.readCommitted && tx.traces.onlyRead) return;
    const { depends, wholeTables } = tx.footprint;
    const relations = [...depends, ...wholeTables.keys()].filter(
      (name) =>
        name !== SCHEMA &&
        (rewritten || name !== CODE) &&
        !(tx.readCommitted && tx.footprint.onlyLookedAt(name, catalog)),
    );
    const altered = sequencer.alteredSince(tx.snapshot, rewritten ? [...relations, EVERYTHING] : relations);
    if (altered) throw lostTo(altered.table, altered.winner);
  }

  /**
   * A refresh may apply an update as a deletion and an insertion. A READ COMMITTED statement that writes or locks, and
   * began before that, takes the row for gone. So it does after a neighbour that really did so, which the log shows as an
   * update or not at all: only READ COMMITTED itself may go on from that. `tables` are null where we cannot see which it used.
   * `readsOf` is for a statement that has succeeded, and whose reads we know.
   */
  checkRefreshes(
    tx: Transaction,
    begunAt: Version,
    tables: readonly TableName[] | null,
    readsOf?: () => readonly Read[],
  ): void {
    if (!tx.perStatement || tx.traces.onlyRead) return;
    const { sequencer } = this.#replica;
    if (sequencer.visible <= begunAt) return;
    const used = tables ?? tx.footprint.depends;
    const missed =
      sequencer.refreshedSince(begunAt, used) ??
      (tx.readCommitted ? null : sequencer.replacements.since(begunAt, used, readsOf));
    if (missed) throw lostTo(missed.table, missed.winner);
  }

  #holds({ catalog }: Watch): boolean {
    return catalog === this.#replica.catalog && !this.#replica.sequencer.schemaInFlux;
  }

  /** Asks for the rows that fired the statement's triggers. What it returns may be called once they have come. */
  #follow(tx: Transaction, triggers: TriggerReads): () => Followed | null {
    const rows: ChangedRow[] = [];
    if (triggers.sources.length > 0) {
      const wanted = [`{${triggers.sources}}`, String(MAX_FOLLOWED_ROWS + 1)];
      this.#backend.caller.queue(CHANGED_ROWS, wanted, ([oid, before, after]) => {
        rows.push({
          oid: oid?.readUInt32BE() ?? 0,
          before: before?.toString() ?? null,
          after: after?.toString() ?? null,
        });
      });
    }
    return () => {
      const { catalog, sequencer } = this.#replica;
      // PostgreSQL may have run other functions than those that we read.
      if (catalog !== triggers.catalog || sequencer.schemaInFlux || tx.traces.ownSchema) return null;
      const reads = triggers.reads(rows.length > MAX_FOLLOWED_ROWS ? null : rows, tx.perStatement);
      return { covered: triggers.covered, reads };
    };
  }

  #arm(tx: Transaction, count: boolean, triggered: boolean): void {
    invariant(tx.snapshot !== null, 'no call of ours takes a snapshot whose version we have not noted');
    tx.traces.arm(triggered);
    const budget = [String(tx.footprint.changes.bytesLeft)];
    if (!count) {
      this.#backend.caller.queue(ARM, budget);
      return;
    }
    this.#backend.caller.queue(ARM_AND_COUNT, [...budget, this.#watch?.expected ?? null], (row) => {
      tx.traces.startCounting(parseCounters(row[1]));
    });
  }
}
