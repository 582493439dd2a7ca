import type pg from 'pg';

/** Most waits end by themselves sooner than this, and each look costs a query. */
const LOOK_EVERY_MS = 10;
/** A backend that is not a client's of ours, or that ignores a cancel, is ended after this long. */
const TERMINATE_AFTER_MS = 3000;
const TRIAL_GRACE_MS = 100;

const BLOCKERS = `WITH RECURSIVE blockers (pid, direct) AS (
  SELECT unnest(pg_blocking_pids($1)), true UNION SELECT unnest(pg_blocking_pids(pid)), false FROM blockers)
  SELECT * FROM blockers`;

const OLDER = `SELECT pid FROM pg_stat_activity
  WHERE datid = (SELECT datid FROM pg_stat_activity WHERE pid = $1) AND backend_type = 'client backend' AND pid NOT IN ($1, pg_backend_pid())
    AND coalesce(backend_xmin, backend_xid) IS NOT NULL AND xact_start < now() - $2 * interval '1 ms'`;

/** A client's session, as the watchdog sees it. */
export interface Blocker {
  /** It has asked for a verdict, so rolling it back costs its client nothing. */
  readonly certifying: boolean;
  /** It is waiting for a lane, which PostgreSQL cannot see. */
  readonly queuing: boolean;
  /** Rolls its transaction back, and reports a serialization failure unless the verdict says otherwise. */
  evict(watch: Watch): void;
  /** Its backend is about to be terminated by us. */
  condemn(): void;
}

export interface Watch {
  /** How long a transaction that is still at work may keep the backend waiting. */
  readonly graceMs: number;
  /** Only clients' sessions give way to a fence's holder. To a trial all do but the agent's own, and to the log all. */
  readonly kind: 'fence' | 'trial' | 'log';
  /** Called when the backend is blocked. With it, the only blockers to give way themselves are those that wait for a lane. */
  giveWay?(): void;
  /** What the backend is busy with, for the loser's error. */
  describe(): { readonly tables: readonly string[]; readonly winner: number | null };
}

interface Watched {
  readonly watch: Watch;
  readonly sinceMs: number;
  readonly blockedSinceMs: Map<number, number>;
}

/**
 * Breaks the hidden deadlock: a refresh waits for a lock held by a local transaction that waits,
 * or will wait, for the refresh. PostgreSQL cannot see the second wait, so we look for the first.
 */
export class Watchdog {
  readonly #client: pg.Client;
  readonly #blockerOf: (pid: number) => Blocker | undefined;
  readonly #watched = new Map<number, Watched>();
  #looking = false;

  constructor(client: pg.Client, blockerOf: (pid: number) => Blocker | undefined) {
    this.#client = client;
    this.#blockerOf = blockerOf;
  }

  watch(pid: number, watch: Watch): void {
    this.#watched.set(pid, { watch, sinceMs: performance.now(), blockedSinceMs: new Map() });
    this.#lookSoon();
  }

  unwatch(pid: number): void {
    this.#watched.delete(pid);
  }

  /** Resolves once the signal is sent, so that it cannot hit a statement sent afterwards. */
  async cancel(pid: number): Promise<void> {
    await this.#client.query('SELECT pg_cancel_backend($1)', [pid]).catch(() => {});
  }

  /** Ends the transactions that had a snapshot or had written before `pid` was first watched. Says whether there were any. */
  async endOlderThan(pid: number): Promise<boolean> {
    const watched = this.#watched.get(pid);
    if (!watched) return false;
    const { rows } = await this.#client.query<{ pid: number }>(OLDER, [
      pid,
      performance.now() - watched.sinceMs,
    ]);
    for (const row of rows) {
      const blocker = this.#blockerOf(row.pid);
      if (blocker) blocker.evict(watched.watch);
      else if (watched.watch.kind === 'log')
        await this.#client.query('SELECT pg_terminate_backend($1)', [row.pid]);
    }
    return rows.length > 0;
  }

  #lookSoon(): void {
    if (this.#looking || this.#watched.size === 0) return;
    this.#looking = true;
    setTimeout(() => {
      // A broken connection is reported by its own error event.
      void this.#look()
        .catch(() => this.#watched.clear())
        .then(() => {
          this.#looking = false;
          this.#lookSoon();
        });
    }, LOOK_EVERY_MS);
  }

  async #look(): Promise<void> {
    for (const [pid, watched] of [...this.#watched]) {
      if (performance.now() - watched.sinceMs < LOOK_EVERY_MS) continue;
      const { rows } = await this.#client.query<{ pid: number; direct: boolean }>({
        name: 'blockers',
        text: BLOCKERS,
        values: [pid],
      });
      if (this.#watched.get(pid) !== watched) continue;
      if (rows.length > 0) watched.watch.giveWay?.();
      // Those in between may be waiting for nothing but a transaction whose verdict we hold up.
      for (const row of rows) {
        const blocker = this.#blockerOf(row.pid);
        if (blocker?.certifying && !watched.watch.giveWay) blocker.evict(watched.watch);
      }
      const pids = rows.filter((row) => row.direct).map((row) => row.pid);
      for (const known of watched.blockedSinceMs.keys())
        if (!pids.includes(known)) watched.blockedSinceMs.delete(known);
      for (const blocking of pids) await this.#clear(blocking, watched);
    }
  }

  async #clear(pid: number, { watch, blockedSinceMs }: Watched): Promise<void> {
    const sinceMs = blockedSinceMs.get(pid) ?? performance.now();
    blockedSinceMs.set(pid, sinceMs);
    const blockedMs = performance.now() - sinceMs;
    const blocker = this.#blockerOf(pid);
    const own = blocker ? undefined : this.#watched.get(pid)?.watch.kind;
    if (own && watch.kind !== 'log') return;
    // Most trials are over at once. One that is cancelled starts again.
    if (own === 'trial' && blockedMs >= TRIAL_GRACE_MS) await this.cancel(pid);
    if (blockedMs >= watch.graceMs && (!watch.giveWay || blocker?.queuing)) blocker?.evict(watch);
    if (watch.kind !== 'fence' && blockedMs >= watch.graceMs + TERMINATE_AFTER_MS) {
      blocker?.condemn();
      await this.#client.query('SELECT pg_terminate_backend($1)', [pid]);
    }
  }
}
