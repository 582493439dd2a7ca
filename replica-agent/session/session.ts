import { SqlError } from '../../shared/errors.js';
import type {
  AgentSession,
  Login,
  SessionPeer,
  SessionReset,
  SessionState,
} from '../../shared/links/agent-link.js';
import type { OpenTransaction } from '../../shared/links/certifier-link.js';
import { Backend, decodeParameterStatus } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { TableName } from '../../shared/writeset.js';
import type { Blocker, Watch } from '../apply/watchdog.js';
import { call } from '../backend/caller.js';
import { BackendError, BackendLost, Connection } from '../backend/connection.js';
import type { LoggedIn } from '../backend/login.js';
import { AdvisoryLocks } from '../cluster/advisory-locks.js';
import { Lanes } from '../cluster/lanes.js';
import type { Replica } from '../replica.js';
import type { Drawer } from '../sequences/handover.js';
import { Admission } from '../transaction/admission.js';
import { TransactionControl } from '../transaction/control.js';
import { evictedBy } from '../transaction/loss.js';
import { Observer } from '../transaction/observer.js';
import { arrayLiteral } from '../writeset/fields.js';
import { ClientBackend } from './client-backend.js';
import { Inbox } from './inbox.js';
import { Outbox } from './outbox.js';
import type { SessionParts } from './parts.js';
import { Requests } from './requests.js';
import { takeOn } from './reset.js';
import { SequenceNeeds } from './sequence-needs.js';
import { OWN_SETTING_NAMES } from './settings.js';
import { StateKeeper } from './state-keeper.js';
import { Statements } from './statements.js';

/** SHOW fails for a custom setting that has never been set. */
const DEFINE_SETTINGS =
  call(`SELECT pg_catalog.set_config(name, '', false) FROM pg_catalog.unnest($1::pg_catalog.text[]) AS name
  WHERE pg_catalog.current_setting(name, true) IS NULL`);

const MAX_LOGIN_ATTEMPTS = 50;

const canceled = (): SqlError => new SqlError('57014', 'canceling statement due to user request');

interface PendingReset {
  readonly reset: SessionReset;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** One client's backend on this replica. A single loop does all its work, so nothing in it runs twice at once. */
export class Session implements AgentSession, Blocker, Drawer {
  readonly pid: number;
  readonly greeting: readonly Frame[];
  readonly #parts: SessionParts;
  readonly #requests: Requests;
  readonly #peer: SessionPeer;
  readonly #user: string;
  #resets: PendingReset[] = [];
  #running = false;
  #idleSinceMs = 0;
  #closed = false;
  #condemned = false;

  constructor(replica: Replica, login: Login, loggedIn: LoggedIn, peer: SessionPeer) {
    this.pid = loggedIn.pid;
    this.greeting = loggedIn.greeting;
    this.#peer = peer;
    this.#user = login.user;
    const outbox = new Outbox(peer);
    const connection = new Connection(loggedIn, {
      unprompted: (frame) => this.#unprompted(frame),
      caughtUp: () => (this.#running ? outbox.flushIfFull() : outbox.flush()),
      lost: (cause) => void this.#backendLost(cause),
    });
    const backend = new ClientBackend(replica, connection, outbox.push);
    // The parts refer to each other, so each gets this object before it is complete.
    const parts = { replica, backend, outbox, lose: (cause: Error) => this.#lose(cause) } as SessionParts;
    const needs = new SequenceNeeds(replica.sequences);
    Object.assign(parts, {
      needs,
      inbox: new Inbox(() => peer.drained()),
      statements: new Statements(outbox),
      observer: new Observer(replica, backend, needs),
    });
    this.#parts = Object.assign(parts, {
      state: new StateKeeper(parts, login.user),
      admission: new Admission(parts),
      lanes: new Lanes(parts),
      advisory: new AdvisoryLocks(parts),
      control: new TransactionControl(parts),
    });
    this.#requests = new Requests(parts);
  }

  /** Readies the backend. Rejects with the error to give the client. */
  async start(): Promise<void> {
    const { backend, state, outbox, replica } = this.#parts;
    outbox.muted = true;
    const ready = (): void => {
      backend.caller.queue(DEFINE_SETTINGS, [arrayLiteral(OWN_SETTING_NAMES)]);
      state.queueFirstRead();
    };
    // The client's statement_timeout holds until we have turned it off, and may be a millisecond.
    for (let attempt = 1; ; attempt += 1) {
      try {
        await backend.enter(ready);
        await state.settle();
        break;
      } catch (error) {
        const code = error instanceof SqlError || error instanceof BackendError ? error.code : null;
        if (code !== '57014' || attempt === MAX_LOGIN_ATTEMPTS) throw error;
      }
    }
    if (state.ruined) throw state.ruined;
    replica.requireMember(state.settings.replica);
    outbox.flush();
    outbox.muted = false;
  }

  get state(): SessionState {
    const { reported } = this.#parts.state;
    if (!reported) throw new Error('the session has not started');
    return reported;
  }

  get certifying(): boolean {
    return Boolean(this.#parts.control.tx?.commit);
  }

  get hasTemporaryObjects(): boolean {
    return this.#parts.state.session.tempNames.length > 0;
  }

  /** Its transaction, if that holds a snapshot. */
  open(nowMs: number): OpenTransaction | null {
    const { tx } = this.#parts.control;
    if (!tx?.begun || tx.snapshot === null) return null;
    return {
      pid: this.pid,
      user: this.#user,
      snapshot: tx.snapshot,
      ageMs: Math.round(nowMs - tx.startedMs),
    };
  }

  send(frames: readonly Frame[]): boolean {
    const accepted = this.#parts.inbox.push(frames);
    this.#wake();
    return accepted;
  }

  reset(reset: SessionReset): Promise<void> {
    if (this.#closed) return Promise.reject(new SqlError('57P03', 'the session has ended'));
    this.#parts.inbox.clear();
    this.#parts.outbox.muted = true;
    this.#interrupt(canceled());
    return new Promise((resolve, reject) => {
      this.#resets.push({ reset, resolve, reject });
      this.#wake();
    });
  }

  setPaused(paused: boolean): void {
    this.#parts.backend.setPaused(paused);
    if (!paused) this.#wake();
  }

  cancel(): void {
    if (this.#running && !this.certifying) this.#interrupt(canceled());
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#parts.outbox.muted = true;
    if (!this.certifying) this.#interrupt(canceled());
    // A commit in progress is seen through, since that is cheaper than applying it.
    if (!this.certifying || !this.#running) this.#dispose();
  }

  /** Ends the session from our side. Without an error, the client's connection may move. */
  end(fatal: SqlError | null): void {
    if (this.#closed) return;
    if (fatal) this.#parts.outbox.flush();
    this.close();
    this.#peer.closed(fatal);
  }

  evict(watch: Watch): void {
    const { tables, winner } = watch.describe();
    const used = this.#parts.control.tx?.footprint.depends;
    this.#lose(evictedBy(tables.find((table) => used?.has(table)) ?? tables[0] ?? null, winner));
  }

  expectsToDraw(sequence: TableName): boolean {
    return this.#parts.control.tx?.expectedDraws.has(sequence) ?? false;
  }

  rereadSequences(): () => boolean {
    const { control, backend } = this.#parts;
    const { tx } = control;
    if (tx) tx.staleSequences = true;
    return () => !tx?.staleSequences || backend.connection.idle;
  }

  giveWay(): void {
    this.#lose(evictedBy(null, null));
  }

  condemn(): void {
    this.#condemned = true;
  }

  /** Lets go of the lanes of a transaction whose client has gone quiet. */
  expireLanes(nowMs: number): void {
    if (!this.#running) this.#parts.lanes.expire(nowMs - this.#idleSinceMs);
  }

  /** The certifier may have forgotten our locks. If one has gone to another, the client must know. */
  async reclaimLocks(): Promise<void> {
    if (await this.#parts.advisory.reclaim()) return;
    this.end(
      new SqlError('57P01', 'terminating connection because its advisory locks were lost', {
        severity: 'FATAL',
      }),
    );
  }

  #lose(cause: Error): void {
    const { tx } = this.#parts.control;
    if (tx?.commit) {
      void tx.commit.abandon();
      return;
    }
    if (tx?.begun) tx.loss ??= cause;
    if (tx && !tx.begun) return;
    const { unit } = this.#requests.executor;
    if (!unit || !this.#parts.control.mayDescribe(unit)) this.#interrupt(cause);
    this.#wake();
  }

  #interrupt(cause: Error): void {
    this.#requests.executor.copyIn.fail(cause);
    if (!this.certifying) this.#parts.backend.interrupt(cause);
  }

  #wake(): void {
    if (this.#running || this.#closed) return;
    this.#running = true;
    void this.#loop();
  }

  async #loop(): Promise<void> {
    const { control, backend, inbox, state } = this.#parts;
    try {
      while (!this.#closed) {
        const { tx } = control;
        if (state.ruined && !tx) throw state.ruined;
        if (this.#resets.length > 0) await this.#performResets();
        else if (tx?.loss && tx.begun) await control.release(tx);
        else if (backend.paused || !inbox.peek() || !(await this.#requests.next())) break;
      }
    } catch (error) {
      this.#crash(error);
    }
    this.#running = false;
    this.#idleSinceMs = performance.now();
    if (this.#closed) this.#dispose();
    else if (this.#resets.length > 0 || (control.tx?.loss && control.tx.begun)) this.#wake();
    else if (!backend.paused) inbox.starved();
  }

  async #performResets(): Promise<void> {
    const { outbox } = this.#parts;
    const pending = this.#resets.shift();
    if (!pending) return;
    try {
      this.#requests.skipping = false;
      await takeOn(this.#parts, pending.reset);
      outbox.flush();
      outbox.muted = this.#resets.length > 0 || this.#closed;
      pending.resolve();
    } catch (error) {
      const expected = error instanceof SqlError || error instanceof BackendError;
      pending.reject(
        error instanceof SqlError ? error : new SqlError('57P03', `cannot restore the connection: ${error}`),
      );
      if (!expected) throw error;
    }
  }

  #unprompted(frame: Frame): void {
    const { outbox, state, replica } = this.#parts;
    if (frame[0] === Backend.ParameterStatus) state.reportedSetting(...decodeParameterStatus(frame));
    // Whoever is told of a commit must be able to read it.
    if (frame[0] === Backend.NotificationResponse) outbox.saw(replica.sequencer.visible);
    outbox.push(frame);
  }

  #crash(error: unknown): void {
    if (error instanceof BackendLost || this.#closed) return;
    if (!(error instanceof SqlError)) this.#parts.replica.logger.error({ err: error }, 'a session failed');
    const cause =
      error instanceof SqlError ? error : new SqlError('XX000', 'the session failed inside onecopy');
    this.end(
      new SqlError(cause.code, cause.message, { detail: cause.detail, hint: cause.hint, severity: 'FATAL' }),
    );
  }

  /** A shutdown of the server looks like pg_terminate_backend, but only the second was meant for this client. */
  async #backendLost({ fatal }: BackendLost): Promise<void> {
    if (this.#closed) return;
    const meant =
      fatal && !this.#condemned && (fatal.code !== '57P01' || (await this.#parts.replica.serverLives()));
    this.end(meant ? fatal : null);
  }

  #dispose(): void {
    const { replica, backend, control, lanes, advisory } = this.#parts;
    if (!replica.forget(this)) return;
    backend.connection.close();
    if (control.tx) replica.early.release(control.tx);
    lanes.release();
    advisory.releaseAll();
    void replica.notifications.listenFor(backend, []);
    for (const { reject } of this.#resets.splice(0)) reject(new SqlError('57P03', 'the session has ended'));
  }
}
