import { SqlError } from '../../shared/errors.js';
import type { LockClaim } from '../../shared/links/certifier-link.js';

/** Held or wanted at once, in the whole cluster. One PostgreSQL server runs out at a tenth of this. */
const MAX_LOCK_CLAIMS = 100_000;

interface Claim {
  readonly owner: object;
  /** The replica's name with the holder's, since holders are unique only within a replica. */
  readonly holder: string;
  readonly shared: boolean;
  readonly lock: Lock;
}

interface Waiter extends Claim {
  readonly deadlineMs: number;
  readonly resolve: (granted: boolean) => void;
  readonly reject: (error: SqlError) => void;
}

interface Lock {
  readonly key: string;
  readonly granted: Claim[];
  readonly queue: Waiter[];
}

export interface LockOwner {
  readonly name: string;
}

/** PostgreSQL's advisory locks, across replicas. Until `open` is called it grants only reclaimed ones. */
export class AdvisoryLocks {
  readonly #nowMs: () => number;
  readonly #locks = new Map<string, Lock>();
  readonly #waiters = new Set<Waiter>();
  /** How many locks each holder has. */
  readonly #holdings = new Map<string, number>();
  #claims = 0;
  #open = false;

  constructor(nowMs: () => number) {
    this.#nowMs = nowMs;
  }

  /** Resolves with whether the lock is held. */
  acquire(claim: LockClaim, owner: LockOwner, waitMs: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      if (this.#claims >= MAX_LOCK_CLAIMS)
        throw new SqlError('54000', 'too many advisory locks in the cluster');
      const lock = this.#locks.get(claim.key) ?? { key: claim.key, granted: [], queue: [] };
      const holder = holderOf(claim, owner);
      const { shared } = claim;
      const own = lock.granted.filter((held) => held.holder === holder);
      if (own.some((held) => held.shared === shared)) return resolve(true);

      const waiter: Waiter = {
        owner,
        holder,
        shared,
        lock,
        deadlineMs: this.#nowMs() + waitMs,
        resolve,
        reject,
      };
      this.#locks.set(claim.key, lock);
      this.#waiters.add(waiter);
      this.#claims += 1;
      // The queue may be waiting for this holder, so it must not wait for the queue.
      if (own.length > 0 || claim.reclaim) lock.queue.unshift(waiter);
      else lock.queue.push(waiter);
      if (this.#open || claim.reclaim) this.#settle(waiter, waitMs <= 0 || claim.reclaim === true);
    });
  }

  release(claim: LockClaim, owner: LockOwner): void {
    const lock = this.#locks.get(claim.key);
    const holder = holderOf(claim, owner);
    if (lock) this.#remove(lock, (other) => other.holder === holder && other.shared === claim.shared);
  }

  releaseAllOf(owner: LockOwner): void {
    for (const lock of this.#locks.values()) this.#remove(lock, (other) => other.owner === owner);
  }

  open(): void {
    if (this.#open) return;
    this.#open = true;
    for (const waiter of [...this.#waiters]) {
      if (this.#waiters.has(waiter)) this.#settle(waiter, waiter.deadlineMs <= this.#nowMs());
    }
  }

  /** Nobody is refused before `open`: the lock may well be free. */
  expire(): void {
    if (!this.#open) return;
    const nowMs = this.#nowMs();
    for (const waiter of this.#waiters) if (waiter.deadlineMs <= nowMs) this.#withdraw(waiter);
  }

  #settle(waiter: Waiter, lastChance: boolean): void {
    if (isGrantable(waiter)) this.#grant(waiter);
    else if (lastChance) this.#withdraw(waiter);
    // Nobody waits for a newcomer that holds nothing.
    else if (this.#holdings.has(waiter.holder)) this.#breakDeadlocks(waiter);
  }

  #breakDeadlocks(waiter: Waiter): void {
    for (let cycle = this.#cycleThrough(waiter); cycle; cycle = this.#cycleThrough(waiter)) {
      // As in PostgreSQL, a cycle that only the order of a queue closes is mended by changing that order.
      const onlyQueued = cycle.find((member) => conflicting(member, member.lock.granted).length === 0);
      if (onlyQueued) {
        this.#grant(onlyQueued);
        continue;
      }
      const detail = `${cycle.length} sessions each wait for an advisory lock that another of them holds.`;
      waiter.reject(new SqlError('40P01', 'deadlock detected', { detail }));
      this.#withdraw(waiter);
    }
  }

  #cycleThrough(start: Waiter): Waiter[] | null {
    if (!this.#waiters.has(start)) return null;
    const waiting = new Map([...this.#waiters].map((waiter) => [waiter.holder, waiter]));
    const reachedFrom = new Map<Waiter, Waiter | null>([[start, null]]);
    for (const waiter of reachedFrom.keys()) {
      for (const { holder } of blockersOf(waiter)) {
        const next = waiting.get(holder);
        if (holder === start.holder) return pathTo(waiter, reachedFrom);
        if (next && !reachedFrom.has(next)) reachedFrom.set(next, waiter);
      }
    }
    return null;
  }

  #grant(waiter: Waiter): void {
    const { owner, holder, shared, lock } = waiter;
    lock.queue.splice(lock.queue.indexOf(waiter), 1);
    lock.granted.push({ owner, holder, shared, lock });
    this.#countHolding(holder, 1);
    this.#waiters.delete(waiter);
    waiter.resolve(true);
  }

  #countHolding(holder: string, change: number): void {
    const count = (this.#holdings.get(holder) ?? 0) + change;
    if (count > 0) this.#holdings.set(holder, count);
    else this.#holdings.delete(holder);
  }

  #withdraw(waiter: Waiter): void {
    this.#remove(waiter.lock, (other) => other === waiter);
  }

  #remove(lock: Lock, matches: (claim: Claim) => boolean): void {
    for (const claim of lock.granted.filter(matches)) {
      lock.granted.splice(lock.granted.indexOf(claim), 1);
      this.#countHolding(claim.holder, -1);
      this.#claims -= 1;
    }
    for (const waiter of lock.queue.filter(matches)) {
      lock.queue.splice(lock.queue.indexOf(waiter), 1);
      this.#claims -= 1;
      this.#waiters.delete(waiter);
      waiter.resolve(false);
    }
    while (this.#open && lock.queue[0] && isGrantable(lock.queue[0])) this.#grant(lock.queue[0]);
    if (lock.granted.length + lock.queue.length === 0) this.#locks.delete(lock.key);
  }
}

function holderOf(claim: LockClaim, owner: LockOwner): string {
  return `${owner.name} ${claim.holder}`;
}

function conflicting(waiter: Waiter, claims: readonly Claim[]): Claim[] {
  return claims.filter((other) => other.holder !== waiter.holder && !(other.shared && waiter.shared));
}

function blockersOf(waiter: Waiter): Claim[] {
  const { granted, queue } = waiter.lock;
  return conflicting(waiter, [...granted, ...queue.slice(0, queue.indexOf(waiter))]);
}

function isGrantable(waiter: Waiter): boolean {
  return blockersOf(waiter).length === 0;
}

function pathTo(end: Waiter, reachedFrom: ReadonlyMap<Waiter, Waiter | null>): Waiter[] {
  const path: Waiter[] = [];
  for (let at: Waiter | null | undefined = end; at; at = reachedFrom.get(at)) path.push(at);
  return path;
}
