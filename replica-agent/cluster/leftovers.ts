import { setTimeout as sleep } from 'node:timers/promises';
import { SideConnection } from '../backend/side-connection.js';
import type { ServerAddress } from '../options.js';
import { REINDEX_LEFTOVER } from '../snapshot/definitions.js';

/** Clients queue behind a DROP that waits for its lock, so it gives up at once, and tries again for ten minutes. */
const SET_UP = `SELECT setval('pg_onecopy.pass', -1); SET session_replication_role = replica; SET lock_timeout = '20ms'`;
const RETRY_MS = 500;
const MAX_ATTEMPTS = 1200;

const LEFTOVERS = `SELECT i.oid::regclass::text AS name FROM pg_index JOIN pg_class i ON i.oid = indexrelid
  WHERE ${REINDEX_LEFTOVER} AND relpersistence <> 't' AND relnamespace <> 'pg_toast'::regnamespace`;

/** Drops what an interrupted REINDEX CONCURRENTLY has left on this replica alone, where it might go on enforcing a key. */
export class Leftovers {
  readonly #server: ServerAddress;
  #attemptsLeft = 0;

  constructor(server: ServerAddress) {
    this.#server = server;
  }

  /** In the background. A REINDEX that is still at work holds the lock that this needs. */
  drop(): void {
    const running = this.#attemptsLeft > 0;
    this.#attemptsLeft = MAX_ATTEMPTS;
    if (!running) void this.#run();
  }

  close(): void {
    this.#attemptsLeft = 0;
  }

  async #run(): Promise<void> {
    const connection = new SideConnection(this.#server, 'leftovers', async (client) => {
      await client.query(SET_UP);
    });
    while (this.#attemptsLeft > 0) {
      try {
        for (const { name } of (await connection.query<{ name: string }>(LEFTOVERS)).rows)
          await connection.query(`DROP INDEX IF EXISTS ${name}`);
        this.#attemptsLeft = 0;
      } catch {
        await sleep(RETRY_MS, undefined, { ref: false });
        this.#attemptsLeft -= 1;
      }
    }
    connection.close();
  }
}
