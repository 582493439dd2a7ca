import { invariant, SqlError } from '../../shared/errors.js';
import type { Frame } from '../../shared/wire/frames.js';
import { SCHEMA } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import { writesetTooLarge } from '../transaction/footprint.js';
import { lostTo } from '../transaction/loss.js';
import type { Transaction } from '../transaction/transaction.js';
import { rowKey } from '../writeset/keys.js';
import { CopyIn } from './copy-in.js';
import { explain } from './explain.js';
import { forward, forwardAsQuery } from './forward.js';
import { effectsOf, executionOf, forwardingOf, type Job, rewriteFor, shiftOf } from './job.js';
import type { SessionParts } from './parts.js';
import { Relay } from './relay.js';
import { SessionCommands } from './session-commands.js';
import { expectEffects } from './side-effects.js';
import { mayRunAlone, takesSnapshot } from './traits.js';
import { onlyDescribes, type Unit } from './units.js';

/** Runs in the backend whatever the agent does not answer itself. */
export class Executor {
  readonly copyIn: CopyIn;
  /** The unit in progress. */
  unit: Unit | null = null;
  readonly #parts: SessionParts;
  readonly #commands: SessionCommands;

  constructor(parts: SessionParts) {
    this.#parts = parts;
    this.copyIn = new CopyIn(parts);
    this.#commands = new SessionCommands(parts);
  }

  /** Returns the reply that ends its Execute, which the caller sends. */
  async run(job: Job): Promise<Frame | null> {
    const { control, replica } = this.#parts;
    this.unit = job.unit;
    if (job.statement.plan.kind === 'query' || takesSnapshot(job.statement.plan)) {
      const { plan: first } = job.statement;
      // Before the lanes and the snapshot, since the log may have to change a sequence's owner.
      const drawing = this.#getSequences(job);
      if (drawing) await drawing;
      const waiting = this.#admit(job);
      if (waiting) await waiting;
      if (this.#parts.state.stale && takesSnapshot(job.statement.plan)) await this.#readState();
      if (job.prepared) job.statement = job.prepared.analyse(this.#parts.state.reading);
      if (drawing || waiting || job.statement.plan !== first) await this.#getSequences(job);
    } else if (job.unit.execute || job.unit.simple) {
      await this.#commands.check(job.statement.plan);
    }
    const { plan } = job.statement;
    if (plan.kind === 'refused') throw plan.error;
    if (control.tx?.loss) {
      if (!control.mayDescribe(job.unit)) throw control.tx.loss;
      if (control.tx.begun) await control.release(control.tx);
    }

    const tx = this.#runsAlone(job) ? null : control.current();
    const first = takesSnapshot(plan) && (!tx || tx.snapshot === null);
    const ending = await (tx ? this.#runInside(job, tx) : this.#runAlone(job));
    invariant(
      (this.#parts.backend.connection.status === 'I') === (tx === null),
      'only the agent begins and ends transactions',
    );
    if (first) this.#parts.outbox.saw(replica.sequencer.visible);
    if (plan.kind === 'unparsed')
      throw new SqlError('42601', 'syntax error', {
        detail: "PostgreSQL 18's grammar, which onecopy uses, rejects this text.",
      });
    if (ending && plan.kind !== 'query') await this.#commands.done(plan, job.statement.sql, tx);
    return ending;
  }

  #runsAlone({ unit, statement }: Job): boolean {
    const { control, replica } = this.#parts;
    // Describing a statement outside the transaction leaves the snapshot until after the lanes.
    if (onlyDescribes(unit)) return !control.tx?.begun;
    return !control.tx && mayRunAlone(statement.plan, unit, replica.membership.mode);
  }

  #getSequences(job: Job): Promise<void> | undefined {
    const { control, needs, state, backend } = this.#parts;
    const { plan, sql, literals } = job.statement;
    if (plan.kind !== 'query' || !(job.unit.execute || job.unit.simple) || this.#runsAlone(job))
      return undefined;
    const values = (): string[] => [...literals, ...executionOf(job, null).parameters.values.map(String)];
    const wanting = needs.before(control.current(), plan, {
      sql,
      searchPath: state.session.searchPath,
      values,
    });
    return wanting && backend.interruptible(wanting);
  }

  /** Lanes first and freshness second, so that the snapshot includes the lane's last holder. */
  #admit(job: Job): Promise<void> | undefined {
    const { control, admission, lanes, advisory, state } = this.#parts;
    const { unit, statement } = job;
    const plan = statement.plan.kind === 'query' ? statement.plan : null;
    if (this.#runsAlone(job)) return admission.admit(plan?.plain && !state.stale ? plan : null);
    const tx = control.current();
    const runs = (unit.execute || unit.simple) && !job.portal?.started;
    if (!plan || (tx.admitted && !(runs && (plan.ddl || plan.advisory || plan.queue)))) {
      return tx.snapshot === null ? admission.admit(null) : undefined;
    }
    const execution = executionOf(job, null);
    const queued = lanes.claim(tx, plan, execution);
    const locks = runs && plan.advisory;
    if (!queued && !locks) return tx.snapshot === null ? admission.admit(null) : undefined;
    return (async () => {
      await queued;
      if (locks) await advisory.acquire(tx, plan, job.prepared ?? job.portal?.prepared ?? null, execution);
      await (tx.snapshot === null ? admission.admit(null) : admission.reach(plan.ddl ? admission.floor : 0));
    })();
  }

  async #readState(): Promise<void> {
    const { control, state } = this.#parts;
    if (control.tx?.begun) control.enter(control.tx, true);
    await state.read();
  }

  async #runAlone(job: Job): Promise<Frame | null> {
    const { backend, outbox } = this.#parts;
    const { connection, caller } = backend;
    const forwarding = forwardingOf(job, null, null);
    const relay = new Relay(outbox, null);
    this.#commands.prepare(job.statement.plan, job.unit, relay, null);
    const asItCame = forwarding.sql === job.prepared?.sql && job.statement.plan.kind !== 'deallocate';
    const query = asItCame ? job.unit.simple?.query : null;
    try {
      if (query) {
        caller.unnamedUses += 1;
        await backend.relay(() => connection.query(query, relay.sink));
      } else {
        forward(this.#parts, forwarding, relay);
        await backend.relay(() => connection.sync());
      }
    } catch (error) {
      if (job.statement.plan.kind === 'maintenance') this.#parts.replica.leftovers.drop();
      throw explain(this.#parts, error, job.statement, query ? 0 : shiftOf(job, forwarding));
    }
    if (relay.ending && job.statement.plan.kind === 'query') {
      this.#parts.replica.totals.readOnly += 1;
      this.#parts.lanes.tally(null);
    }
    return relay.ending;
  }

  async #runInside(job: Job, tx: Transaction): Promise<Frame | null> {
    const { control, observer, backend, outbox, replica, state } = this.#parts;
    const { unit, statement } = job;
    const plan = statement.plan.kind === 'query' ? statement.plan : null;
    const executes = unit.execute !== null || unit.simple !== null;
    const rewrite = rewriteFor(job);
    const effects = effectsOf(job, tx);
    const { catalog } = replica;
    const { footprint } = tx;
    const changesBefore = footprint.changes.length;
    const overLimit = (): void => backend.interrupt(writesetTooLarge(replica.maxWritesetBytes));
    const relay = new Relay(outbox, rewrite && { rewrite, footprint, overLimit });

    control.enter(tx, takesSnapshot(statement.plan));
    if (plan) footprint.begin(plan);
    if (executes || effects.opaque) observer.before(tx, effects, rewrite !== null);
    if (executes && plan) expectEffects(this.#parts, tx, plan, job);
    if (unit.execute && !unit.bind && tx.armed) observer.vetPortal(unit.execute.portal);
    const mayLock = executes && plan !== null && tx.snapshot !== null && this.#parts.advisory.expect(plan);
    this.#commands.prepare(statement.plan, unit, relay, tx);
    const forwarding = forwardingOf(job, rewrite, tx);
    // Only the Execute that starts a scan counts it, and some scans start when their portal is bound.
    const startsScan = unit.bind !== null || unit.simple !== null;
    const asQuery = unit.simple !== null && plan?.rules === true;
    if (!asQuery) forward(this.#parts, forwarding, relay);
    try {
      if (asQuery) await forwardAsQuery(this.#parts, forwarding, relay);
      if (executes && plan?.copiesIn) await this.copyIn.run(relay, footprint.bytesLeft);
      if (executes || effects.opaque) observer.after(tx, effects, () => startsScan && relay.hadRows);
      if (effects.opaque) state.queueCheck();
      if (executes && statement.plan.kind === 'rollback-to') observer.recover(tx);
      await backend.relay(() => backend.connection.sync());
      const reviewing = observer.review(tx);
      if (reviewing) await reviewing;
    } catch (error) {
      // Its reads may have stopped anywhere, and an error is an observation too.
      if (plan) footprint.widen(plan.tables);
      throw explain(this.#parts, error, statement, shiftOf(job, forwarding));
    }

    if (footprint.overLimit) throw writesetTooLarge(replica.maxWritesetBytes);
    if (unit.bind && job.prepared) {
      const { formats, values, resultFormats } = unit.bind.message;
      const portal = { prepared: job.prepared, statement, formats, values, resultFormats, started: executes };
      this.#parts.statements.bind(unit.portal ?? '', portal);
    }
    if (!plan) return relay.ending;
    if (executes && !job.portal?.started)
      footprint.record(plan, executionOf(job, plan.bounded ? relay : null));
    if (executes && job.portal) job.portal.started = true;
    if (catalog !== replica.catalog || replica.sequencer.schemaInFlux) await this.#recheckPlan(job, plan, tx);
    observer.checkAlterations(tx, rewrite !== null);
    if (rewrite) this.#certifyEarly(tx, changesBefore);
    relay.noteDraws();
    if (mayLock) await this.#parts.advisory.reconcile();
    return relay.ending;
  }

  /** The schema changed while the statement ran, so PostgreSQL may have read its text otherwise than we did. */
  async #recheckPlan(job: Job, plan: QueryPlan, tx: Transaction): Promise<void> {
    const { replica, admission, state } = this.#parts;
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
    const { early } = this.#parts.replica;
    const { changes } = tx.footprint;
    for (let at = from; at < changes.length && early.follows(tx); at += 1) {
      const change = changes[at];
      if (!change || change.before === null) return;
      const table = change.relation.name;
      const winner = early.changed(tx, table, rowKey(change.relation, change.before), this.#lose);
      if (winner !== undefined) throw lostTo(table, winner);
    }
  }

  readonly #lose = (table: string, winner: number): void => this.#parts.lose(lostTo(table, winner));
}
