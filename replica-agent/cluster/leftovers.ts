import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { TableName } from '../../shared/writeset.js';
import { SCHEMA_GRACE_MS } from '../apply/refresher.js';
import type { Watchdog } from '../apply/watchdog.js';
import { backendPid } from '../backend/admin.js';
import { SideConnection } from '../backend/side-connection.js';
import { IS_HIDDEN } from '../indexes/hidden.js';
import type { ServerAddress } from '../options.js';
import { REINDEX_LEFTOVER } from '../snapshot/definitions.js';

const SET_UP = `SELECT setval('pg_onecopy.pass', -1); SET session_replication_role = replica`;
/** Clients queue behind a DROP that waits for its lock, so it gives up at once, and tries again for ten minutes. */
const GIVE_UP = "SET lock_timeout = '20ms'";
const FIRST_RETRY_MS = 25;
const RETRY_MS = 500;
const MAX_ATTEMPTS = 1200;
/** A builder that has outlived its agent can add an index while we drop another. */
const MAX_FORCED_ROUNDS = 10;

const LEFTOVERS = `SELECT i.oid::regclass::text AS name, relname, pg_onecopy.name_of(indrelid) AS table, ${IS_HIDDEN} AS hidden
  FROM pg_index JOIN pg_class i ON i.oid = indexrelid
  WHERE (${REINDEX_LEFTOVER} OR ${IS_HIDDEN}) AND relpersistence <> 't' AND relnamespace <> 'pg_toast'::regnamespace`;

interface Leftover {
  readonly name: string;
  readonly relname: string;
  readonly table: TableName;
  readonly hidden: boolean;
}

export interface LeftoversOptions {
  readonly server: ServerAddress;
  readonly watchdog: Watchdog;
  /** Whether a hidden index is still wanted. */
  keeps(name: string): boolean;
  dropped(): void;
}

/**
 * Drops the indexes that this replica alone has, where they might go on enforcing a key: what an interrupted
 * REINDEX CONCURRENTLY has left, and hidden ones that the log will not adopt.
 */
export class Leftovers {
  readonly #options: LeftoversOptions;
  #attemptsLeft = 0;
  #running: Promise<void> | null = null;
  #closed = false;

  constructor(options: LeftoversOptions) {
    this.#options = options;
  }

  /** Holds nobody up, and never rejects. A REINDEX that is still at work holds the lock that this needs. */
  drop(): Promise<void> {
    this.#attemptsLeft = MAX_ATTEMPTS;
    this.#running ??= this.#run();
    return this.#running;
  }

  /** Drops the unwanted hidden indexes of these tables, or of all, and has transactions give way. Says whether there were any. */
  async force(kind: 'log' | 'trial', tables: readonly TableName[] | null): Promise<boolean> {
    const { watchdog } = this.#options;
    const connection = this.#connect(SET_UP);
    const chosen = ({ hidden, table }: Leftover): boolean => hidden && (tables?.includes(table) ?? true);
    const describe = () => ({ tables: tables ?? [], winner: null });
    const work = async (client: pg.Client): Promise<boolean> => {
      const pid = await backendPid(client);
      watchdog.watch(pid, { graceMs: SCHEMA_GRACE_MS, kind, describe });
      let rounds = 0;
      // It can meet another DROP, or be cancelled for the log.
      while (rounds < MAX_FORCED_ROUNDS && (await this.#dropAll(client, chosen).catch(() => true)))
        rounds += 1;
      watchdog.unwatch(pid);
      return rounds > 0;
    };
    return connection
      .use(work)
      .catch(() => false)
      .finally(() => connection.close());
  }

  close(): void {
    this.#closed = true;
  }

  #connect(setUp: string): SideConnection {
    return new SideConnection(this.#options.server, 'leftovers', async (client) => {
      await client.query(setUp);
    });
  }

  async #run(): Promise<void> {
    const connection = this.#connect(`${SET_UP}; ${GIVE_UP}`);
    let pauseMs = FIRST_RETRY_MS;
    do {
      this.#attemptsLeft -= 1;
      try {
        await connection.use((client) => this.#dropAll(client, () => true));
        // Unless it was asked again meanwhile.
        if (this.#attemptsLeft < MAX_ATTEMPTS) this.#attemptsLeft = 0;
      } catch {
        await sleep(pauseMs, undefined, { ref: false });
        pauseMs = Math.min(2 * pauseMs, RETRY_MS);
      }
    } while (this.#attemptsLeft > 0 && !this.#closed);
    this.#running = null;
    connection.close();
  }

  /** Says whether there were any. Throws, once it has tried all, if one is left. */
  async #dropAll(client: pg.Client, chosen: (index: Leftover) => boolean): Promise<boolean> {
    const { keeps, dropped } = this.#options;
    const { rows } = await client.query<Leftover>(LEFTOVERS);
    const unwanted = rows.filter((index) => chosen(index) && !keeps(index.relname));
    const errors: unknown[] = [];
    for (const { name } of unwanted)
      await client.query(`DROP INDEX IF EXISTS ${name}`).catch((error: unknown) => errors.push(error));
    if (errors.length < unwanted.length) dropped();
    if (errors.length > 0) throw errors[0];
    return unwanted.length > 0;
  }
}
