import { Backend, decodeDataRow } from '../../shared/wire/backend.js';
import { encodeBind, encodeExecute, encodeParse } from '../../shared/wire/frontend.js';
import type { AdvisoryCall, QueryPlan } from '../analysis/plan.js';
import { unmarked } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { IGNORE } from '../backend/connection.js';
import type { SequenceNeeds } from '../capture/sequence-needs.js';
import type { AdvisoryLocks } from '../cluster/advisory-locks.js';
import type { Lanes } from '../cluster/lanes.js';
import { keyOf } from '../cluster/lock-keys.js';
import type { ConcurrentIndex } from '../indexes/concurrent.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Admission } from './admission.js';
import type { BackendState } from './backend-state.js';
import type { Changeover } from './changeover.js';
import { type Foreseen, isForeseeable } from './concerns.js';
import type { TransactionControl } from './control.js';
import type { Forwarder } from './forward.js';
import type { Homing } from './homing.js';
import { executionOf, type Job } from './job.js';
import { mayRunAlone, takesSnapshot } from './traits.js';
import { onlyDescribes } from './units.js';

const DROP_ROLE = /\bdrop\s+(role|user|group)\b/i;

export interface GateOptions {
  readonly replica: Uses<'membership' | 'databases'>;
  readonly backend: ClientBackend;
  readonly state: BackendState;
  readonly forwarder: Pick<Forwarder, 'ensureParsed' | 'describe'>;
  readonly control: Pick<TransactionControl, 'tx' | 'current' | 'enter'>;
  readonly admission: Admission;
  readonly lanes: Pick<Lanes, 'claim' | 'hasAdmitted'>;
  readonly advisory: Pick<AdvisoryLocks, 'acquire'>;
  readonly needs: Pick<SequenceNeeds, 'before'>;
  readonly homing: Pick<Homing, 'consider' | 'follows'>;
  readonly changeover: Pick<Changeover, 'attempt'>;
  readonly indexing: Pick<ConcurrentIndex, 'concerns' | 'before'>;
}

/** Gets a statement all that it must have before it runs: its place, sequences, lanes, locks, a fresh replica and a current plan. */
export class Gate {
  readonly #options: GateOptions;

  constructor(options: GateOptions) {
    this.#options = options;
  }

  /** Whether it goes to the backend with no transaction of ours around it. */
  runsAlone({ unit, statement }: Job): boolean {
    const { control, replica } = this.#options;
    // Describing a statement outside the transaction leaves the snapshot until after the lanes.
    if (onlyDescribes(unit)) return !control.tx?.begun;
    return !control.tx && mayRunAlone(statement.plan, unit, replica.membership.mode);
  }

  /** Returns no promise when there is no need to wait. */
  pass(job: Job): Promise<void> | undefined {
    const placing = this.#place(job);
    return placing ? placing.then(() => this.#passBuilds(job)) : this.#passBuilds(job);
  }

  /** Before it holds any lane, or a snapshot that a concurrent build would wait for. */
  #passBuilds(job: Job): Promise<void> | undefined {
    const { indexing, control } = this.#options;
    const { unit } = job;
    const { plan, sql } = job.statement;
    if (plan.kind !== 'query' || !indexing.concerns(plan) || onlyDescribes(unit) || this.runsAlone(job))
      return this.#supply(job);
    const tx = control.current();
    const alone = !tx.explicit && unit.last && Boolean(unit.simple || (unit.bind && unit.execute));
    const waiting = indexing.before(sql, plan, tx, alone);
    return waiting ? waiting.then(() => this.#supply(job)) : this.#supply(job);
  }

  /** Sees to it that the statement runs on the right replica, and in the right kind of transaction. */
  #place(job: Job): Promise<void> | undefined {
    const { homing, changeover, control, state } = this.#options;
    const { unit, statement } = job;
    if (statement.plan.kind !== 'query' || !homing.follows || control.tx?.loss) return undefined;
    const { executes } = statement.plan;
    const executed = executes === null ? null : state.preparedWithSql(executes)?.analyse(state.reading).plan;
    const locks = executed?.kind === 'query' ? executed.locks : statement.plan.locks;
    const tx = this.runsAlone(job) ? control.tx : control.current();
    const changeOver = (): Promise<void> | undefined =>
      tx && locks !== 'no' && (unit.bind || unit.simple) ? changeover.attempt(tx, locks) : undefined;
    const leaving = homing.consider(job, statement.plan, tx);
    return leaving ? leaving.then(changeOver) : changeOver();
  }

  #supply(job: Job): Promise<void> | undefined {
    const { replica, backend } = this.#options;
    const { plan, sql } = job.statement;
    if (plan.kind !== 'query' || !plan.opaque || !DROP_ROLE.test(sql)) return this.#supplyHere(job);
    // PostgreSQL looks for the role's objects in all databases.
    return backend.interruptible(replica.databases.catchUp()).then(() => this.#supplyHere(job));
  }

  #supplyHere(job: Job): Promise<void> | undefined {
    // Sequences come before the lanes and the snapshot, since the log may have to change their owner.
    const drawing = this.#getSequences(job);
    const waiting = drawing ? drawing.then(() => this.#admit(job)) : this.#admit(job);
    if (waiting || this.#needsState(job)) return this.#afterWait(job, waiting);
    return this.#replan(job) ? this.#getSequences(job) : undefined;
  }

  async #afterWait(job: Job, waiting: Promise<void> | undefined): Promise<void> {
    const { control, state } = this.#options;
    await waiting;
    if (this.#needsState(job)) {
      if (control.tx?.begun) control.enter(control.tx, true);
      await state.read();
    }
    this.#replan(job);
    await this.#getSequences(job);
  }

  #needsState({ statement }: Job): boolean {
    return this.#options.state.stale && takesSnapshot(statement.plan);
  }

  /** Returns whether the plan has changed. */
  #replan(job: Job): boolean {
    const { plan } = job.statement;
    if (job.prepared) job.statement = job.prepared.analyse(this.#options.state.reading);
    return job.statement.plan !== plan;
  }

  #getSequences(job: Job): Promise<void> | undefined {
    const { control, needs, state, backend } = this.#options;
    const { plan, sql, literals } = job.statement;
    if (plan.kind !== 'query' || !(job.unit.execute || job.unit.simple) || this.runsAlone(job))
      return undefined;
    const values = (): string[] => [...literals, ...executionOf(job, null).parameters.values.map(String)];
    const tx = control.current();
    const wanting = needs.before(tx.traces, plan, {
      late: tx.snapshot !== null,
      perStatement: tx.perStatement,
      readOnly: tx.readOnly ?? state.readOnlyByDefault,
      sql,
      executes:
        plan.executes === null
          ? undefined
          : state.session.prepares.find(({ name }) => name === plan.executes)?.sql,
      searchPath: state.session.searchPath,
      values,
    });
    return wanting && backend.interruptible(wanting);
  }

  /** Lanes first and freshness second, so that the snapshot includes the lane's last holder. */
  #admit(job: Job): Promise<void> | undefined {
    const { control, admission, lanes, advisory } = this.#options;
    const { unit, statement } = job;
    const plan = statement.plan.kind === 'query' ? statement.plan : null;
    if (this.runsAlone(job)) return admission.admit(plan?.plain ? this.#foresee(job) : null);
    const tx = control.current();
    const runs = (unit.execute || unit.simple) && !job.portal?.started;
    if (!plan || (lanes.hasAdmitted(tx) && !(runs && (plan.ddl || plan.advisory || plan.queue)))) {
      return this.#catchUp(job, tx);
    }
    const queued = lanes.claim(tx, plan, executionOf(job, null), Boolean(runs) && unit.first && unit.last);
    const locks = runs && plan.advisory;
    if (!queued && !locks) return this.#catchUp(job, tx);
    return (async () => {
      await queued;
      if (locks) await advisory.acquire(locks, (lock) => this.#keyOf(lock, tx, plan, job), tx.perStatement);
      await this.#catchUp(job, tx);
    })();
  }

  #catchUp(job: Job, tx: Transaction): Promise<void> | undefined {
    const { admission } = this.#options;
    const plan = job.statement.plan.kind === 'query' ? job.statement.plan : null;
    const statement = tx.perStatement ? this.#foresee(job) : null;
    if (tx.snapshot === null || tx.readCommitted) return admission.admit(statement);
    if ((tx.perStatement || plan?.ddl) && admission.belowFloor) return admission.reach(admission.floor);
    if (!tx.perStatement) return undefined;
    return admission.admitNext(statement, plan?.opaque ? null : (plan?.tables ?? []));
  }

  /** Null unless it is run now, from its start, and we know all that it will read. */
  #foresee(job: Job): Foreseen | null {
    const { unit, statement } = job;
    const { plan } = statement;
    if (plan.kind !== 'query' || this.#options.state.stale || !isForeseeable(plan)) return null;
    const whole = unit.simple || (unit.bind && unit.execute) || (plan.plain && onlyDescribes(unit));
    return whole
      ? { plan, execution: () => executionOf(job, null), outdated: () => this.#options.state.stale }
      : null;
  }

  /** The key that a call will lock, or null if it locks none or we may not compute it twice. */
  async #keyOf(lock: AdvisoryCall, tx: Transaction, plan: QueryPlan, job: Job): Promise<string | null> {
    const { backend, control, admission, state, forwarder } = this.#options;
    const { connection, caller } = backend;
    const prepared = job.prepared ?? job.portal?.prepared;
    const execution = executionOf(job, null);
    const sources = lock.arguments(execution.statement);
    if (sources.every((source) => /^\s*-?\d{1,19}\s*$/.test(source)) && !state.stale) return keyOf(sources);
    if (plan.opaque || plan.sequences !== 'none' || !prepared) return null;
    // Outside the transaction if possible: its snapshot should come after the lock.
    if (tx.snapshot === null) await admission.admit(null);
    if (tx.begun) control.enter(tx, true);
    if (state.stale) await state.read();
    const { formats, values } = execution.parameters;
    if (values.length > 0 && !prepared.resolvedTypes) {
      forwarder.ensureParsed(prepared, unmarked(prepared.sql), IGNORE);
      forwarder.describe(prepared, IGNORE);
      await backend.sync();
    }
    let row: (Buffer | null)[] = [];
    const sql = `SELECT ${sources.map((source) => `(${source}\n)::pg_catalog.int8`).join(', ')}`;
    caller.unnamedUses += 1;
    connection.send(
      encodeParse({ name: '', sql, types: prepared.resolvedTypes ?? [] }, state.reading.encoding),
      IGNORE,
    );
    connection.send(encodeBind({ portal: '', statement: '', formats, values, resultFormats: [] }), IGNORE);
    connection.send(encodeExecute({ portal: '', maxRows: 0 }), (frame) => {
      if (frame[0] === Backend.DataRow) row = decodeDataRow(frame);
    });
    await backend.sync();
    return row.length === 0 || row.includes(null) ? null : keyOf(row.map(String));
  }
}
