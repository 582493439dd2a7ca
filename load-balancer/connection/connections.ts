import { SqlError } from '../../shared/errors.js';
import type { Login } from '../../shared/links/agent-link.js';
import type { Context } from '../context.js';
import { shuttingDown, TOO_MANY_CONNECTIONS } from '../errors.js';
import type { Client } from './client.js';
import { Connection } from './connection.js';

/** All the connections of one balancer, over SQL and HTTP. */
export class Connections {
  readonly #context: Context;
  readonly #all = new Set<Connection>();
  #stopping = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get stopping(): boolean {
    return this.#stopping;
  }

  /** Throws the SqlError that turns the client away. */
  admit(login: Login, client: Client): Connection {
    const { maxConnections } = this.#context.limits;
    if (this.#stopping) throw shuttingDown();
    if (this.#all.size >= maxConnections) {
      throw new SqlError(TOO_MANY_CONNECTIONS, 'sorry, too many clients already', {
        detail: `The balancer takes at most ${maxConnections} connections.`,
      });
    }
    const connection = new Connection(
      this.#context,
      { ...login, isolation: this.#context.isolation, homes: this.#context.router.followsHomes },
      client,
    );
    this.#all.add(connection);
    void connection.ended.then(() => this.#all.delete(connection));
    return connection;
  }

  /** Ends idle connections at once, and the others when their transaction ends or the grace runs out. */
  async stop(): Promise<void> {
    this.#stopping = true;
    const all = [...this.#all];
    const deadline = setTimeout(() => {
      for (const connection of all) connection.end(shuttingDown());
    }, this.#context.limits.stopGraceMs);
    for (const connection of all) connection.stop();
    await Promise.all(all.map((connection) => connection.ended));
    clearTimeout(deadline);
  }
}
