import type pg from 'pg';
import type { ServerAddress } from '../options.js';
import { connectAdmin, disconnect } from './admin.js';

/** A superuser's connection that is opened when first needed, and again after it breaks or has lingered. Queries take turns. */
export class SideConnection {
  readonly #server: ServerAddress;
  readonly #purpose: string;
  readonly #setUp: (client: pg.Client) => Promise<void>;
  #client: Promise<pg.Client> | null = null;
  #last: Promise<unknown> = Promise.resolve();
  #lingering: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    server: ServerAddress,
    purpose: string,
    setUp: (client: pg.Client) => Promise<void> = async () => {},
  ) {
    this.#server = server;
    this.#purpose = purpose;
    this.#setUp = setUp;
  }

  /** Has the connection to itself until `work` is done. */
  use<Result>(work: (client: pg.Client) => Promise<Result>): Promise<Result> {
    const result = this.#last.then(async () => work(await this.#open()));
    const last = result.catch(() => {});
    this.#last = last;
    clearTimeout(this.#lingering);
    if (this.#server.lingerMs !== undefined) void last.then(() => this.#last === last && this.#linger());
    return result;
  }

  query<Row extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<pg.QueryResult<Row>> {
    return this.use((client) => client.query<Row>(sql, values));
  }

  close(): void {
    this.#closed = true;
    this.#client?.then(disconnect, () => {});
  }

  #linger(): void {
    this.#lingering = setTimeout(() => {
      this.#client?.then(disconnect, () => {});
      this.#client = null;
    }, this.#server.lingerMs).unref();
  }

  #open(): Promise<pg.Client> {
    if (this.#closed) return Promise.reject(new Error(`the ${this.#purpose} connection is closed`));
    if (this.#client) return this.#client;
    const forget = (): void => {
      if (this.#client === opening) this.#client = null;
    };
    const opening = connectAdmin(this.#server, this.#purpose, forget).then(async (client) => {
      await this.#setUp(client);
      return client;
    });
    opening.catch(forget);
    this.#client = opening;
    return opening;
  }
}
