/** After a change of leader, a member that has not come back by now loses its advisory locks. */
export const RECLAIM_GRACE_MS = 5000;
/** An agent reclaims its locks two round trips after it has joined, and it may be far away. */
const RECLAIM_AFTER_JOIN_MS = 1000;

/** Says when a new leader may trust that it knows of every advisory lock that is still held. */
export class ReclaimGrace {
  readonly #absent: Set<string>;
  #endsAtMs: number;

  constructor(members: readonly string[], nowMs: number) {
    this.#absent = new Set(members);
    this.#endsAtMs = members.length === 0 ? nowMs : nowMs + RECLAIM_GRACE_MS;
  }

  joined(name: string, nowMs: number): void {
    if (!this.#absent.delete(name)) return;
    const reclaimedAtMs = nowMs + RECLAIM_AFTER_JOIN_MS;
    this.#endsAtMs = this.#absent.size === 0 ? reclaimedAtMs : Math.max(this.#endsAtMs, reclaimedAtMs);
  }

  isOver(nowMs: number): boolean {
    return nowMs >= this.#endsAtMs;
  }
}
