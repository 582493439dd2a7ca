import type { DatabaseMembership, LockClaim } from '../../shared/links/certifier-link.js';
import type { SideConnection } from '../backend/side-connection.js';
import { argumentsOf } from './lock-keys.js';

/** A shadow that waits for its lock goes after this long in any case; whoever still wants it casts another. */
const LONGEST_MS = 5000;

/**
 * Holds on this replica the advisory locks that sessions elsewhere have, while a session here wants
 * them. PostgreSQL then makes that session wait, or answers false, wherever the call is.
 */
export class Shadows {
  readonly #connection: SideConnection;
  readonly #membership: DatabaseMembership;

  constructor(connection: SideConnection, membership: DatabaseMembership) {
    this.#connection = connection;
    this.#membership = membership;
  }

  /**
   * Resolves, with the function that lifts the shadow, once no session here can take what the claim
   * failed to get. If somebody may wait for it, `untilFree` lifts it as soon as the lock is free.
   */
  async cast(wanted: LockClaim, untilFree: boolean): Promise<() => Promise<void>> {
    // The weakest lock that keeps this one out.
    const suffix = `${wanted.shared ? '' : '_shared'}(${argumentsOf(wanted.key)})`;
    const locked = await this.#connection
      .query<{ held: boolean }>(`SELECT pg_try_advisory_lock${suffix} AS held`)
      .then(
        ({ rows }) => rows[0]?.held,
        () => false,
      );
    // If it could not be had, a session here holds it, which serves as well.
    if (!locked) return async () => {};
    const watch = { ...wanted, holder: `${wanted.holder} shadow` };
    let lifting: Promise<unknown> | null = null;
    const lift = async (): Promise<void> => {
      if (untilFree && !lifting) this.#membership.unlock(watch);
      // A connection that has broken holds no lock.
      lifting ??= this.#connection.query(`SELECT pg_advisory_unlock${suffix}`).catch(() => {});
      await lifting;
    };
    if (untilFree) this.#membership.lock(watch, LONGEST_MS).then(lift, lift);
    return lift;
  }
}
