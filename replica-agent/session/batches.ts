import { invariant } from '../../shared/errors.js';
import type { Frame } from '../../shared/wire/frames.js';
import { isRelation, type TableName } from '../../shared/writeset.js';
import type { Isolation, QueryPlan } from '../analysis/plan.js';
import { agentCall, call } from '../backend/caller.js';
import { SNAPSHOT_VERSION, unmarked } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';
import { FirstLevel } from '../batches/first-level.js';
import { lookUpIn, mayCommit } from '../batches/look-up.js';
import { Mailbox } from '../batches/mailbox.js';
import { afterCommits, asOriginal, cutShort, misread, wroteReadOnly } from '../batches/messages.js';
import { type Copy, Program } from '../batches/program.js';
import { Tunnel, type Upcoming } from '../batches/tunnel.js';
import type { Observer } from '../capture/observer.js';
import type { SequenceNeeds } from '../capture/sequence-needs.js';
import type { AdvisoryLocks } from '../cluster/advisory-locks.js';
import type { Lanes } from '../cluster/lanes.js';
import { calledOff, Loss } from '../loss.js';
import type { ServerAddress } from '../options.js';
import type { Uses } from '../services.js';
import { isWeak } from '../transaction/machine.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Admission } from './admission.js';
import type { BackendState } from './backend-state.js';
import type { TransactionControl } from './control.js';
import type { Explainer } from './explain.js';
import type { Forwarder } from './forward.js';
import { executionOf, forwardingOf, type Job } from './job.js';
import type { Outbox } from './outbox.js';
import type { Relay } from './relay.js';

/** A batch holds up the writers of its tables for this long at most. After that it may lose to them. */
const MAX_FENCE_MS = 10_000;

/** Turns the transaction in which the call has returned into a block. */
const KEEP_OPEN = call('BEGIN');
const END_CALL = agentCall('SELECT pg_onecopy.end_call()');

export interface BatchesOptions {
  readonly replica: Uses<'catalog' | 'sequencer' | 'membership'>;
  readonly server: ServerAddress;
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'flush' | 'muted' | 'saw'>;
  readonly state: BackendState;
  readonly forwarder: Pick<Forwarder, 'forward'>;
  readonly control: Pick<TransactionControl, 'tx' | 'start' | 'commit' | 'rollBack'>;
  readonly admission: Pick<Admission, 'admit'>;
  readonly lanes: Pick<Lanes, 'claim' | 'release'>;
  readonly needs: Pick<SequenceNeeds, 'before'>;
  readonly observer: Observer;
  readonly advisory: Pick<AdvisoryLocks, 'expect' | 'reconcile' | 'active' | 'settle'>;
  readonly explainer: Explainer;
}

/** A call in progress. */
interface Run {
  readonly job: Job;
  readonly plan: QueryPlan;
  /** The level that the session asks for. */
  readonly isolation: Isolation;
  /** Those that its code names, or that a batch has read. */
  readonly tables: Set<TableName>;
  /** Notes what the statement may do to a transaction. */
  expect(tx: Transaction): void;
  /** The present batch, or the last. */
  tx: Transaction;
  /** It was asked to be. The backend's transaction never is, since our own rows must be written. */
  readOnly: boolean;
  committed: boolean;
  /** The client's code is running, and so a cancel reaches it. */
  working: boolean;
  /** One that came at another time, and must not be lost. */
  interruption: Error | null;
  fenceTimer?: NodeJS.Timeout;
}

function backendLevel(tx: Transaction): Isolation {
  return tx.readCommitted ? 'read committed' : 'repeatable read';
}

/** Runs a CALL or DO that has COMMIT or ROLLBACK in it. Each of its transactions, a batch, is certified like any other. */
export class Batches {
  readonly #options: BatchesOptions;
  readonly #level: FirstLevel;
  #run: Run | null = null;

  constructor(options: BatchesOptions) {
    this.#options = options;
    this.#level = new FirstLevel(options.backend, (cause) => options.state.ruin(cause));
  }

  /** Resolves with null, or returns no promise, for a statement that cannot end its transaction. */
  programOf({ unit, statement }: Job, tx: Transaction): Promise<Program | null> | undefined {
    const { replica, backend, state } = this.#options;
    if (statement.plan.kind !== 'query' || !statement.plan.opaque || tx.explicit || tx.begun)
      return undefined;
    // As in PostgreSQL, the statements of one Query share a block.
    const alone = unit.simple ? unit.first && unit.last : unit.bind !== null && unit.execute !== null;
    if (!alone || state.readOnlyByDefault || !mayCommit(statement.sql, replica.catalog)) return undefined;
    return Program.of(statement.sql, lookUpIn(backend, state.reading.encoding));
  }

  /** Leaves the last batch open, as the session's transaction. */
  async run(program: Program, job: Job, tx: Transaction, relay: Relay, expect: Run['expect']): Promise<void> {
    const { server, backend, state, explainer, control, advisory } = this.#options;
    const { plan } = job.statement;
    invariant(plan.kind === 'query', 'only a query can commit');
    this.#requireLegible(program);
    const mailbox = await Mailbox.open(server, backend.connection.pid);
    const tunnel = new Tunnel(backend, mailbox);
    const run: Run = {
      ...{ job, plan, tx, expect, isolation: tx.isolation, tables: this.#tablesNamed(program) },
      ...{ readOnly: false, committed: false, working: false, interruption: null },
    };
    let copies: readonly Copy[] = [];
    this.#run = run;
    try {
      const rendered = program.render(mailbox.slot);
      copies = rendered.copies;
      await mailbox.install(copies);
      await this.#level.override(backendLevel(tx));
      backend.caller.plan(call(`SELECT pg_onecopy.first_batch(${mailbox.slot})`));
      this.#options.forwarder.forward({ ...forwardingOf(job, null, tx), sql: unmarked(rendered.sql) }, relay);
      backend.caller.queue(KEEP_OPEN);
      await this.#follow(run, tunnel, (frame) => asOriginal(frame, copies));
      await this.#finish(run);
    } catch (cause) {
      await backend.rollBack();
      await this.#level.restore();
      if (!control.tx && advisory.active) await advisory.settle();
      // The batches that committed may have changed the session.
      state.touched();
      const original =
        cause instanceof BackendError ? new BackendError(asOriginal(cause.frame, copies)) : cause;
      const error = explainer.explain(original, control.tx, job.statement, 0);
      throw error instanceof Loss && run.committed ? afterCommits(error) : error;
    } finally {
      this.#run = null;
      clearTimeout(run.fenceTimer);
      await mailbox.close();
    }
  }

  /** Ends the call at its next stop. */
  interrupt(cause: Error): void {
    if (this.#run && !this.#run.working) this.#run.interruption = cause;
  }

  transactionEnded(): Promise<void> | undefined {
    return this.#run ? undefined : this.#level.restore();
  }

  async #follow(run: Run, tunnel: Tunnel, notice: (frame: Frame) => Frame): Promise<void> {
    const { control, replica } = this.#options;
    let snapshot = replica.sequencer.applied;
    tunnel.start(notice);
    try {
      for (let stop = await tunnel.next(); stop; stop = await tunnel.next()) {
        run.working = false;
        if (stop.kind === 'begun') {
          this.#requireWanted(run);
          this.#arm(run, snapshot);
          run.working = true;
          await tunnel.leave('');
        } else if (stop.kind === 'ended') {
          await this.#prepareNext(run, stop);
          snapshot = replica.sequencer.applied;
          await tunnel.leave(String(run.tx.readCommitted));
        } else {
          await this.#account(run);
          await control.commit(null);
          run.committed = true;
          if (tunnel.cutOff) throw cutShort();
        }
      }
    } finally {
      await tunnel.close();
    }
  }

  #arm({ tx, plan, job, expect }: Run, snapshot: number): void {
    const { replica, backend, observer } = this.#options;
    tx.on({ kind: 'statement', snapshot });
    if (replica.membership.mode === 'rssi') {
      backend.caller.queue(SNAPSHOT_VERSION, [], ([version]) => {
        if (version) tx.on({ kind: 'snapshot', snapshot: Number(version.readBigInt64BE()) });
      });
    }
    if (tx.perStatement) tx.footprint.readAt(snapshot);
    tx.footprint.begin(plan);
    tx.footprint.record(plan, executionOf(job, null));
    // An earlier batch may have made deferred triggers.
    const effects = replica.catalog.defersTriggers ? ({ ...plan, deferred: 'opaque' } as const) : plan;
    observer.before(tx, effects, false);
    tx.traces.expect(effects, false);
    expect(tx);
  }

  /** Learns what the batch has read and done, and throws if that cannot stand. */
  async #account(run: Run, alsoQueue?: () => void): Promise<void> {
    const { replica, backend, outbox, observer, advisory } = this.#options;
    const { tx, plan } = run;
    observer.after(tx, plan, () => false);
    alsoQueue?.();
    await backend.sync();
    await observer.review(tx);
    outbox.saw(replica.sequencer.visible);
    observer.checkRefreshes(tx, tx.snapshot ?? 0, null);
    observer.checkAlterations(tx, false);
    if (run.readOnly && Object.keys(tx.traces.lastProbe?.captured ?? {}).length > 0) throw wroteReadOnly();
    if (advisory.expect(plan)) await advisory.reconcile();
    for (const table of tx.footprint.wholeTables.keys()) run.tables.add(table);
  }

  async #finish(run: Run): Promise<void> {
    const { backend, state } = this.#options;
    backend.caller.queue(END_CALL);
    this.#level.queueRestore();
    await this.#account(run, () => state.queueCheck());
  }

  /** Gets the next batch what the gate gets a statement. It cannot be replayed, so it asks for more. */
  async #prepareNext(run: Run, upcoming: Upcoming): Promise<void> {
    const { backend, outbox, state, control, needs, admission } = this.#options;
    const last = run.tx;
    clearTimeout(run.fenceTimer);
    await control.rollBack();
    last.traces.markSequences(false);
    outbox.flush();
    const tx = this.#startNext(run, upcoming);
    this.#requireWanted(run);
    const drawing = needs.before(tx.traces, run.plan, {
      ...{ late: true, perStatement: true, readOnly: run.readOnly, executes: undefined },
      ...{ sql: run.job.statement.sql, searchPath: state.session.searchPath, values: () => [] },
    });
    if (drawing) await backend.interruptible(drawing);
    if (!upcoming.sleeps) await this.#fence(run);
    await admission.admit(null);
  }

  /** The backend shows the level that we gave it, unless the code has asked for another. */
  #startNext(run: Run, { chained, isolation, readOnly }: Upcoming): Transaction {
    const { control } = this.#options;
    const usual = control.start({ isolation: chained ? run.tx.isolation : run.isolation });
    run.tx = isolation === backendLevel(usual) ? usual : control.start({ isolation });
    run.readOnly = readOnly || (chained && run.readOnly);
    return run.tx;
  }

  /** Unseen code reads whole tables, so any writer would make it lose, where on one server neither would. */
  async #fence(run: Run): Promise<void> {
    const { lanes, state } = this.#options;
    const { tx, plan, job } = run;
    const fences = tx.serializable && isWeak(tx.isolation) && state.settings.retry && !run.readOnly;
    const tables = fences ? [...run.tables].filter(isRelation) : [];
    const ddl = { tables, unannounced: false, concurrently: false };
    await lanes.claim(tx, { ...plan, ddl, takesSnapshot: false }, executionOf(job, null), false);
    if (tables.length > 0) run.fenceTimer = setTimeout(() => lanes.release(), MAX_FENCE_MS);
  }

  #tablesNamed({ texts }: Program): Set<TableName> {
    const { catalog } = this.#options.replica;
    const words = new Set(texts.flatMap((text) => text.toLowerCase().match(/[\p{L}\p{N}_]+/gu) ?? []));
    const named = catalog.relations.filter(({ localName }) => words.has(localName.toLowerCase()));
    const tables = named.flatMap((relation) => catalog.family(relation));
    return new Set(tables.filter(({ kind }) => kind === 'table').map(({ name }) => name));
  }

  #requireWanted({ interruption, tx }: Run): void {
    const cause = interruption ?? tx.loss ?? (this.#options.outbox.muted ? calledOff() : null);
    if (cause) throw cause;
  }

  /** We must find the same quotes in the code as PostgreSQL will. */
  #requireLegible({ texts }: Program): void {
    const { encoding, settings } = this.#options.state.reading;
    const escapes = JSON.parse(settings).standard_conforming_strings === 'off';
    const [statement = ''] = texts;
    const doubtful = escapes ? texts : encoding !== 'utf8' && /[^\0-~]/.test(statement) ? [statement] : [];
    if (doubtful.some((text) => text.includes('\\'))) throw misread();
  }
}
