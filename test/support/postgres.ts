import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { AGENT_ROLE, copyDirectory, initDirectory } from '../../cli/embedded/initdb.js';
import { Runtime } from '../../cli/embedded/runtime.js';
import { type ServerProcess, startServer } from '../../cli/embedded/server.js';
import type { ServerAddress } from '../../replica-agent/options.js';
import { type Connection, Connections } from './connection.js';
import { freePort } from './ports.js';
import { fillFromTemplate } from './templates.js';

export const PASSWORDS = { postgres: 'postgres-secret', agent: 'agent-secret' };

type ServerSettings = Readonly<Record<string, string>>;

/** One plain server on loopback, embedded unless ONECOPY_PG_BIN names other binaries. */
export async function startPostgres(settings: ServerSettings = {}): Promise<Postgres> {
  const [server] = await startPostgresCopies(1, settings);
  return server as Postgres;
}

/** Servers that start out identical, password verifiers included, as the replicas of one cluster must. */
export async function startPostgresCopies(count: number, settings: ServerSettings = {}): Promise<Postgres[]> {
  const servers: Postgres[] = [];
  while (servers.length < count) {
    const folder = await mkdtemp(join(tmpdir(), 'onecopy-test-'));
    const runtime = await Runtime.open(folder, process.env.ONECOPY_PG_BIN || undefined);
    const server = new Postgres(folder, runtime, await freePort(), settings);
    if (servers[0]) await copyDirectory(runtime, servers[0].directory, server.directory);
    else
      await fillFromTemplate(folder, 'server', (made) =>
        initDirectory(runtime, join(made, 'data'), PASSWORDS),
      );
    servers.push(server);
  }
  await Promise.all(servers.map((server) => server.start()));
  return servers;
}

export class Postgres {
  readonly directory: string;
  readonly logFile: string;
  readonly runtime: Runtime;
  /** As `postgres`. It also serves as a node-postgres configuration. */
  readonly address: ServerAddress;
  /** As the second superuser, `onecopy`. */
  readonly agentAddress: ServerAddress;
  readonly #folder: string;
  readonly #settings: ServerSettings;
  readonly #connections = new Connections();
  #process: ServerProcess | undefined;

  constructor(folder: string, runtime: Runtime, port: number, settings: ServerSettings) {
    this.#folder = folder;
    this.#settings = { listen_addresses: '127.0.0.1', fsync: 'off', ...settings };
    this.runtime = runtime;
    this.directory = join(folder, 'data');
    this.logFile = join(folder, 'postgres.log');
    this.address = {
      host: '127.0.0.1',
      port,
      user: 'postgres',
      password: PASSWORDS.postgres,
      database: 'postgres',
    };
    this.agentAddress = { ...this.address, user: AGENT_ROLE, password: PASSWORDS.agent };
  }

  get url(): string {
    return urlOf(this.address);
  }

  get agentUrl(): string {
    return urlOf(this.agentAddress);
  }

  get major(): number {
    return this.runtime.major;
  }

  get pid(): number {
    if (!this.#process) throw new Error('the server is not running');
    return this.#process.pid;
  }

  connect(config: pg.ClientConfig = {}): Promise<Connection> {
    return this.#connections.open({ ...this.address, ...config });
  }

  /** Starts it again, on the same port, after `shutDown` or `kill`. */
  async start(): Promise<void> {
    const { directory, logFile } = this;
    const options = { directory, logFile, port: this.address.port, settings: this.#settings };
    this.#process = await startServer(this.runtime, options);
  }

  /** A clean shutdown that keeps the data. */
  async shutDown(): Promise<void> {
    await this.#process?.stop();
    this.#process = undefined;
  }

  /** A crash: it loses the commits that were not yet flushed. */
  async kill(): Promise<void> {
    process.kill(this.pid, 'SIGQUIT');
    await this.#process?.exited;
    this.#process = undefined;
  }

  /** Ends the server and its connections, and removes its data. */
  async stop(): Promise<void> {
    if (this.#process) await this.kill();
    await this.#connections.closeAll();
    await this.runtime.close();
    await rm(this.#folder, { recursive: true, force: true });
  }
}

function urlOf({ user, password, host, port, database }: ServerAddress): string {
  return `postgres://${user}:${password}@${host}:${port}/${database}`;
}
