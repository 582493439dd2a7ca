import { READ_LEASE_MS } from '../../links/certifier-link.js';
import type { Version } from '../../writeset.js';
import type { Latest } from './messages.js';

/** The rest is margin for clocks' rates and timers' rounding. */
const TRUSTED_MS = 0.8 * READ_LEASE_MS;
/** Each commit waits for a round trip to the holder, so one that is further away than this holds no lease. */
const NEAR_MS = 5;
/** Recalling a lease costs about as much as two questions. After one that spared fewer, none is asked for until it would have lapsed. */
const WORTHWHILE_USES = 2;

/** Spares strong reads the question to the certifier, for as long as that has promised to say when the answer changes. */
export class ReadLease {
  #version: Version | null = null;
  #askedAtMs = Number.NEGATIVE_INFINITY;
  #askedAtWallMs = 0;
  #uses = 0;
  #drops = 0;
  #near = false;

  /** The newest version of the cluster, if it is known. */
  use(): Version | null {
    if (this.#version === null) return null;
    // The monotonic clock stands still while a machine is suspended, and the wall clock can be set back.
    if (performance.now() - this.#askedAtMs >= TRUSTED_MS || Date.now() - this.#askedAtWallMs >= TRUSTED_MS)
      this.#version = null;
    else this.#uses += 1;
    return this.#version;
  }

  /** The lease counts from before the question left, and so ends here before it does at the certifier. */
  async ask(question: (wantsLease: boolean) => Promise<Latest>): Promise<Version> {
    const [atMs, atWallMs, drops] = [performance.now(), Date.now(), this.#drops];
    const worthwhile = this.#uses >= WORTHWHILE_USES || atMs - this.#askedAtMs >= READ_LEASE_MS;
    const { version, leased } = await question(this.#near && worthwhile);
    this.#near = performance.now() - atMs < NEAR_MS;
    // A recall that came meanwhile may have been for this very lease.
    if (leased && drops === this.#drops)
      [this.#version, this.#askedAtMs, this.#askedAtWallMs, this.#uses] = [version, atMs, atWallMs, 0];
    return version;
  }

  drop(): void {
    this.#version = null;
    this.#drops += 1;
  }
}
