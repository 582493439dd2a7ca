import { setTimeout as sleep } from 'node:timers/promises';
import { isRelation, type Refresh, type Version } from '../../shared/writeset.js';
import { backendPid } from '../backend/admin.js';
import { BackendError } from '../backend/connection.js';
import type { SideConnection } from '../backend/side-connection.js';
import { type Catalog, loadCatalog } from '../catalog/catalog.js';
import type { Applier } from './applier.js';
import type { Watch, Watchdog } from './watchdog.js';

/** A reader may hold a table this long against DDL. Against a row change, nobody may. */
const SCHEMA_GRACE_MS = 500;
/** Errors that say nothing about the writeset: a deadlock, a cancel, a race on a catalog row. */
const PASSING = /^(40001|40P01|55P03|57014)$/;
const MAX_ATTEMPTS = 100;
const RETRY_MS = 30;
/** Rows of pg_onecopy.applied that stay, so that a backend which commits late collides with them. */
const VERSIONS_KEPT = 1000;

/** Does the sequencer's work in PostgreSQL, under the watchdog's protection. */
export class Refresher {
  readonly #applier: Applier;
  readonly #watchdog: Watchdog;
  readonly #catalogs: SideConnection;

  readonly #endTemporaryUsers: () => boolean;

  /** `endTemporaryUsers` ends the sessions that have temporary objects, and says whether there were any. */
  constructor(
    applier: Applier,
    watchdog: Watchdog,
    catalogs: SideConnection,
    endTemporaryUsers: () => boolean,
  ) {
    this.#endTemporaryUsers = endTemporaryUsers;
    this.#applier = applier;
    this.#watchdog = watchdog;
    this.#catalogs = catalogs;
  }

  /** Resolves once the entries are in. An error means that this replica cannot apply them exactly. */
  async apply(entries: readonly Refresh[], committing: () => void): Promise<void> {
    const steps =
      entries.length === 1
        ? (entries[0]?.writeset.steps ?? [])
        : entries.flatMap((entry) => entry.writeset.steps);
    const version = entries.at(-1)?.version ?? 0;
    this.#watchdog.watch(this.#applier.pid, watchOver(entries));
    try {
      for (let attempt = 1, cleared = false; ; attempt += 1) {
        try {
          return await this.#applier.apply(steps, version, committing);
        } catch (error) {
          if (!(error instanceof BackendError) || attempt === MAX_ATTEMPTS) throw error;
          // An error can follow the commit, and a backend that we gave up on may have committed after all.
          if (await this.holds(version)) return committing();
          // A temporary object here may depend on what the DDL drops. It goes as its backend exits.
          cleared ||= steps.some((step) => step.kind === 'ddl') && this.#endTemporaryUsers();
          const passing = PASSING.test(error.code) || error.message.startsWith('tuple concurrently');
          if (!passing && !cleared) throw error;
          await sleep(RETRY_MS);
        }
      }
    } finally {
      this.#watchdog.unwatch(this.#applier.pid);
    }
  }

  async holds(version: Version): Promise<boolean> {
    const { rows } = await this.#catalogs.query<{ at: string }>('SELECT pg_onecopy.version() AS at');
    return Number(rows[0]?.at) >= version;
  }

  readCatalog(entry: Refresh | null): Promise<Catalog> {
    this.#applier.forgetTables();
    return this.#catalogs.use(async (client) => {
      const pid = await backendPid(client);
      this.#watchdog.watch(pid, watchOver(entry ? [entry] : []));
      try {
        await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
        return await loadCatalog(client);
      } finally {
        this.#watchdog.unwatch(pid);
        await client.query('ROLLBACK');
      }
    });
  }
}

/** Makes everything up to `version` survive a crash of PostgreSQL. */
export async function makeDurable(connection: SideConnection, version: Version): Promise<void> {
  await connection.query(
    `WITH trimmed AS (DELETE FROM pg_onecopy.applied WHERE version < $1::bigint - ${VERSIONS_KEPT})
     UPDATE pg_onecopy.node SET durable = $1 WHERE set_config('synchronous_commit', 'local', true) IS NOT NULL`,
    [version],
  );
}

function watchOver(entries: readonly Refresh[]): Watch {
  const [first] = entries;
  return {
    graceMs: first && first.writeset.altered.length === 0 ? 0 : SCHEMA_GRACE_MS,
    overridesAll: true,
    describe: () => {
      const tables = entries.flatMap(({ writeset }) => [
        ...writeset.altered.filter(isRelation),
        ...writeset.steps.flatMap((step) => (step.kind === 'rows' ? step.table : [])),
      ]);
      return { tables, winner: entries.at(-1)?.version ?? null };
    },
  };
}
