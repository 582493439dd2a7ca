import type pg from 'pg';
import type { LockClaim, Membership } from '../../shared/links/certifier-link.js';
import type { SideConnection } from '../backend/side-connection.js';
import { argumentsOf } from './lock-keys.js';

/** A shadow lasts at least this long, so that the statement that it was cast for finds it. */
const SHORTEST_MS = 25;
/** A shadow goes after this long in any case; whoever still wants the lock casts another. */
const LONGEST_MS = 5000;
/** Each takes a slot in PostgreSQL's lock table. */
const MAX_SHADOWS = 500;

/**
 * Holds on this replica the advisory locks that sessions elsewhere have, for as long as somebody here
 * wants them. PostgreSQL then makes that somebody wait, or answers false, wherever the call is.
 */
export class Shadows {
  readonly #connection: SideConnection;
  readonly #membership: Membership;
  readonly #cast = new Map<string, Promise<unknown>>();

  constructor(connection: SideConnection, membership: Membership) {
    this.#connection = connection;
    this.#membership = membership;
  }

  /** Resolves once a session here can no longer take what the claim failed to get. */
  async cast(wanted: LockClaim): Promise<void> {
    const { key, shared } = wanted;
    const id = `${shared} ${key}`;
    if (!this.#cast.has(id) && this.#cast.size < MAX_SHADOWS) {
      // The weakest lock that keeps this one out.
      const suffix = `${shared ? '' : '_shared'}(${argumentsOf(key)}) AS held`;
      const locking = this.#connection.query<{ held: boolean }>(`SELECT pg_try_advisory_lock${suffix}`);
      this.#cast.set(id, locking);
      void this.#lift(
        locking,
        { ...wanted, holder: `${wanted.holder} shadow` },
        `SELECT pg_advisory_unlock${suffix}`,
      )
        .catch(() => {})
        .then(() => this.#cast.delete(id));
    }
    await this.#cast.get(id)?.catch(() => {});
  }

  async #lift(
    locking: Promise<pg.QueryResult<{ held: boolean }>>,
    probe: LockClaim,
    unlock: string,
  ): Promise<void> {
    // If it could not be had, a session here holds it, which serves as well.
    if (!(await locking).rows[0]?.held) return;
    try {
      await new Promise((resolve) => setTimeout(resolve, SHORTEST_MS));
      if ((await this.#membership.lock(probe, LONGEST_MS)) === null) return;
    } finally {
      await this.#connection.query(unlock).finally(() => this.#membership.unlock(probe));
    }
  }
}
