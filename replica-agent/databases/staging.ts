import pg from 'pg';
import type { Logger } from 'pino';
import type { DatabaseId, DatabaseStep } from '../../shared/databases.js';
import { messageOf, SqlError } from '../../shared/errors.js';
import { Diverged } from '../apply/diverged.js';
import { withAdmin } from '../backend/admin.js';
import type { ServerAddress } from '../options.js';
import type { Database } from './database.js';
import { requireUnused } from './in-use.js';
import { dropDatabase } from './marks.js';

/** Its origin has died, or else would have said that it will not be created. One that is created after all is made again. */
const MAX_STAGED_MS = 3_600_000;
const LEFTOVERS = `SELECT datname FROM pg_database WHERE datname ~ '^onecopy_(new|dropped)_d[0-9a-f]{12}$'`;
const END_BACKENDS = `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
  WHERE datname = $1 AND backend_type = 'client backend'`;
const SERVER_TROUBLE = /^(53|57|58|08)/;

export type Creation = Extract<DatabaseStep, { action: 'create' }>;

type Draft = Omit<Creation, 'owner'> & { owner: string | null };

export interface StagingOptions {
  /** Of the first database. */
  readonly server: ServerAddress;
  readonly logger: Logger;
  find(id: DatabaseId): Database | undefined;
  /** Puts our schema in a database that is not yet the cluster's. */
  install(name: string): Promise<void>;
}

interface Staged {
  readonly ready: Promise<void>;
  timer?: NodeJS.Timeout;
}

export function stagedName(id: DatabaseId): string {
  return `onecopy_new_${id}`;
}

/** The work on a database that no transaction can hold: making it before its entry in the log, and dropping it after. */
export class Staging {
  readonly #options: StagingOptions;
  readonly #staged = new Map<DatabaseId, Staged>();
  readonly #dropping = new Set<Promise<void>>();

  constructor(options: StagingOptions) {
    this.#options = options;
  }

  get busy(): boolean {
    return this.#staged.size + this.#dropping.size > 0;
  }

  /** Drops what an earlier agent left. */
  async sweep(): Promise<void> {
    const { rows } = await this.#withServer((client) => client.query<{ datname: string }>(LEFTOVERS));
    for (const { datname } of rows) await this.#drop(datname);
  }

  /** With `role`, PostgreSQL judges the command as that role's, which without an owner becomes the owner. */
  stage(step: Draft, role: string | null = null): Promise<void> {
    return this.#stage(step, role, false);
  }

  #stage(step: Draft, role: string | null, logged: boolean): Promise<void> {
    const known = this.#staged.get(step.id);
    if (known) return known.ready;
    const staged: Staged = { ready: this.#make(step, role, logged) };
    const discard = (): void => void (this.#staged.get(step.id) === staged && this.discard(step.id));
    this.#staged.set(step.id, staged);
    staged.ready.then(() => {
      staged.timer = setTimeout(discard, MAX_STAGED_MS).unref();
    }, discard);
    return staged.ready;
  }

  /** For a creation that is in the log. */
  async ensure(step: Creation): Promise<void> {
    await this.#staged.get(step.id)?.ready.catch(() => {});
    await this.swept();
    await this.#stage(step, null, true).catch((error: unknown) => {
      const lasting = error instanceof pg.DatabaseError && !SERVER_TROUBLE.test(error.code ?? '');
      throw lasting ? new Diverged(`cannot create database "${step.name}": ${error.message}`) : error;
    });
    // From here on only the log decides what becomes of it.
    this.#forget(step.id);
  }

  /** In the background. */
  discard(id: DatabaseId, dropped = false): void {
    const staged = this.#staged.get(id);
    if (!staged && !dropped) return;
    this.#forget(id);
    const name = dropped ? `onecopy_dropped_${id}` : stagedName(id);
    const dropping = Promise.allSettled([staged?.ready]).then(() => this.#drop(name));
    this.#dropping.add(dropping);
    void dropping.then(() => this.#dropping.delete(dropping));
  }

  async swept(): Promise<void> {
    await Promise.all(this.#dropping);
  }

  clear(): Promise<void> {
    for (const id of [...this.#staged.keys()]) this.discard(id);
    return this.swept();
  }

  close(): void {
    for (const id of [...this.#staged.keys()]) this.#forget(id);
  }

  #forget(id: DatabaseId): void {
    clearTimeout(this.#staged.get(id)?.timer);
    this.#staged.delete(id);
  }

  async #make({ id, owner, template, options }: Draft, role: string | null, logged: boolean): Promise<void> {
    const source = template && this.#options.find(template.id);
    if (source === undefined) throw new SqlError('3D000', 'the template database does not exist');
    const create = (): Promise<void> =>
      this.#withServer(async (client) => {
        const given = {
          ...options,
          // A copy of this server's files that is under way would get the template's later rows in the new database too.
          ...(options.strategy?.toLowerCase() === 'file_copy' && { strategy: 'wal_log' }),
          ...(owner !== null && { owner }),
          template: source?.marked.name ?? 'template0',
        };
        if (source) await client.query(END_BACKENDS, [source.marked.name]);
        if (role !== null) await client.query(`SELECT set_config('role', $1, false)`, [role]);
        await client.query(
          `CREATE DATABASE ${stagedName(id)} ${Object.entries(given).map(optionSql).join(' ')}`,
        );
      });
    // A client may have come while we waited for our turn. Only the log has the right to end its session.
    await (source?.alone(create, (replica) =>
      logged ? replica.endSessions() : requireUnused(source, 'source database'),
    ) ?? create());
    await this.#options.install(stagedName(id));
  }

  /** The next agent tries again. */
  async #drop(name: string): Promise<void> {
    await this.#withServer((client) => dropDatabase(client, name)).catch((error: unknown) =>
      this.#options.logger.warn(`cannot drop ${name}: ${messageOf(error)}`),
    );
  }

  #withServer<Result>(work: (client: pg.Client) => Promise<Result>): Promise<Result> {
    return withAdmin(this.#options.server, 'databases', work);
  }
}

function optionSql([name, value]: [string, string]): string {
  const number = (name === 'connection_limit' || name === 'encoding') && /^-?\d+$/.test(value);
  return `${pg.escapeIdentifier(name)} = ${number ? value : pg.escapeLiteral(value)}`;
}
