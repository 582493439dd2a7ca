import { LRUCache } from 'lru-cache';
import { type DatabaseId, scoped } from '../../shared/databases.js';
import type { LaneClaim } from '../../shared/links/certifier-link.js';
import { EVERYTHING, type TableName } from '../../shared/writeset.js';
import type { LaneStatus } from '../admin.js';

/** Agents release what an idle client holds, so leases only cover an agent that hangs. */
export const LANE_LEASE_MS = 10_000;
export const FENCE_LEASE_MS = 600_000;
/** A waiter gives up when none of its queues has moved for this long, which outlasts a lane's lease. */
export const MAX_STALL_MS = 15_000;
/** And after this long even if they move. */
export const MAX_LANE_WAIT_MS = 120_000;
/** Free lanes that are kept for reuse and for the status. */
const MAX_IDLE_LANES = 256;
const MAX_LISTED_LANES = 100;

interface Lane {
  readonly name: string;
  readonly fence: boolean;
  holder: Holder | null;
  readonly queue: Waiter[];
  movedAtMs: number;
  grants: number;
}

interface Holder {
  readonly name: string;
  readonly owner: object;
  readonly held: Lane[];
  waiter: Waiter | null;
  renewedAtMs: number;
  /** The replica whose writers pass its fences. */
  spares?: string;
}

interface Waiter {
  readonly holder: Holder;
  readonly wanted: readonly Lane[];
  readonly sinceMs: number;
  readonly done: () => void;
}

export interface LaneEvents {
  nowMs(): number;
  /** Called before the fence passes to its next holder, so that those who waited for it go first. */
  fenceLifted(): void;
  /** The same for a lane, so that the next holder's snapshot includes those who ran without the grant. */
  laneFreed(): void;
}

/**
 * Leased queues. A claim gets all that it wants at once, when it is first in each queue. Every queue
 * has the same order, so new holders cannot deadlock; one that adds to its holdings is checked.
 */
export class Lanes {
  readonly #events: LaneEvents;
  readonly #lanes = new Map<string, Lane>();
  readonly #fences = new Map<TableName, Lane>();
  readonly #idle = new LRUCache<string, Lane>({ max: MAX_IDLE_LANES });
  readonly #holders = new Map<string, Holder>();

  constructor(events: LaneEvents) {
    this.#events = events;
  }

  get anyFence(): boolean {
    return this.#fences.size > 0;
  }

  holdsFence(holder: string): boolean {
    return this.#holders.get(holder)?.held.some(({ fence }) => fence) ?? false;
  }

  heldByAnother(lanes: readonly string[], holder: string | undefined): boolean {
    return lanes.some((lane) => (this.#lanes.get(lane)?.holder?.name ?? holder) !== holder);
  }

  /** Whether a writer of these tables on this replica must wait. */
  fenced(tables: Iterable<TableName>, replica?: string, database?: DatabaseId): boolean {
    return [scoped(database, EVERYTHING), ...tables].some((table) => {
      const holder = this.#fences.get(table)?.holder;
      return holder && (replica === undefined || holder.spares !== replica);
    });
  }

  /** Calls `done` once: when the claim is granted, or when it is given up. */
  acquire(claim: LaneClaim, owner: object, done: () => void): void {
    const nowMs = this.#events.nowMs();
    const earlier = this.#holders.get(claim.holder)?.waiter;
    if (earlier) this.#giveUp(earlier);
    const holder = this.#holders.get(claim.holder) ?? this.#addHolder(claim.holder, owner);
    holder.renewedAtMs = nowMs;
    const named = new Set<Lane>();
    for (const name of claim.lanes) named.add(this.#lane(name, false));
    holder.spares = claim.spares;
    if (claim.spares !== undefined && this.holdsFence(holder.name)) this.#events.fenceLifted();
    for (const table of claim.fences)
      if (claim.spares === undefined || !this.#fences.has(table)) named.add(this.#lane(table, true));
    const wanted = [...named].filter((lane) => lane.holder !== holder);
    const waiter: Waiter = { holder, wanted, sinceMs: nowMs, done };
    holder.waiter = waiter;
    // Those in the queue may be waiting for what this holder already has.
    const adds = holder.held.length > 0;
    for (const { queue } of wanted) {
      if (adds) queue.unshift(waiter);
      else queue.push(waiter);
    }
    if (!this.#tryGrant(waiter) && adds && waitsForItself(holder)) this.#giveUp(waiter);
  }

  release(name: string): void {
    const holder = this.#holders.get(name);
    if (!holder) return;
    this.#holders.delete(name);
    if (holder.waiter) this.#giveUp(holder.waiter);
    this.#free(holder.held.splice(0));
  }

  releaseAllOf(owner: object): void {
    const holders = [...this.#holders.values()].filter((holder) => holder.owner === owner);
    // Its waiters go first, or they would be granted what its holders release.
    for (const { waiter } of holders.toReversed()) if (waiter) this.#giveUp(waiter);
    for (const { name } of holders) this.release(name);
  }

  /** Ends the leases and the waits that have run out. */
  expire(): void {
    const nowMs = this.#events.nowMs();
    for (const holder of [...this.#holders.values()]) {
      const { waiter } = holder;
      if (waiter) {
        const movedAtMs = waiter.wanted.reduce((ms, lane) => Math.max(ms, lane.movedAtMs), waiter.sinceMs);
        const overdue = nowMs - movedAtMs >= MAX_STALL_MS || nowMs - waiter.sinceMs >= MAX_LANE_WAIT_MS;
        if (overdue) this.#giveUp(waiter);
      }
      const leaseMs = holder.held.some(({ fence }) => fence) ? FENCE_LEASE_MS : LANE_LEASE_MS;
      if (!holder.waiter && nowMs - holder.renewedAtMs >= leaseMs) this.release(holder.name);
    }
  }

  /** The busiest lanes, and every fence under the name of its table. */
  status(): LaneStatus[] {
    return [...this.#fences.values(), ...this.#lanes.values(), ...this.#idle.values()]
      .map(({ name, fence, holder, queue, grants }) => {
        return {
          name: fence ? `fence on ${name}` : name,
          held: holder !== null,
          waiting: queue.length,
          grants,
        };
      })
      .sort((a, b) => b.waiting - a.waiting || Number(b.held) - Number(a.held) || b.grants - a.grants)
      .slice(0, MAX_LISTED_LANES);
  }

  #addHolder(name: string, owner: object): Holder {
    const holder: Holder = { name, owner, held: [], waiter: null, renewedAtMs: 0 };
    this.#holders.set(name, holder);
    return holder;
  }

  #lane(name: string, fence: boolean): Lane {
    const active = fence ? this.#fences : this.#lanes;
    let lane = active.get(name);
    if (lane) return lane;
    lane = fence ? undefined : this.#idle.get(name);
    if (lane) this.#idle.delete(name);
    lane ??= { name, fence, holder: null, queue: [], movedAtMs: 0, grants: 0 };
    active.set(name, lane);
    return lane;
  }

  #tryGrant(waiter: Waiter): boolean {
    const { holder, wanted } = waiter;
    const adds = holder.held.length > 0;
    if (!wanted.every((lane) => lane.holder === null && (adds || lane.queue[0] === waiter))) return false;
    const nowMs = this.#events.nowMs();
    for (const lane of wanted) {
      lane.queue.splice(lane.queue.indexOf(waiter), 1);
      lane.holder = holder;
      lane.movedAtMs = nowMs;
      lane.grants += 1;
      holder.held.push(lane);
    }
    holder.waiter = null;
    holder.renewedAtMs = nowMs;
    waiter.done();
    return true;
  }

  #giveUp(waiter: Waiter): void {
    if (waiter.holder.waiter !== waiter) return;
    waiter.holder.waiter = null;
    for (const { queue } of waiter.wanted) queue.splice(queue.indexOf(waiter), 1);
    waiter.done();
    for (const lane of waiter.wanted) this.#handOn(lane);
  }

  #free(lanes: readonly Lane[]): void {
    for (const lane of lanes) lane.holder = null;
    if (lanes.some(({ fence }) => fence)) this.#events.fenceLifted();
    else this.#events.laneFreed();
    for (const lane of lanes) this.#handOn(lane);
  }

  #handOn(lane: Lane): void {
    if (lane.holder) return;
    for (const waiter of lane.queue) {
      // Behind those that add to their holdings, only the first can have its turn.
      if (this.#tryGrant(waiter) || waiter.holder.held.length === 0) return;
    }
    if (lane.queue.length > 0) return;
    (lane.fence ? this.#fences : this.#lanes).delete(lane.name);
    if (!lane.fence) this.#idle.set(lane.name, lane);
  }
}

function waitsForItself(start: Holder): boolean {
  const reached = new Set([start]);
  for (const holder of reached) {
    for (const lane of holder.waiter?.wanted ?? []) {
      if (lane.holder === start) return true;
      if (lane.holder) reached.add(lane.holder);
    }
  }
  return false;
}
