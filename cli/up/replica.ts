import type { Logger } from 'pino';
import { type Agent, startAgent } from '../../replica-agent/agent.js';
import type { AgentOptions, ServerAddress } from '../../replica-agent/options.js';
import { AGENT_ROLE } from '../embedded/initdb.js';
import type { ServerOptions } from '../embedded/server.js';
import { type SupervisedServer, superviseServer } from '../embedded/supervised-server.js';
import type { Site } from './site.js';

/** One replica of `onecopy up`: a PostgreSQL server and its agent. It can be stopped and started again. */
export class LocalReplica {
  readonly name: string;
  readonly server: ServerOptions;
  readonly address: ServerAddress;
  readonly #site: Site;
  readonly #logger: Logger;
  #running: SupervisedServer | undefined;
  #agent: Agent | undefined;

  constructor(name: string, port: number, site: Site, logger: Logger) {
    const { runtime, directories, agentPassword, database } = site;
    this.name = name;
    this.server = { directory: directories.replica(name), logFile: directories.logFile(name), port };
    this.address = {
      host: runtime.sockets,
      port,
      user: AGENT_ROLE,
      password: agentPassword,
      database,
    };
    this.#site = site;
    this.#logger = logger;
  }

  get agent(): Agent | undefined {
    return this.#agent;
  }

  async startServer(stopping: AbortSignal): Promise<void> {
    const logger = this.#logger.child({ replica: this.name });
    this.#running = await superviseServer(this.#site.runtime, this.server, logger, stopping);
  }

  async startAgent(options: Omit<AgentOptions, 'name' | 'server' | 'address' | 'logger'>): Promise<void> {
    const { name, address: server } = this;
    const agent = await startAgent({ ...options, name, server, address: null, logger: this.#logger });
    this.#agent = agent;
    void agent.stopped.then(() => {
      if (this.#agent === agent) this.#agent = undefined;
    });
  }

  async stop(): Promise<void> {
    const [agent, running] = [this.#agent, this.#running];
    this.#agent = undefined;
    this.#running = undefined;
    try {
      await agent?.stop();
    } finally {
      await running?.stop();
    }
  }
}
