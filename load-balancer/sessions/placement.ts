import { SqlError } from '../../shared/errors.js';
import type { Login, SessionPeer, SessionReset } from '../../shared/links/agent-link.js';
import type { Context } from '../context.js';
import { boundStateLost, canceled } from '../errors.js';
import type { Replica } from '../routing/replica.js';
import type { Search, Wish } from '../routing/search.js';
import { Backend, sessionGone } from './backend.js';

/** A spare saves a login on the next move, but takes one of its server's connection slots. */
const SPARE_IDLE_MS = 5000;
/** A connection that could not move, as after a change of its password, must not try in every transaction. */
const SETTLE_MS = 10_000;

interface Spare {
  readonly backend: Backend;
  /** It is the home's and has drawn from sequences, so it is kept for the sake of `currval`. */
  readonly drew: boolean;
  stale: boolean;
}

/** The sessions of one connection: the one in use, and a spare on each replica that it has lately left. */
export class Placement {
  readonly #context: Context;
  readonly #login: Login;
  readonly #peer: SessionPeer;
  readonly #spares = new Map<Replica, Spare>();
  #origin: Replica | undefined;
  #sweeper: NodeJS.Timeout | undefined;
  #current: Backend | null = null;
  #busy = false;
  #settledUntilMs = 0;
  #closed = false;

  constructor(context: Context, login: Login, peer: SessionPeer) {
    this.#context = context;
    this.#login = login;
    this.#peer = peer;
  }

  get database(): string {
    return this.#login.database;
  }

  get current(): Backend | null {
    return this.#current;
  }

  /** The replica that the connection left to go home, while it is there. */
  get origin(): Replica | undefined {
    return this.#origin;
  }

  /** Whether the connection should move only if it must. */
  get settled(): boolean {
    return performance.now() < this.#settledUntilMs;
  }

  settle(): void {
    this.#settledUntilMs = performance.now() + SETTLE_MS;
  }

  /** Says whether the connection is in a transaction, which is what least-busy routing counts. */
  setBusy(busy: boolean): void {
    if (this.#current && busy !== this.#busy) this.#current.replica.busy += busy ? 1 : -1;
    this.#busy = busy;
  }

  /** Opens the first session. */
  logIn(search: Search, wish: Wish): Promise<Backend> {
    return search.run(wish, (replica) => this.#enter(replica, null));
  }

  /** Puts a session in the given state on whichever replica will have it. */
  async find(search: Search, reset: SessionReset): Promise<void> {
    if (reset.state.mobility === 'bound') {
      if (await this.restore(reset)) return;
      throw boundStateLost();
    }
    const wish = {
      pin: reset.state.settings.replica,
      own: () => this.#current?.replica,
      home: () =>
        this.settled && this.#current ? undefined : this.#context.router.homeFor(reset.state, this.database),
    };
    await search.run(wish, (replica) => this.#enter(replica, reset));
  }

  /** When this rejects, a session on another replica is still in use and untouched. */
  async moveTo(replica: Replica, reset: SessionReset): Promise<void> {
    await this.#enter(replica, reset);
  }

  /** Resets the session in use, if there is one, and tells whether there still is. */
  async restore(reset: SessionReset): Promise<boolean> {
    try {
      if (this.#current) await this.#enter(this.#current.replica, reset);
    } catch (error) {
      const code = error instanceof SqlError ? error.code : undefined;
      this.#context.logger.debug({ code }, 'a session could not be reset, and was closed');
    }
    return this.#current !== null;
  }

  /** Gives up the session in use. */
  drop(): void {
    const backend = this.#current;
    this.#use(null);
    backend?.close();
  }

  close(): void {
    this.#closed = true;
    this.drop();
    clearInterval(this.#sweeper);
    for (const { backend } of this.#spares.values()) backend.close();
    this.#spares.clear();
  }

  async #enter(replica: Replica, reset: SessionReset | null): Promise<Backend> {
    if (this.#closed) throw canceled();
    const drew = reset?.state.mobility === 'reluctant' && this.#current?.replica !== replica;
    // An older `currval` must not come back.
    for (const [other, spare] of drew ? this.#spares : []) if (spare.drew) this.#takeSpare(other)?.close();
    let backend = this.#current?.replica === replica ? this.#current : this.#takeSpare(replica);
    // Counted from now, or a burst of logins would all choose the same replica.
    replica.connections += 1;
    try {
      backend ??= await Backend.open(replica, this.#context.router.agentOf(replica), this.#login);
      if (reset && !this.#closed) await backend.reset(reset);
      if (this.#closed) throw canceled();
      if (!backend.alive) throw sessionGone();
    } catch (error) {
      if (backend === this.#current) this.drop();
      else backend?.close();
      throw error;
    } finally {
      replica.connections -= 1;
    }
    const left = this.#current;
    if (left === backend) return backend;
    this.#use(backend);
    const { router } = this.#context;
    this.#origin = reset?.state.place === 'home' ? left?.replica : undefined;
    // A spare that listens would collect notifications for nobody.
    const keeps =
      left?.replica.serving &&
      reset?.state.channels.length === 0 &&
      (!drew || left.replica === router.homeOf(this.database));
    if (keeps) this.#keepSpare(left, drew);
    else left?.close();
    return backend;
  }

  #use(backend: Backend | null): void {
    if (this.#current) this.#book(this.#current, -1, null);
    if (backend) this.#book(backend, 1, this.#peer);
    this.#current = backend;
  }

  #book(backend: Backend, change: 1 | -1, peer: SessionPeer | null): void {
    backend.peer = peer;
    backend.replica.connections += change;
    if (this.#busy) backend.replica.busy += change;
  }

  #takeSpare(replica: Replica): Backend | undefined {
    const spare = this.#spares.get(replica)?.backend;
    this.#spares.delete(replica);
    return spare?.alive ? spare : undefined;
  }

  #keepSpare(backend: Backend, drew: boolean): void {
    this.#spares.set(backend.replica, { backend, drew, stale: false });
    this.#sweeper ??= setInterval(() => this.#sweep(), SPARE_IDLE_MS / 2).unref();
  }

  #sweep(): void {
    for (const [replica, spare] of this.#spares) {
      if (spare.stale) this.#takeSpare(replica)?.close();
      spare.stale = !spare.drew || !replica.serving;
    }
    if (this.#spares.size > 0) return;
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}
