import { randomInt } from 'node:crypto';
import { CLIENT_PARAMETER, encodeIdentity, FIRST_CLIENT_PID } from '../../shared/client-identity.js';
import { SqlError } from '../../shared/errors.js';
import type { Login } from '../../shared/links/agent-link.js';
import type { Context } from '../context.js';
import { shuttingDown, TOO_MANY_CONNECTIONS } from '../errors.js';
import type { Client } from './client.js';
import { Connection } from './connection.js';

/** All the connections of one balancer, over SQL and HTTP. */
export class Connections {
  readonly #context: Context;
  /** By the process id that its client is told. */
  readonly #all = new Map<number, Connection>();
  #stopping = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get size(): number {
    return this.#all.size;
  }

  get stopping(): boolean {
    return this.#stopping;
  }

  /** Throws the SqlError that turns the client away. */
  admit(login: Login, client: Client): { readonly connection: Connection; readonly pid: number } {
    const { maxConnections } = this.#context.limits;
    if (this.#stopping) throw shuttingDown();
    if (this.#all.size >= maxConnections) {
      throw new SqlError(TOO_MANY_CONNECTIONS, 'sorry, too many clients already', {
        detail: `The balancer takes at most ${maxConnections} connections.`,
      });
    }
    const pid = this.#freePid();
    const { address = null, port = null } = client.remote ?? {};
    const given = Object.entries(login.parameters).filter(
      ([name]) => name.toLowerCase() !== CLIENT_PARAMETER,
    );
    const identity = encodeIdentity({ pid, loginMs: Date.now(), address, port });
    const parameters = { ...Object.fromEntries(given), [CLIENT_PARAMETER]: identity };
    const connection = new Connection(
      this.#context,
      { ...login, parameters, isolation: this.#context.isolation, homes: this.#context.router.followsHomes },
      client,
    );
    this.#all.set(pid, connection);
    void connection.ended.then(() => this.#all.delete(pid));
    return { connection, pid };
  }

  /** Ends idle connections at once, and the others when their transaction ends or the grace runs out. */
  async stop(): Promise<void> {
    this.#stopping = true;
    const all = [...this.#all.values()];
    const deadline = setTimeout(() => {
      for (const connection of all) connection.end(shuttingDown());
    }, this.#context.limits.stopGraceMs);
    for (const connection of all) connection.stop();
    await Promise.all(all.map((connection) => connection.ended));
    clearTimeout(deadline);
  }

  /** At random, so that balancers need not agree on them. */
  #freePid(): number {
    for (;;) {
      const pid = randomInt(FIRST_CLIENT_PID, 2 ** 31);
      if (!this.#all.has(pid)) return pid;
    }
  }
}
