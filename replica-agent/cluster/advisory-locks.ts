import { SqlError } from '../../shared/errors.js';
import type { LockClaim } from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import type { AdvisoryCall, QueryPlan } from '../analysis/plan.js';
import { call } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';
import type { CodeMay } from '../catalog/mentions.js';
import { Loss } from '../loss.js';
import type { Uses } from '../services.js';
import { argumentsOf } from './lock-keys.js';

/** A longer wait is made of several, each of which joins the queue anew. */
const LONGEST_WAIT_MS = 600_000;

/** Each takes a slot in PostgreSQL's lock table. */
const MAX_SHADOWS = 500;

type Lift = () => Promise<void>;

export const HELD_LOCKS = call('SELECT key, shared FROM pg_onecopy.advisory_locks()');

const idOf = ({ key, shared }: LockClaim): string => `${shared ? 'shared' : 'exclusive'} ${key}`;

export interface AdvisoryLocksOptions {
  readonly replica: Uses<'membership' | 'shadows' | 'advisoryWaits' | 'nextId'>;
  readonly backend: ClientBackend;
  /** The next snapshot must include this version. */
  readonly admission: { raiseFloor(version: Version): void };
  readonly client: {
    readonly codeMay: Pick<CodeMay, 'lock'>;
    /** Infinite where there is none. */
    readonly timeouts: { readonly lockMs: number; readonly statementMs: number };
  };
  /** Something has taken effect that a replay must not repeat. */
  barrier(): void;
}

/**
 * Makes one session's advisory locks exclude across the cluster. The backend's own locks are the truth,
 * with their counts and scopes, and the certifier holds a claim for each. A lock that the text shows
 * is claimed before the statement; one taken by code that we cannot see, after it.
 */
export class AdvisoryLocks {
  readonly #options: AdvisoryLocksOptions;
  readonly #held = new Map<string, LockClaim>();
  /** Each is for the next statement that takes locks, and is lifted after it. */
  readonly #shadows: Lift[] = [];
  /** Locks for which the statement waits in PostgreSQL. They are claimed after it. */
  readonly #awaited = new Map<string, LockClaim>();
  #holder: string | null = null;
  /** A statement may have taken locks that we have not yet looked for. */
  #unsure = false;
  #queuing = false;
  /** Locks that our backend has taken and that are others'. */
  #usurped: LockClaim[] = [];
  /** Those, and the rest that the same statement took. */
  #toReturn: LockClaim[] = [];
  /** Locks that this transaction took where the text did not show it. */
  #unseen: LockClaim[] = [];

  constructor(options: AdvisoryLocksOptions) {
    this.#options = options;
  }

  get holding(): boolean {
    return this.#held.size > 0;
  }

  /** It waits for a lock at the certifier. */
  get queuing(): boolean {
    return this.#queuing;
  }

  get active(): boolean {
    return this.#held.size > 0 || this.#unsure;
  }

  /** Called before a statement runs. Returns whether `reconcile` must follow it. */
  expect(plan: QueryPlan): boolean {
    const hidden = plan.opaque && (this.#options.client.codeMay.lock || plan.executes !== null);
    this.#unsure ||= plan.advisory !== null || hidden;
    return this.#unsure;
  }

  /** `keyOf` yields null for a call whose key cannot be known beforehand. With `renews`, the next statement gets a new snapshot. */
  async acquire(
    calls: readonly AdvisoryCall[],
    keyOf: (lock: AdvisoryCall) => Promise<string | null>,
    renews: boolean,
  ): Promise<void> {
    const { replica, barrier } = this.#options;
    // A session's locks outlive a rollback, so a replay would count them twice.
    if (calls.some(({ scope }) => scope === 'session')) barrier();
    for (const lock of calls) {
      if (lock.action !== 'lock' && lock.action !== 'try') continue;
      const key = await keyOf(lock);
      if (key === null) continue;
      const claim = this.#claim(key, lock.shared);
      if (this.#held.has(idOf(claim))) continue;
      this.#unsure = true;
      const waits = replica.advisoryWaits;
      if (lock.action === 'lock' && (waits.mustWaitHere(key) || (renews && waits.mayWaitHere(key)))) {
        if (!this.#awaited.has(idOf(claim))) waits.add(key, 'waits here');
        this.#awaited.set(idOf(claim), claim);
      } else if (lock.action === 'lock') await this.#queueFor(claim);
      else if (!(await this.#take(claim, 0))) this.#shadows.push(await replica.shadows.cast(claim, false));
    }
  }

  /** Brings the claims in line with what the backend holds. Throws if it holds what another has. */
  async reconcile(): Promise<void> {
    const { backend } = this.#options;
    const native = new Map<string, LockClaim>();
    backend.caller.queue(HELD_LOCKS, [], ([key, shared]) => {
      const claim = this.#claim(String(key), shared?.[0] === 1);
      native.set(idOf(claim), claim);
    });
    // After a commit, a cancel must neither fail the request nor leave the claims of that transaction held.
    await (backend.connection.status === 'I' ? backend.conclude() : backend.sync());
    this.#unsure = false;
    await this.#liftShadows();
    for (const [id, claim] of this.#held) {
      if (native.has(id)) continue;
      this.#release(claim);
    }
    try {
      for (const [id, claim] of this.#awaited) if (native.has(id)) await this.#waitFor(claim);
    } catch (error) {
      this.#toReturn = [...this.#awaited.values()].filter((claim) => !this.#held.has(idOf(claim)));
      this.#unsure = true;
      throw error;
    } finally {
      this.#stopAwaiting();
    }
    const taken = [...native.values()].filter((claim) => !this.#held.has(idOf(claim)));
    for (const claim of taken)
      if (!(await this.#take(claim, 0).catch(() => false))) this.#usurped.push(claim);
    if (this.#usurped.length === 0) {
      this.#unseen.push(...taken);
      return;
    }
    // The next attempt takes them all again.
    this.#toReturn = taken;
    this.#unsure = true;
    const message = 'could not serialize access due to a concurrent advisory lock';
    throw new Loss(
      message,
      'A session on another replica holds a lock that this statement took.',
      null,
      null,
    );
  }

  /** After a transaction. A lock that was another's is given back, and the next attempt finds it taken. */
  async settle(): Promise<void> {
    const { backend, replica } = this.#options;
    const cast: Lift[] = [];
    do {
      for (const claim of this.#toReturn.splice(0)) {
        const unlock = call(
          `SELECT pg_catalog.pg_advisory_unlock${claim.shared ? '_shared' : ''}(${argumentsOf(claim.key)})`,
        );
        while ((await backend.caller.value(unlock))?.[0] === 1);
      }
      for (const claim of this.#usurped.splice(0, MAX_SHADOWS))
        cast.push(await replica.shadows.cast(claim, true));
      this.#usurped = [];
      await this.reconcile().catch((error: unknown) => {
        if (!(error instanceof Loss || error instanceof BackendError)) throw error;
      });
    } while (this.#usurped.length > 0);
    this.#shadows.push(...cast);
    const outlived = this.#unseen.splice(0).some((claim) => this.#held.has(idOf(claim)));
    if (outlived) this.#options.barrier();
  }

  /** Resolves with whether the certifier has given them all back. */
  async reclaim(): Promise<boolean> {
    const { membership } = this.#options.replica;
    const claims = [...this.#held.values()].map((claim) => membership.lock({ ...claim, reclaim: true }, 0));
    return (await Promise.all(claims).catch(() => [null])).every((version) => version !== null);
  }

  releaseAll(): void {
    for (const claim of this.#held.values()) this.#release(claim);
    this.#stopAwaiting();
    void this.#liftShadows();
  }

  #release(claim: LockClaim): void {
    const { membership, advisoryWaits } = this.#options.replica;
    this.#held.delete(idOf(claim));
    advisoryWaits.remove(claim.key, 'holds');
    membership.unlock(claim);
  }

  #stopAwaiting(): void {
    for (const { key } of this.#awaited.values())
      this.#options.replica.advisoryWaits.remove(key, 'waits here');
    this.#awaited.clear();
  }

  async #queueFor(claim: LockClaim): Promise<void> {
    const { advisoryWaits } = this.#options.replica;
    advisoryWaits.add(claim.key, 'waits at the certifier');
    this.#queuing = true;
    await this.#waitFor(claim).finally(() => {
      this.#queuing = false;
      advisoryWaits.remove(claim.key, 'waits at the certifier');
    });
  }

  async #liftShadows(): Promise<void> {
    for (const lift of this.#shadows.splice(0)) await lift();
  }

  #claim(key: string, shared: boolean): LockClaim {
    this.#holder ??= this.#options.replica.nextId();
    return { holder: this.#holder, key, shared };
  }

  async #take(claim: LockClaim, waitMs: number): Promise<boolean> {
    const { replica, backend, admission } = this.#options;
    try {
      const version = await backend.busyWith(replica.membership.lock(claim, waitMs));
      if (version === null) return false;
      this.#held.set(idOf(claim), claim);
      replica.advisoryWaits.add(claim.key, 'holds');
      // What the last holder wrote is what the lock protects.
      admission.raiseFloor(version);
      return true;
    } catch (error) {
      replica.membership.unlock(claim);
      throw error;
    }
  }

  async #waitFor(claim: LockClaim): Promise<void> {
    const { lockMs, statementMs } = this.#options.client.timeouts;
    for (let leftMs = Math.min(lockMs, statementMs); leftMs > 0; leftMs -= LONGEST_WAIT_MS) {
      if (await this.#take(claim, Math.min(leftMs, LONGEST_WAIT_MS))) return;
    }
    if (lockMs <= statementMs) throw new SqlError('55P03', 'canceling statement due to lock timeout');
    throw new SqlError('57014', 'canceling statement due to statement timeout');
  }
}
