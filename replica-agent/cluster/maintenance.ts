import pg from 'pg';
import type { Origin, Refresh, Step } from '../../shared/writeset.js';
import type { Context } from '../analysis/plan.js';
import { SideConnection } from '../backend/side-connection.js';
import type { ServerAddress } from '../options.js';
import { REINDEX_LEFTOVER } from '../snapshot/definitions.js';

/** More than this many at once are dropped: autovacuum will get there. */
const MAX_WAITING = 64;

const LEFTOVERS = `SELECT i.oid::regclass::text AS name FROM pg_index JOIN pg_class i ON i.oid = indexrelid
  WHERE ${REINDEX_LEFTOVER} AND relpersistence <> 't' AND relnamespace <> 'pg_toast'::regnamespace
    AND NOT EXISTS (SELECT FROM pg_stat_progress_create_index WHERE relid = indrelid)`;

/** Repeats on every replica the VACUUM or ANALYZE that a client ran on one, in the background. */
export class Maintenance {
  readonly #connection: SideConnection;
  readonly #publish: (steps: readonly Step[], id: string) => Promise<unknown>;
  readonly #nextId: () => string;
  readonly #ranHere = new Set<string>();
  #waiting = 0;

  constructor(
    server: ServerAddress,
    nextId: () => string,
    publish: (steps: readonly Step[], id: string) => Promise<unknown>,
  ) {
    this.#connection = new SideConnection(server, 'maintenance');
    this.#nextId = nextId;
    this.#publish = publish;
  }

  async share(sql: string, { role, searchPath }: Pick<Context, 'role' | 'searchPath'>): Promise<void> {
    const id = this.#nextId();
    const origin = { role, settings: { search_path: searchPath.map(pg.escapeIdentifier).join(', ') } };
    this.#ranHere.add(id);
    await this.#publish([{ kind: 'maintenance', sql, origin }], id).catch(() => this.#ranHere.delete(id));
  }

  applied({ id, writeset: { steps } }: Refresh): void {
    const [step] = steps;
    if (step?.kind !== 'maintenance' || this.#ranHere.delete(id) || this.#waiting >= MAX_WAITING) return;
    this.#inBackground(this.#run(step.sql, step.origin));
  }

  /** Drops what an interrupted REINDEX CONCURRENTLY has left on this replica, where it might go on enforcing a key. */
  dropLeftovers(): void {
    if (this.#waiting >= MAX_WAITING) return;
    this.#inBackground(
      this.#connection.use(async (client) => {
        await client.query("RESET ROLE; RESET search_path; SELECT setval('pg_onecopy.pass', -1)");
        try {
          await client.query('SET session_replication_role = replica');
          for (const { name } of (await client.query<{ name: string }>(LEFTOVERS)).rows)
            await client.query(`DROP INDEX CONCURRENTLY IF EXISTS ${name}`);
        } finally {
          await client.query('RESET session_replication_role; DISCARD SEQUENCES');
        }
      }),
    );
  }

  close(): void {
    this.#connection.close();
  }

  /** Work fails for a temporary table, for one that has been dropped since, or when a refresh needs its lock. */
  #inBackground(work: Promise<unknown>): void {
    this.#waiting += 1;
    void work
      .catch(() => {})
      .then(() => {
        this.#waiting -= 1;
      });
  }

  /** SET ROLE is safe here: maintenance runs users' code in a mode that forbids changing it. */
  #run(sql: string, { role, settings }: Origin): Promise<unknown> {
    return this.#connection.use(async (client) => {
      await client.query(
        "SELECT pg_catalog.set_config('role', $1, false), pg_catalog.set_config('search_path', $2, false)",
        [role, settings.search_path ?? ''],
      );
      return client.query(sql);
    });
  }
}
