import type { Version } from '../../shared/writeset.js';
import type { Member } from './member.js';

/** How far behind the front replica one is given less traffic, slows all writers, and leaves service. */
export const SLOW_MS = 1000;
export const THROTTLE_MS = 3000;
export const LAGGING_MS = 10_000;
/** It returns well below `SLOW_MS`, so that it does not go in and out. */
const CAUGHT_UP_MS = 500;
/** The pause before each sync grows to this just before the replica leaves. */
const MAX_PAUSE_MS = 50;
/** A slow pace for applying rows. What a replica has been sent excuses the time that it takes at this pace. */
const APPLY_BYTES_PER_MS = 2000;
/** More than any excuse lasts. */
const HISTORY_MS = 600_000;

/**
 * Measures each replica against the front one, not against the log: a writeset that keeps all of them
 * busy puts none behind, and the front one, which is never behind, cannot leave service.
 */
export class LagLadder {
  /** When the front reached each version. */
  readonly #front: { readonly version: Version; readonly atMs: number }[] = [];

  /** Sets `behindMs`, `slow` and `lagging`, and returns the pause that writers should be given. */
  review(members: readonly Member[], nowMs: number): number {
    const ready = members.filter((member) => member.state === 'serving' || member.state === 'lagging');
    const serving = ready.filter(({ lagging }) => !lagging);
    const front = (serving.length > 0 ? serving : ready).toSorted((a, b) => b.applied - a.applied)[0];
    if (!front) return 0;
    this.#note(front.applied, nowMs);

    let worstMs = 0;
    for (const member of ready) {
      const behindMs = member.applied >= front.applied ? 0 : nowMs - this.#passedAtMs(member.applied);
      const unexcusedMs = behindMs - (member.connection?.stream?.unappliedBytes ?? 0) / APPLY_BYTES_PER_MS;
      member.behindMs = behindMs;
      member.slow = behindMs >= SLOW_MS;
      member.lagging = member.lagging ? behindMs > CAUGHT_UP_MS : unexcusedMs >= LAGGING_MS;
      if (!member.lagging) worstMs = Math.max(worstMs, unexcusedMs);
    }
    return Math.max(0, Math.ceil((MAX_PAUSE_MS * (worstMs - THROTTLE_MS)) / (LAGGING_MS - THROTTLE_MS)));
  }

  #note(version: Version, nowMs: number): void {
    if (version > (this.#front.at(-1)?.version ?? -1)) this.#front.push({ version, atMs: nowMs });
    while (nowMs - (this.#front[1]?.atMs ?? nowMs) > HISTORY_MS) this.#front.shift();
  }

  #passedAtMs(applied: Version): number {
    const reached = this.#front.findLastIndex(({ version }) => version <= applied);
    return this.#front[reached + 1]?.atMs ?? 0;
  }
}
