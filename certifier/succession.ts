import type { ClusterStatus } from './admin.js';

/** A home must be the busiest in this many looks in a row. */
const LOOKS = 3;
/** If the lead came back, its heir could not keep it. */
const AGAIN_AFTER_MS = 600_000;

/** Decides when a node should hand the lead to the node of the busiest home, whose commits then need no hop to the certifier. */
export class Succession {
  readonly #own: string;
  readonly #triedAtMs = new Map<string, number>();
  #updates = new Map<string, number>();
  #streak: { readonly name: string; readonly looks: number } | null = null;

  constructor(own: string) {
    this.#own = own;
  }

  /** To be called at even intervals while leading. Returns the node that should lead instead, if any. */
  look(
    { replicas, homes }: Pick<ClusterStatus, 'replicas' | 'homes'>,
    nodes: readonly string[],
    nowMs: number,
  ): string | null {
    const before = this.#updates;
    this.#updates = new Map(replicas.map(({ name, totals }) => [name, totals.updates]));
    const work = (name: string): number => {
      const now = this.#updates.get(name) ?? 0;
      return now - (before.get(name) ?? now);
    };
    const [busiest] = replicas
      .filter(({ name, state }) => state === 'serving' && Object.values(homes).includes(name))
      .map(({ name }) => name)
      .sort((a, b) => work(b) - work(a));
    // A handover pauses all commits, so it takes a clear gain.
    const better = busiest !== undefined && nodes.includes(busiest) && work(busiest) > 2 * work(this.#own);
    this.#streak = better
      ? { name: busiest, looks: this.#streak?.name === busiest ? this.#streak.looks + 1 : 1 }
      : null;
    if (!this.#streak || this.#streak.looks < LOOKS) return null;
    const { name } = this.#streak;
    if (nowMs - (this.#triedAtMs.get(name) ?? Number.NEGATIVE_INFINITY) < AGAIN_AFTER_MS) return null;
    this.#triedAtMs.set(name, nowMs);
    this.#streak = null;
    return name;
  }
}
