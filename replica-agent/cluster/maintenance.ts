import pg from 'pg';
import type { Origin, Refresh, Step } from '../../shared/writeset.js';
import type { Context } from '../analysis/plan.js';
import { SideConnection } from '../backend/side-connection.js';
import type { ServerAddress } from '../options.js';

/** More than this many at once are dropped: autovacuum will get there. */
const MAX_WAITING = 64;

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
    this.#waiting += 1;
    // It fails for a temporary table, for one that has been dropped since, or when a refresh needs its lock.
    void this.#run(step.sql, step.origin)
      .catch(() => {})
      .then(() => {
        this.#waiting -= 1;
      });
  }

  close(): void {
    this.#connection.close();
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
