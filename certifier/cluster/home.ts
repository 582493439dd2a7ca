import type { ReplicaView } from '../../shared/links/certifier-link.js';

/** How long a home's open transactions get when it is drained. New ones wait meanwhile. */
const MAX_DRAIN_MS = 5000;
/** How long a new certifier waits for the home to rejoin. */
const REJOIN_MS = 2000;

/** Chooses the replica on which transactions that count on locks run. A wrong choice costs only aborts. */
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

  review(replicas: readonly ReplicaView[], nowMs: number): void {
    const state = replicas.find(({ name }) => name === this.#name)?.state;
    if (state === 'serving') {
      this.#keptUntilMs = null;
      return;
    }
    if (state === 'draining') this.#keptUntilMs ??= nowMs + MAX_DRAIN_MS;
    const mayStay = state === 'draining' || state === 'offline' || state === 'catching-up';
    if (mayStay && nowMs < (this.#keptUntilMs ?? 0)) return;
    const serving = replicas.filter((replica) => replica.state === 'serving');
    const next = serving.find(({ slow }) => !slow) ?? serving[0];
    if (next) this.move(next.name);
  }
}
