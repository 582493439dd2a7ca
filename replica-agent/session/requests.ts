import { SqlError } from '../../shared/errors.js';
import {
  Backend,
  BIND_COMPLETE,
  CLOSE_COMPLETE,
  EMPTY_QUERY_RESPONSE,
  encodeError,
  NO_DATA,
  PARSE_COMPLETE,
  READY_FOR_QUERY,
} from '../../shared/wire/backend.js';
import { type Frame, FrameWriter, HEADER_BYTES, protocolViolation } from '../../shared/wire/frames.js';
import { decodeQuery, decodeTarget, Frontend, PORTAL, STATEMENT } from '../../shared/wire/frontend.js';
import { unmarked } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError, IGNORE } from '../backend/connection.js';
import type { Lanes } from '../cluster/lanes.js';
import { Loss } from '../loss.js';
import type { Uses } from '../services.js';
import { Activity } from './activity.js';
import { type Admission, Unavailable } from './admission.js';
import type { BackendState } from './backend-state.js';
import { isControl, type TransactionControl } from './control.js';
import { runDatabaseCommand } from './database-statements.js';
import type { Executor } from './executor.js';
import { type Explainer, isDeadlock } from './explain.js';
import { FunctionCall } from './function-call.js';
import type { Inbox } from './inbox.js';
import type { Job } from './job.js';
import type { Outbox } from './outbox.js';
import type { StateReporter } from './state-reporter.js';
import { type Analysed, Prepared, type Statements } from './statements.js';
import { emptyUnit, requireUtf8, significant, takeUnit, type Unit } from './units.js';

export interface RequestsOptions {
  readonly replica: Uses<'catalog' | 'lostHere' | 'database' | 'databases'>;
  readonly backend: ClientBackend;
  readonly inbox: Inbox;
  readonly outbox: Outbox;
  readonly statements: Statements;
  readonly state: BackendState;
  readonly reporter: Pick<StateReporter, 'unsettled' | 'settle'>;
  readonly control: TransactionControl;
  readonly admission: Pick<Admission, 'raiseFloor'>;
  readonly lanes: Pick<Lanes, 'lost'>;
  readonly explainer: Explainer;
  readonly executor: Executor;
}

/** Answers a client's messages as PostgreSQL would, one Query, unit or other message at a time. */
export class Requests {
  readonly activity = new Activity();
  readonly #options: RequestsOptions;
  /** After an error in the extended protocol, everything is ignored until the next Sync. */
  skipping = false;
  /** Whether the present request has had a statement. */
  #underWay = false;

  constructor(options: RequestsOptions) {
    this.#options = options;
  }

  /** Takes up messages for as long as it `may`, and can without more input. Resolves with false for want of that. Throws only what ends the session. */
  async serve(may: () => boolean): Promise<boolean> {
    const { inbox, control, reporter, outbox, executor } = this.#options;
    for (let frame = inbox.peek(); frame && may(); frame = inbox.peek()) {
      const type = frame[0];
      if (this.skipping && type !== Frontend.Sync) {
        inbox.take();
        continue;
      }
      const endsRequest = type === Frontend.Sync || type === Frontend.Query || type === Frontend.FunctionCall;
      try {
        if (
          type === Frontend.Parse ||
          type === Frontend.Bind ||
          type === Frontend.Describe ||
          type === Frontend.Execute
        ) {
          const unit = takeUnit(inbox);
          if (!unit) return false;
          const ending = await this.#run(this.#jobOf(unit));
          if (ending) outbox.push(ending);
        } else {
          inbox.take();
          executor.unit = null;
          const waiting = this.#other(frame);
          if (waiting) await waiting;
        }
      } catch (error) {
        await this.#fail(error);
        this.skipping = !endsRequest;
        if (!endsRequest) outbox.flush();
      }
      if (!endsRequest) continue;
      this.#underWay = false;
      if (!control.tx && reporter.unsettled) await reporter.settle().catch(ignoreTimeout);
      this.activity.end();
      outbox.push(READY_FOR_QUERY[control.status]);
      outbox.flush();
    }
    return true;
  }

  #other(frame: Frame): Promise<void> | undefined {
    const { control, outbox } = this.#options;
    switch (frame[0]) {
      case Frontend.Query:
        return this.#query(frame);
      case Frontend.Sync:
        this.skipping = false;
        return control.tx?.explicit === false ? control.commit([]) : undefined;
      case Frontend.Flush:
        return void outbox.flush();
      case Frontend.Close:
        return this.#close(frame);
      case Frontend.CopyData:
      case Frontend.CopyDone:
      case Frontend.CopyFail:
        return undefined;
      case Frontend.FunctionCall:
        return this.#call(frame);
      default:
        throw protocolViolation(`invalid frontend message type ${frame[0]}`);
    }
  }

  async #query(frame: Frame): Promise<void> {
    const { state, control, outbox, statements } = this.#options;
    const { reading } = state;
    const sql = decodeQuery(frame, reading.encoding);
    if (reading.encoding === 'utf8') requireUtf8(sql, frame, HEADER_BYTES);
    this.activity.begin(sql);
    statements.remove('');
    statements.portals.delete('');
    const all = reading.analyze(sql)?.map((statement) => Prepared.ofQuery(statement, reading));
    const query = all?.length === 1 && unmarked(sql) === sql ? frame : null;
    const list = all?.length ? all : [new Prepared('', sql, [], null)];
    let ending: Frame | null = null;
    for (const prepared of list) {
      if (ending) outbox.push(ending);
      ending = null;
      // Text that we cannot parse is only parsed, so that PostgreSQL words the error.
      const unit = emptyUnit();
      unit.statement = '';
      unit.last = prepared === list.at(-1);
      unit.simple = all ? { query } : null;
      ending = await this.#run({ unit, prepared, portal: null, statement: prepared.analyse(state.reading) });
    }
    // As in PostgreSQL, the last statement is complete only once it has committed.
    if (control.tx?.explicit === false) await control.commit(ending ? [ending] : []);
    if (ending) outbox.push(ending);
  }

  async #call(frame: Frame): Promise<void> {
    const { replica, state, control, outbox } = this.#options;
    const call = new FunctionCall(frame, replica.catalog.builtins);
    const { unit, prepared } = call;
    outbox.intercept = call.intercept;
    try {
      await this.#run({ unit, prepared, portal: null, statement: prepared.analyse(state.reading) });
    } finally {
      outbox.intercept = null;
    }
    const response = call.response();
    if (control.tx?.explicit === false) await control.commit([response]);
    outbox.push(response);
  }

  #jobOf(unit: Unit): Job {
    const { statements, state } = this.#options;
    if (unit.statement === null) {
      const portal = statements.portals.get(unit.portal ?? '') ?? null;
      this.activity.begin(portal?.prepared.sql ?? this.activity.query);
      return { unit, prepared: null, portal, statement: portal?.statement ?? cursorNamed(unit.portal ?? '') };
    }
    if (unit.parse && unit.statement === '') statements.remove('');
    const prepared = unit.parse
      ? Prepared.ofParse(unit.parse, state.reading.encoding)
      : this.#prepared(unit.statement);
    this.activity.begin(prepared.sql);
    const statement = prepared.analyse(state.reading);
    this.#options.control.requireUsable(statement.plan.kind, unit);
    if (unit.parse) statements.requireFree(prepared.name);
    if (statement.plan.kind !== 'unparsed') return { unit, prepared, portal: null, statement };
    return { unit: { ...emptyUnit(), statement: '' }, prepared, portal: null, statement };
  }

  #prepared(name: string): Prepared {
    const { statements, state } = this.#options;
    const prepared = statements.get(name) ?? state.preparedWithSql(name);
    if (prepared) return prepared;
    const what = name === '' ? 'unnamed prepared statement' : `prepared statement "${name}"`;
    throw new SqlError('26000', `${what} does not exist`);
  }

  #run(job: Job): Promise<Frame | null> {
    const { plan } = job.statement;
    const { control } = this.#options;
    job.unit.first = !this.#underWay;
    this.#underWay = true;
    control.requireUsable(plan.kind, job.unit);
    if (plan.kind === 'refused' && plan.endsBlock && control.tx && (job.unit.execute || job.unit.simple))
      control.tx.on({ kind: 'leave-block' });
    const own = isControl(plan) || plan.kind === 'empty' || plan.kind === 'database';
    return own ? this.#answer(job) : this.#options.executor.run(job);
  }

  /** Transaction control, and commands about whole databases, never reach the backend as the client sent them. */
  async #answer({ unit, prepared, statement }: Job): Promise<Frame | null> {
    const { outbox, statements, control } = this.#options;
    this.#options.executor.unit = null;
    if (unit.parse && prepared) {
      statements.add(prepared);
      outbox.push(PARSE_COMPLETE);
    }
    if (unit.describeStatement) {
      const writer = new FrameWriter(Backend.ParameterDescription);
      outbox.push(writer.list(prepared?.types ?? [], (type) => writer.int32(type)).end());
      outbox.push(NO_DATA);
    }
    if (unit.bind && prepared) {
      const { values, formats, resultFormats, portal } = unit.bind.message;
      if (values.length !== prepared.types.length) {
        const supplied = `bind message supplies ${values.length} parameters`;
        throw new SqlError(
          '08P01',
          `${supplied}, but prepared statement "${prepared.name}" requires ${prepared.types.length}`,
        );
      }
      // A portal lives until its transaction ends, so it needs one.
      if (!unit.execute) control.current();
      if (!unit.execute)
        statements.bind(portal, { prepared, statement, formats, values, resultFormats, started: false });
      else statements.portals.delete(portal);
      outbox.push(BIND_COMPLETE);
    }
    if (unit.describePortal) outbox.push(NO_DATA);
    if (!unit.execute && !unit.simple) return null;
    if (statement.plan.kind === 'database')
      return runDatabaseCommand(this.#options, statement.plan.command, unit);
    return isControl(statement.plan) ? control.run(statement.plan, unit.last) : EMPTY_QUERY_RESPONSE;
  }

  async #close(frame: Frame): Promise<void> {
    const { statements, outbox, backend, state } = this.#options;
    const target = decodeTarget(frame);
    const { kind } = target;
    const name = significant(target.name);
    if (kind !== STATEMENT && kind !== PORTAL)
      throw new SqlError('08P01', `invalid CLOSE message subtype ${kind}`);
    if (kind === STATEMENT) statements.remove(name);
    else statements.portals.delete(name);
    backend.connection.send(frame, IGNORE);
    backend.caller.distrust();
    await backend.sync();
    if (kind === STATEMENT ? state.preparedWithSql(name) : state.session.holdsCursors) state.touched();
    outbox.push(CLOSE_COMPLETE);
  }

  async #fail(cause: unknown): Promise<void> {
    const { control, outbox, lanes, admission } = this.#options;
    const error = this.#options.explainer.explain(cause, control.tx, null, 0);
    if (!(error instanceof BackendError || (error instanceof SqlError && error.severity === 'ERROR')))
      throw error;
    const { tx } = control;
    // A replay would wait for the survivor, whose client may be waiting for this one's answer.
    const lost = error instanceof Loss || (isDeadlock(error) && !(tx?.explicit && tx.perStatement));
    const loss = error instanceof Loss ? error : null;
    if (loss && tx) admission.raiseFloor(loss.winner);
    if (lost && tx && !tx.failed) {
      if (!tx.committing) this.#options.replica.lostHere(tx.snapshot, tx.footprint.shapes, loss);
      lanes.lost(tx, loss?.table ?? null);
    }
    const reportedBefore = tx?.failed === true;
    await control.statementFailed(loss);
    if (lost && !reportedBefore) outbox.event({ kind: 'lost' });
    if (error instanceof Unavailable) outbox.event({ kind: 'unavailable' });
    outbox.push(error instanceof BackendError ? error.frame : encodeError(error));
  }
}

/** The client's statement_timeout holds for our own statements too. The state stays unsettled until the next request. */
function ignoreTimeout(error: unknown): void {
  if (!((error instanceof BackendError || error instanceof SqlError) && error.code === '57014')) throw error;
}

/** A portal that no Bind made can only be a cursor. If it is not, the backend says so. */
function cursorNamed(cursor: string): Analysed {
  return { sql: '', offset: 0, literals: [], plan: { kind: 'cursor', cursor, closes: false } };
}
