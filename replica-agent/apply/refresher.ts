import type pg from 'pg';
import type { Dispute, Ruling } from '../../shared/witness.js';
import { isRelation, type Refresh, type Step, type TableName, type Version } from '../../shared/writeset.js';
import { backendPid } from '../backend/admin.js';
import { BackendError } from '../backend/connection.js';
import type { SideConnection } from '../backend/side-connection.js';
import type { Applier } from './applier.js';
import type { ApplierSlot } from './applier-slot.js';
import { Diverged } from './diverged.js';
import type { Mismatch } from './mismatch.js';
import { persist } from './persistence.js';
import type { Watch, Watchdog } from './watchdog.js';

/** A reader may hold a table this long against DDL. Against a row change, nobody may. */
export const SCHEMA_GRACE_MS = 500;
/** A row that the log replaces is not there, or one that it adds is. */
const OTHER_ROWS = /^(XX001|23505)$/;
const BAD_ROW = /^2[23]/;
/** Rows of pg_onecopy.applied that stay, so that a backend which commits late collides with them. */
const VERSIONS_KEPT = 1000;

export interface RefresherOptions {
  readonly slot: ApplierSlot;
  readonly watchdog: Watchdog;
  readonly catalogs: SideConnection;
  /** Ends the sessions that have temporary objects, and says whether there were any. */
  endTemporaryUsers(): boolean;
  dropHiddenIndexes(error: BackendError, steps: readonly Step[]): Promise<boolean>;
  dispute(dispute: Dispute): Promise<Ruling>;
}

/** Does the sequencer's work in PostgreSQL, under the watchdog's protection. */
export class Refresher {
  readonly #options: RefresherOptions;

  constructor(options: RefresherOptions) {
    this.#options = options;
  }

  /**
   * Resolves with true once the entries are in, and with false if they must be tried one at a time.
   * An error means that this replica cannot apply the entry exactly.
   */
  apply(entries: readonly Refresh[], committing: () => void): Promise<boolean> {
    return this.#options.slot.use((applier) => this.#apply(applier, entries, committing));
  }

  async #apply(applier: Applier, entries: readonly Refresh[], committing: () => void): Promise<boolean> {
    const { watchdog } = this.#options;
    const steps =
      entries.length === 1
        ? (entries[0]?.writeset.steps ?? [])
        : entries.flatMap((entry) => entry.writeset.steps);
    const version = entries.at(-1)?.version ?? 0;
    watchdog.watch(applier.pid, watchOver(entries));
    try {
      await this.#persist(applier, steps, version, committing);
    } catch (error) {
      if (!(error instanceof BackendError)) throw error;
      if (entries.length > 1) return false;
      const { amended, spared } = await this.#vote(applier, steps, version, error);
      await this.#persist(applier, amended, version, committing).catch((cause: unknown) => {
        if (!(cause instanceof BackendError && BAD_ROW.test(cause.code))) throw cause;
        return this.#persist(applier, spared, version, committing);
      });
    } finally {
      watchdog.unwatch(applier.pid);
    }
    return true;
  }

  async holds(version: Version): Promise<boolean> {
    const { rows } = await this.#options.catalogs.query<{ at: string }>('SELECT pg_onecopy.version() AS at');
    return Number(rows[0]?.at) >= version;
  }

  /** Has `read` look at the catalogs in one snapshot, after `entry` has changed them. */
  readCatalog(entry: Refresh | null, read: (client: pg.ClientBase) => Promise<void>): Promise<void> {
    const { slot, watchdog, catalogs } = this.#options;
    slot.forgetTables();
    return catalogs.use(async (client) => {
      const pid = await backendPid(client);
      watchdog.watch(pid, watchOver(entry ? [entry] : []));
      try {
        await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
        await read(client);
      } finally {
        watchdog.unwatch(pid);
        await client.query('ROLLBACK');
      }
    });
  }

  #persist(
    applier: Applier,
    steps: readonly Step[],
    version: Version,
    committing: () => void,
  ): Promise<void> {
    const { watchdog, endTemporaryUsers } = this.#options;
    let failures = 0;
    const obstacles = {
      endTemporaryUsers,
      endOldSnapshots: () => watchdog.endOlderThan(applier.pid),
      // The index may have gone by itself since the first attempt.
      dropHiddenIndexes: async (error: BackendError) =>
        (await this.#options.dropHiddenIndexes(error, steps)) || failures++ === 0,
    };
    return persist(steps, obstacles, () =>
      applier.apply(steps, version, committing).catch(async (error: unknown) => {
        // An error can follow the commit, and a backend that we gave up on may have committed after all.
        if (!(error instanceof BackendError && (await this.holds(version)))) throw error;
        committing();
      }),
    );
  }

  /** If the origin or this replica has a damaged row, the majority is right. Returns what to apply if that is us. */
  async #vote(
    applier: Applier,
    steps: readonly Step[],
    version: Version,
    error: BackendError,
  ): Promise<Mismatch> {
    const { dispute } = this.#options;
    const mismatch = OTHER_ROWS.test(error.code) ? await applier.findMismatch(steps) : null;
    if (!mismatch) throw error;
    const { table, key, found } = mismatch;
    // The vote's event tells what is lost, so we must know beforehand whether a constraint will refuse the amended rows.
    const lost = await applier.rehearse(mismatch.amended, { objects: [], tables: [] }).then(
      () => mismatch.lost,
      (cause: unknown) => {
        if (!(cause instanceof BackendError)) throw cause;
        return mismatch.lostIfSpared;
      },
    );
    if ((await dispute({ version, table, key, found, lost })) === 'upheld') return mismatch;
    throw new Diverged(`its row of ${table} with ${key} is not the one that version ${version} replaces`);
  }
}

/** Makes everything up to `version` survive a crash of PostgreSQL. In the first database it speaks for all. */
export async function makeDurable(connection: SideConnection, version: Version): Promise<void> {
  await connection.query(
    `WITH trimmed AS (DELETE FROM pg_onecopy.applied WHERE version < (SELECT least($1::bigint, pg_onecopy.version())) - ${VERSIONS_KEPT}),
       passed AS (INSERT INTO pg_onecopy.applied SELECT $1 WHERE $1 > pg_onecopy.version())
     UPDATE pg_onecopy.node SET durable = $1 WHERE set_config('synchronous_commit', 'local', true) IS NOT NULL`,
    [version],
  );
}

export function tablesOf(steps: readonly Step[]): TableName[] {
  return steps.flatMap((step) => (step.kind === 'rows' || step.kind === 'clear' ? step.table : []));
}

function watchOver(entries: readonly Refresh[]): Watch {
  const [first] = entries;
  return {
    graceMs: first && first.writeset.altered.length === 0 ? 0 : SCHEMA_GRACE_MS,
    kind: 'log',
    describe: () => {
      const tables = entries.flatMap(({ writeset }) => [
        ...writeset.altered.filter(isRelation),
        ...tablesOf(writeset.steps),
      ]);
      return { tables, winner: entries.at(-1)?.version ?? null };
    },
  };
}
