import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, SqlError } from '../../shared/errors.js';
import type { Context } from '../context.js';
import { canceled, noReplica, TOO_MANY_CONNECTIONS } from '../errors.js';
import type { Replica } from './replica.js';

/** A replica can come back without any change of the view, so a search that waits has to poll. */
const POLL_MS = 100;

/** Whether another replica might succeed where this error came from one. */
export function isReplicaFault(error: unknown): boolean {
  if (!(error instanceof SqlError)) return true;
  return /^(08|53|57P0)/.test(error.code);
}

export interface Wish {
  /** The replica that the connection is pinned to. */
  readonly pin?: string | null;
  /** Where the connection has a live session, which will do unless there is a reason to leave. */
  own?(): Replica | undefined;
  /** The home, if the connection belongs there. It may move during the search. */
  home?(): Replica | undefined;
}

/** Looks for a replica on behalf of one request. All its waits count against the same limits. */
export class Search {
  readonly #context: Context;
  /** Those that have failed since the last wait. */
  readonly #tried = new Set<Replica>();
  readonly #destination: string | null;
  #waitedMs = 0;
  #canceled = false;

  /** The `destination`, if it serves, comes before all but a pin. */
  constructor(context: Context, destination: string | null = null) {
    this.#context = context;
    this.#destination = destination;
  }

  get canceled(): boolean {
    return this.#canceled;
  }

  cancel(): void {
    this.#canceled = true;
  }

  /** Passes over a replica, and tells whether another is at hand. */
  avoid(replica: Replica): boolean {
    this.#tried.add(replica);
    return this.#context.router.choose(this.#tried) !== undefined;
  }

  /** Calls `attempt` on one replica after another. Rejects with 57P03 once it has waited long enough. */
  async run<Result>(wish: Wish, attempt: (replica: Replica) => Promise<Result>): Promise<Result> {
    let full: SqlError | undefined;
    for (;;) {
      const replica = this.#next(full ? { ...wish, home: undefined } : wish);
      if (!replica) {
        // As on one server, a client that finds no room is told so at once.
        if (full) throw full;
        await this.#wait();
        continue;
      }
      const startMs = performance.now();
      try {
        return await attempt(replica);
      } catch (error) {
        if (!isReplicaFault(error)) throw error;
        if (this.#canceled) throw canceled();
        this.#tried.add(replica);
        // An agent may itself wait a long time before it refuses.
        this.#waitedMs += performance.now() - startMs;
        if (error instanceof SqlError && error.code === TOO_MANY_CONNECTIONS) full = error;
        else this.#suspect(replica, error);
        // A pinned client waits for room, and then needs a session elsewhere to lift its pin.
        if (replica.name === wish.pin) full = undefined;
      }
    }
  }

  #next(wish: Wish): Replica | undefined {
    const { router, limits } = this.#context;
    const [{ pin }, own, home] = [wish, wish.own?.(), wish.home?.()];
    const usable = (replica: Replica) =>
      !this.#tried.has(replica) && (replica === own ? replica.keepsSessions : replica.serving);
    const pinned = pin ? router.named(pin) : undefined;
    if (pinned && usable(pinned)) return pinned;
    if (pinned && this.#waitedMs < limits.pinnedWaitMs) return undefined;
    const destination = this.#destination === null ? undefined : router.named(this.#destination);
    if (destination && usable(destination)) return destination;
    if (home && usable(home)) return home;
    if (home && this.#waitedMs < limits.homeWaitMs) return undefined;
    // The agent of any other replica refuses all but the settings, so the client can still lift its pin.
    return own && usable(own) ? own : router.choose(this.#tried);
  }

  async #wait(): Promise<void> {
    if (this.#waitedMs >= this.#context.limits.replicaWaitMs) throw noReplica();
    if (!this.#canceled) await sleep(POLL_MS);
    if (this.#canceled) throw canceled();
    this.#waitedMs += POLL_MS;
    this.#tried.clear();
  }

  #suspect(replica: Replica, error: unknown): void {
    const { router, logger } = this.#context;
    if (replica.suspectTicks === 0) {
      logger.warn({ replica: replica.name, cause: messageOf(error) }, 'a replica refused a session');
    }
    router.suspect(replica);
  }
}
