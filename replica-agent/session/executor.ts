import { invariant, SqlError } from '../../shared/errors.js';
import type { Read } from '../../shared/readset.js';
import type { Frame } from '../../shared/wire/frames.js';
import { SCHEMA } from '../../shared/writeset.js';
import type { Execution, QueryPlan } from '../analysis/plan.js';
import { unmarked } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';
import type { Program } from '../batches/program.js';
import type { Observer } from '../capture/observer.js';
import type { AdvisoryLocks } from '../cluster/advisory-locks.js';
import type { ConcurrentIndex } from '../indexes/concurrent.js';
import { lostTo } from '../loss.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import { writesetTooLarge } from '../writeset/changes.js';
import { rowKey } from '../writeset/keys.js';
import type { Admission } from './admission.js';
import type { BackendState } from './backend-state.js';
import type { Batches } from './batches.js';
import { requireChainable } from './chainable.js';
import type { Changeover } from './changeover.js';
import type { TransactionControl } from './control.js';
import type { CopyIn } from './copy-in.js';
import type { Explainer } from './explain.js';
import type { Forwarder } from './forward.js';
import type { Gate } from './gate.js';
import type { Homing } from './homing.js';
import { effectsOf, executionOf, forwardingOf, type Job, rewriteFor, shiftOf } from './job.js';
import type { Outbox } from './outbox.js';
import type { ReadValidator } from './read-validator.js';
import { Relay } from './relay.js';
import type { SessionCommands } from './session-commands.js';
import type { Statements } from './statements.js';
import { takesSnapshot } from './traits.js';
import type { Unit } from './units.js';

export interface ExecutorOptions {
  readonly replica: Uses<'catalog' | 'sequencer' | 'early' | 'leftovers' | 'totals' | 'maxWriteset'>;
  readonly backend: ClientBackend;
  readonly outbox: Outbox;
  readonly statements: Pick<Statements, 'bind'>;
  readonly state: BackendState;
  readonly forwarder: Pick<Forwarder, 'forward' | 'asQuery'>;
  readonly control: Pick<TransactionControl, 'tx' | 'current' | 'enter' | 'release' | 'mayDescribe'>;
  readonly admission: Pick<Admission, 'reach' | 'passedInVain'>;
  readonly gate: Gate;
  readonly commands: SessionCommands;
  readonly observer: Observer;
  readonly copyIn: Pick<CopyIn, 'run'>;
  readonly explainer: Explainer;
  readonly homing: Pick<Homing, 'follows' | 'goHome' | 'ran'>;
  readonly changeover: Pick<Changeover, 'ran'>;
  readonly indexing: Pick<ConcurrentIndex, 'adoption'>;
  readonly validator: ReadValidator;
  readonly advisory: Pick<AdvisoryLocks, 'expect' | 'reconcile'>;
  readonly batches: Pick<Batches, 'programOf' | 'run'>;
  /** Whether its transactions hold several clients' requests. */
  readonly chained: boolean;
  /** Dooms the open transaction, and stops whatever it is doing. */
  lose(cause: Error): void;
}

/** What a statement at READ COMMITTED has looked for, but for the rows that it is known to hold. */
function soughtBy(plan: QueryPlan, execution: Execution, hadRows: boolean): Read[] {
  const { reads, joins } = plan.reads({ ...execution, locking: { hadRows } });
  return [...reads, ...joins.flatMap((join) => join.reads)];
}

/** Runs in the backend whatever the agent does not answer itself. */
export class Executor {
  /** The unit in progress. */
  unit: Unit | null = null;
  readonly #options: ExecutorOptions;

  constructor(options: ExecutorOptions) {
    this.#options = options;
  }

  /** Returns the reply that ends its Execute, which the caller sends. */
  async run(job: Job): Promise<Frame | null> {
    const { control, replica, gate, commands, homing, changeover } = this.#options;
    this.unit = job.unit;
    if (job.statement.plan.kind === 'query' || takesSnapshot(job.statement.plan)) {
      const waiting = gate.pass(job);
      if (waiting) await waiting;
    } else if (job.unit.execute || job.unit.simple) {
      // A listener that moved later could miss a notification.
      if (job.statement.plan.kind === 'listen' && homing.follows)
        await homing.goHome(!control.tx?.footprint.shapes.length);
      await commands.check(job.statement.plan);
    }
    const { plan } = job.statement;
    if (plan.kind === 'refused') throw plan.error;
    if (control.tx?.loss) {
      if (!control.mayDescribe(job.unit)) throw control.tx.loss;
      if (control.tx.begun) await control.release(control.tx);
    }

    if (this.#options.chained) requireChainable(job, replica.catalog);

    const tx = gate.runsAlone(job) ? null : control.current();
    const first = takesSnapshot(plan) && (!tx || tx.snapshot === null);
    const finding = tx && this.#options.batches.programOf(job, tx);
    const program = finding && (await finding);
    let ending: Frame | null;
    let failed = true;
    try {
      if (program && plan.kind === 'query') ending = await this.#runBatches(job, plan, program, tx);
      else ending = await (tx ? this.#runInside(job, tx) : this.#runAlone(job));
      failed = false;
    } finally {
      if (tx) changeover.ran(tx, job, failed);
    }
    invariant(
      (this.#options.backend.connection.status === 'I') === (tx === null),
      'only the agent begins and ends transactions',
    );
    if (first || tx?.perStatement) this.#options.outbox.saw(replica.sequencer.visible);
    if (plan.kind === 'unparsed')
      throw new SqlError('42601', 'syntax error', {
        detail: "PostgreSQL 18's grammar, which onecopy uses, rejects this text.",
      });
    if (ending && plan.kind !== 'query') await commands.done(plan, job.statement.sql, tx);
    return ending;
  }

  async #runAlone(job: Job): Promise<Frame | null> {
    const { backend, outbox, commands, forwarder, explainer } = this.#options;
    const { connection, caller } = backend;
    const forwarding = forwardingOf(job, null, null);
    const relay = new Relay(outbox, null);
    commands.prepare(job.statement.plan, job.unit, relay, null);
    const asItCame = forwarding.sql === job.prepared?.sql && job.statement.plan.kind !== 'deallocate';
    const query = asItCame ? job.unit.simple?.query : null;
    try {
      if (query) {
        caller.unnamedUses += 1;
        await backend.relay(() => connection.query(query, relay.sink));
      } else {
        forwarder.forward(forwarding, relay);
        await backend.relay(() => connection.sync());
      }
    } catch (error) {
      if (job.statement.plan.kind === 'maintenance') void this.#options.replica.leftovers.drop();
      throw explainer.explain(
        error,
        this.#options.control.tx,
        job.statement,
        query ? 0 : shiftOf(job, forwarding),
      );
    }
    if (relay.ending && job.statement.plan.kind === 'query') this.#options.replica.totals.readOnly += 1;
    return relay.ending;
  }

  async #runBatches(job: Job, plan: QueryPlan, program: Program, tx: Transaction): Promise<Frame | null> {
    const relay = new Relay(this.#options.outbox, null);
    await this.#options.batches.run(program, job, tx, relay, (batch) => this.#expect(batch, plan, job));
    this.#notePortal(job, true, relay.completed);
    return relay.ending;
  }

  async #runInside(job: Job, tx: Transaction): Promise<Frame | null> {
    const { control, observer, backend, outbox, replica, state, commands, forwarder, validator } =
      this.#options;
    const { unit, statement } = job;
    const plan = statement.plan.kind === 'query' ? statement.plan : null;
    const executes = unit.execute !== null || unit.simple !== null;
    const rewrite = rewriteFor(job, tx);
    const effects = effectsOf(job, tx);
    const { catalog } = replica;
    const { footprint } = tx;
    const changesBefore = footprint.changes.list.length;
    const overLimit = (): void => backend.interrupt(writesetTooLarge(replica.maxWriteset));
    const relay = new Relay(outbox, rewrite && { rewrite, footprint, overLimit });

    control.enter(tx, takesSnapshot(statement.plan));
    // A portal or a cursor goes on with an older snapshot.
    const begunAt = plan && (unit.bind || unit.simple) ? replica.sequencer.applied : (tx.snapshot ?? 0);
    const tables = plan && !plan.opaque ? plan.tables : null;
    const reads = executes && (plan !== null || statement.plan.kind === 'cursor');
    const checkRefreshes = (readsOf?: () => readonly Read[]): void => {
      if (reads && !plan?.plain) observer.checkRefreshes(tx, begunAt, tables, readsOf);
    };
    // After ROLLBACK TO, the reads that come to light are those of the statement that failed.
    if (tx.perStatement && (reads || effects.opaque)) footprint.readAt(begunAt);
    if (plan) footprint.begin(plan);
    const codeMay = executes && (unit.bind || unit.simple) ? state.codeMay : undefined;
    if (executes || effects.opaque) observer.before(tx, effects, rewrite !== null, codeMay);
    if (executes && plan) this.#expect(tx, plan, job);
    if (unit.execute && !unit.bind && tx.traces.armed) observer.vetPortal(unit.execute.portal);
    const mayLock = executes && plan !== null && tx.snapshot !== null && this.#options.advisory.expect(plan);
    commands.prepare(statement.plan, unit, relay, tx);
    const forwarding = forwardingOf(job, rewrite, tx);
    // Only the Execute that starts a scan counts it, and some scans start when their portal is bound.
    const startsScan = unit.bind !== null || unit.simple !== null;
    const asQuery = unit.simple !== null && plan?.rules === true;
    const { adoption } = this.#options.indexing;
    if (adoption) adoption((sql) => forwarder.forward({ ...forwarding, sql: unmarked(sql) }, relay));
    else if (!asQuery) forwarder.forward(forwarding, relay);
    if (reads && tx.perStatement && tx.serializable) validator.watch(tx, tables);
    try {
      if (asQuery) await forwarder.asQuery(forwarding, relay);
      if (executes && plan?.copiesIn) await this.#options.copyIn.run(relay, footprint.changes.bytesLeft);
      if (executes || effects.opaque) observer.after(tx, effects, () => startsScan && relay.hadRows);
      if (effects.opaque && !observer.follows) state.queueCheck();
      if (executes && statement.plan.kind === 'rollback-to') observer.recover(tx);
      await backend.relay(() => backend.connection.sync());
      const reviewing = observer.review(tx, this.#ranUnseen);
      if (reviewing) await reviewing;
    } catch (error) {
      const tells = error instanceof BackendError && !/^(40|5[357])/.test(error.code);
      await validator.finish()?.catch((loss: unknown) => {
        if (tells) throw loss;
      });
      if (plan) observer.failed(tx, plan, executionOf(job, null), error, relay.rows > 0);
      if (error instanceof BackendError && error.code.startsWith('23')) {
        checkRefreshes();
        const passed = rewrite && this.#options.admission.passedInVain();
        if (passed) throw lostTo(rewrite.relation.name, passed);
      }
      throw this.#options.explainer.explain(error, tx, statement, shiftOf(job, forwarding));
    }

    if (plan && executes && !job.portal?.started) {
      const lazy = plan.declares !== null || !relay.completed;
      const locking = tx.perStatement ? { hadRows: relay.hadRows, lazy } : undefined;
      footprint.record(plan, executionOf(job, plan.bounded ? relay : null, locking));
    }
    const validating = validator.finish();
    if (validating) await validating;
    checkRefreshes(plan && tables ? () => soughtBy(plan, executionOf(job, null), relay.hadRows) : undefined);
    if (footprint.changes.overLimit) throw writesetTooLarge(replica.maxWriteset);
    this.#notePortal(job, executes, relay.completed);
    if (!plan) return relay.ending;
    if (catalog !== replica.catalog || replica.sequencer.schemaInFlux) await this.#recheckPlan(job, plan, tx);
    observer.checkAlterations(tx, rewrite !== null);
    if (rewrite && !tx.perStatement) this.#certifyEarly(tx, changesBefore);
    relay.noteDraws();
    if (executes) this.#options.homing.ran(tx, plan, statement.sql, relay.rows);
    if (mayLock) await this.#options.advisory.reconcile();
    return relay.ending;
  }

  #notePortal({ unit, prepared, portal, statement }: Job, started: boolean, finished: boolean): void {
    if (portal && started) Object.assign(portal, { started, finished });
    if (!unit.bind || !prepared) return;
    const { formats, values, resultFormats } = unit.bind.message;
    const bound = { prepared, statement, formats, values, resultFormats, started, finished };
    this.#options.statements.bind(unit.portal ?? '', bound);
  }

  /** Notes what a statement may do to its transaction and its session, before it runs and perhaps fails half way. */
  #expect({ traces }: Transaction, plan: QueryPlan, job: Job): void {
    const { replica, state, observer } = this.#options;
    const { codeMay } = state;
    traces.expect(plan, codeMay.notify);
    if (plan.configures) {
      const { values } = executionOf(job, null).parameters;
      const names = plan.configures.map((name) =>
        name.startsWith('$') ? String(values[Number(name.slice(1)) - 1]) : name,
      );
      state.touched(names, plan.opaque);
      if (names.length > 0) traces.touchSession();
    }
    if (plan.opaque && codeMay.configure && !observer.follows)
      state.touched(replica.catalog.customSettings, true);
    if (plan.declares?.hold) state.touched();
    if (plan.ddl?.unannounced) observer.announce(Buffer.from(job.statement.sql, state.reading.encoding));
  }

  /** The schema changed while the statement ran, so PostgreSQL may have read its text otherwise than we did. */
  async #recheckPlan(job: Job, plan: QueryPlan, tx: Transaction): Promise<void> {
    const { replica, admission, state } = this.#options;
    const version = replica.sequencer.visible;
    if (plan.opaque || !job.prepared || tx.snapshot === null) return;
    await admission.reach(version);
    await state.read();
    const now = job.prepared.analyse(state.reading).plan;
    const same =
      now.kind === 'query' &&
      !now.opaque &&
      now.deferred === plan.deferred &&
      typeof now.capture === typeof plan.capture &&
      now.tables.join() === plan.tables.join();
    if (!same) throw lostTo(plan.tables[0] ?? SCHEMA, version);
  }

  #certifyEarly(tx: Transaction, from: number): void {
    const { early } = this.#options.replica;
    const changes = tx.footprint.changes.list;
    for (let at = from; at < changes.length && early.follows(tx); at += 1) {
      const change = changes[at];
      if (!change || 'slice' in change || change.before === null) return;
      const table = change.relation.name;
      const winner = early.changed(tx, table, rowKey(change.relation, change.before), this.#lose);
      if (winner !== undefined) throw lostTo(table, winner);
    }
  }

  readonly #ranUnseen = (): void => {
    const { state, replica } = this.#options;
    state.touched(replica.catalog.customSettings, true);
    state.queueCheck();
  };

  readonly #lose = (table: string, winner: number): void => this.#options.lose(lostTo(table, winner));
}
