import { CLIENT_PARAMETER, type ClientIdentity, decodeIdentity } from '../../shared/client-identity.js';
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
import { type Doing, type Listed, pidOf } from '../clients/local-clients.js';
import { evictedBy } from '../loss.js';
import type { ServerAddress } from '../options.js';
import type { Drawer } from '../sequences/handover.js';
import type { Services } from '../services.js';
import { arrayLiteral } from '../writeset/fields.js';
import { assemble } from './assemble.js';
import { BlockClock } from './block-clock.js';
import { Outbox } from './outbox.js';
import { takeOn } from './reset.js';
import { OWN_SETTING_NAMES } from './settings.js';

/** SHOW fails for a custom setting that has never been set. */
const DEFINE_SETTINGS =
  call(`SELECT pg_catalog.set_config(name, '', false) FROM pg_catalog.unnest($1::pg_catalog.text[]) AS name
  WHERE pg_catalog.current_setting(name, true) IS NULL`);

const MAX_LOGIN_ATTEMPTS = 50;

const canceled = (): SqlError => new SqlError('57014', 'canceling statement due to user request');

export interface SessionHost extends Services {
  readonly server: ServerAddress;
  /** False if it was forgotten before. */
  forget(session: Session): boolean;
  /** Whether PostgreSQL is still there, a moment after it ended a backend. */
  serverLives(): Promise<boolean>;
}

interface PendingReset {
  readonly reset: SessionReset;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** One client's backend on this replica. A single loop does all its work, so nothing in it runs twice at once. */
export class Session implements AgentSession, Blocker, Drawer, Listed {
  /** That of its backend. */
  readonly pid: number;
  readonly client: ClientIdentity | null;
  readonly user: string;
  readonly greeting: readonly Frame[];
  readonly #replica: SessionHost;
  readonly #outbox: Outbox;
  readonly #parts: ReturnType<typeof assemble>;
  readonly #clock: BlockClock;
  readonly #peer: SessionPeer;
  #resets: PendingReset[] = [];
  #running = false;
  #idleSinceMs = 0;
  #closed = false;
  #condemned = false;

  constructor(replica: SessionHost, login: Login, loggedIn: LoggedIn, peer: SessionPeer) {
    this.pid = loggedIn.pid;
    this.greeting = loggedIn.greeting;
    this.#peer = peer;
    this.client = decodeIdentity(login.parameters[CLIENT_PARAMETER]);
    this.user = login.user;
    this.#replica = replica;
    const outbox = new Outbox(peer);
    this.#outbox = outbox;
    const connection = new Connection(loggedIn, {
      unprompted: (frame) => this.#unprompted(frame),
      question: (notice) => this.#parts.questions.take(notice),
      caughtUp: () => (this.#running ? outbox.flushIfFull() : outbox.flush()),
      lost: (cause) => void this.#backendLost(cause),
    });
    const lose = (cause: Error): void => this.#lose(cause);
    this.#parts = assemble({
      replica,
      login: { user: login.user, isolation: login.isolation, homes: login.homes, whole: login.whole },
      peer,
      outbox,
      connection,
      lose,
    });
    const { state, control, requests } = this.#parts;
    this.#clock = new BlockClock({
      state,
      control,
      activity: requests.activity,
      end: (fatal) => this.end(fatal),
      wake: () => this.#wake(),
    });
  }

  /** Readies the backend. Rejects with the error to give the client. */
  async start(): Promise<void> {
    const { backend, state, reporter } = this.#parts;
    const outbox = this.#outbox;
    outbox.muted = true;
    const ready = (): void => {
      backend.caller.queue(DEFINE_SETTINGS, [arrayLiteral(OWN_SETTING_NAMES)]);
      state.queueFirstRead();
    };
    // The client's statement_timeout holds until we have turned it off, and may be a millisecond.
    for (let attempt = 1; ; attempt += 1) {
      try {
        await backend.enter(ready);
        await reporter.settle();
        break;
      } catch (error) {
        const code = error instanceof SqlError || error instanceof BackendError ? error.code : null;
        if (code !== '57014' || attempt === MAX_LOGIN_ATTEMPTS) throw error;
      }
    }
    if (state.ruined) throw state.ruined;
    this.#replica.requireMember(state.settings.replica);
    outbox.flush();
    outbox.muted = false;
  }

  get state(): SessionState {
    const { reported } = this.#parts.reporter;
    if (!reported) throw new Error('the session has not started');
    return reported;
  }

  get certifying(): boolean {
    return this.#parts.control.tx?.committing ?? false;
  }

  get queuing(): boolean {
    return this.#parts.lanes.queuing;
  }

  get hasTemporaryObjects(): boolean {
    return this.#parts.state.session.tempNames.length > 0;
  }

  get doing(): Doing {
    const { requests, control, lanes, advisory, questions } = this.#parts;
    const { tx, status } = control;
    return {
      ...requests.activity,
      status,
      transactionStartMs: tx && !tx.failed ? Date.now() - (performance.now() - tx.startedMs) : null,
      awaits: advisory.queuing ? 'advisory' : lanes.queuing ? 'transactionid' : null,
      asking: questions.pending,
    };
  }

  /** Its transaction, if that holds a snapshot. */
  open(nowMs: number): OpenTransaction | null {
    const { tx } = this.#parts.control;
    if (!tx?.begun || tx.snapshot === null) return null;
    return {
      pid: pidOf(this),
      user: this.user,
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
    this.#outbox.muted = true;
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
    else this.#parts.batches.interrupt(canceled());
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#outbox.muted = true;
    if (!this.certifying) this.#interrupt(canceled());
    // A commit in progress is seen through, since that is cheaper than applying it.
    if (!this.certifying || !this.#running) this.#dispose();
  }

  /** Ends the session from our side. Without an error, the client's connection may move. */
  end(fatal: SqlError | null): void {
    if (this.#closed) return;
    if (fatal) this.#outbox.flush();
    this.close();
    this.#peer.closed(fatal);
  }

  evict(watch: Watch): void {
    const { tables, winner } = watch.describe();
    const used = this.#parts.control.tx?.footprint.depends;
    this.#lose(evictedBy(tables.find((table) => used?.has(table)) ?? tables[0] ?? null, winner));
  }

  expectsToDraw(sequence: TableName): boolean {
    return this.#parts.control.tx?.traces.expectedDraws.has(sequence) ?? false;
  }

  rereadSequences(): () => boolean {
    const { control, backend } = this.#parts;
    const { tx } = control;
    tx?.traces.markSequences(true);
    return () => !tx?.traces.staleSequences || backend.connection.idle;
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
    const { control, executor } = this.#parts;
    const work = control.tx?.on({ kind: 'lost', loss: cause });
    if (work?.kind === 'abandon') work.commit.abandon();
    // A statement that runs outside any transaction is stopped too.
    if (work && work.kind !== 'interrupt') return;
    if (!executor.unit || !control.mayDescribe(executor.unit)) this.#interrupt(cause);
    this.#wake();
  }

  #interrupt(cause: Error): void {
    this.#parts.copyIn.fail(cause);
    this.#parts.batches.interrupt(cause);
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
        else if (tx?.doomed) await control.release(tx);
        else if (this.#clock.takePulse()) await backend.sync();
        else if (backend.paused || !inbox.peek() || !(await this.#parts.requests.serve(this.#undisturbed)))
          break;
      }
    } catch (error) {
      this.#crash(error);
    }
    this.#running = false;
    this.#idleSinceMs = performance.now();
    this.#clock.watch();
    if (this.#closed) this.#dispose();
    else if (this.#resets.length > 0 || control.tx?.doomed) this.#wake();
    else if (!backend.paused) inbox.starved();
  }

  /** Whether the loop would do nothing else before the client's next message. */
  readonly #undisturbed = (): boolean => {
    const { control, backend, state } = this.#parts;
    const { tx } = control;
    if (this.#closed || this.#resets.length > 0 || this.#clock.pulseDue || backend.paused) return false;
    return tx ? !tx.doomed : !state.ruined;
  };

  async #performResets(): Promise<void> {
    const outbox = this.#outbox;
    const pending = this.#resets.shift();
    if (!pending) return;
    try {
      this.#parts.requests.skipping = false;
      await takeOn({ ...this.#parts, outbox }, pending.reset);
      this.#parts.requests.activity.end();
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
    const [outbox, replica, { state }] = [this.#outbox, this.#replica, this.#parts];
    if (frame[0] === Backend.ParameterStatus) state.reportedSetting(...decodeParameterStatus(frame));
    // Whoever is told of a commit must be able to read it.
    if (frame[0] === Backend.NotificationResponse) outbox.saw(replica.sequencer.visible);
    outbox.push(frame[0] === Backend.NotificationResponse ? replica.clients.fromClient(frame) : frame);
  }

  #crash(error: unknown): void {
    if (error instanceof BackendLost || this.#closed) return;
    if (!(error instanceof SqlError)) this.#replica.logger.error({ err: error }, 'a session failed');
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
      fatal && !this.#condemned && (fatal.code !== '57P01' || (await this.#replica.serverLives()));
    this.end(meant ? fatal : null);
  }

  #dispose(): void {
    const replica = this.#replica;
    const { backend, control, lanes, advisory } = this.#parts;
    this.#clock.stop();
    this.#parts.questions.close();
    if (!replica.forget(this)) return;
    backend.connection.close();
    control.tx?.footprint.changes.upload?.close();
    if (control.tx) replica.early.release(control.tx);
    if (control.tx) replica.lockers.remove(control.tx);
    lanes.release();
    advisory.releaseAll();
    void replica.notifications.listenFor(backend, []);
    for (const { reject } of this.#resets.splice(0)) reject(new SqlError('57P03', 'the session has ended'));
  }
}
