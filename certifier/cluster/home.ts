import type { ReplicaView } from '../../shared/links/certifier-link.js';

/** How long a home's open transactions get when it is drained. New ones wait meanwhile. */
const MAX_DRAIN_MS = 5000;
/** How long a new certifier waits for the home to rejoin. */
const REJOIN_MS = 2000;

/** The replica on which one database's transactions that count on locks run. A wrong choice costs only aborts. */
export class Home {
  #name: string | null;
  /** Until then it stays the home, though it does not serve. */
  #keptUntilMs: number | null;

  constructor(name: string | null, nowMs: number) {
    this.#name = name;
    this.#keptUntilMs = nowMs + REJOIN_MS;
  }

  get name(): string | null {
    return this.#name;
  }

  move(name: string): void {
    this.#name = name;
    this.#keptUntilMs = null;
  }

  mustMove(replicas: readonly ReplicaView[], nowMs: number): boolean {
    const state = replicas.find(({ name }) => name === this.#name)?.state;
    if (state === 'serving') {
      this.#keptUntilMs = null;
      return false;
    }
    if (state === 'draining') this.#keptUntilMs ??= nowMs + MAX_DRAIN_MS;
    const mayStay = state === 'draining' || state === 'offline' || state === 'catching-up';
    return !mayStay || nowMs >= (this.#keptUntilMs ?? 0);
  }
}
