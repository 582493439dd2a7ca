import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import type { ClusterStatus, Verification } from '../../certifier/admin.js';
import { copyPhysically } from '../../cli/replica-copy/physical.js';
import { type CommandResult, onecopy } from '../support/command.js';
import { type Connection, Connections } from '../support/connection.js';
import { freePort } from '../support/ports.js';
import { type Postgres, startPostgres, startPostgresCopies } from '../support/postgres.js';
import { until } from '../support/until.js';
import { LinkProxy } from './proxy.js';
import { Service, TOKEN } from './service.js';

/** Bounds a request to a certifier that is frozen. */
const STATUS_TIMEOUT_MS = 2000;
/** Only bounds a hang: a dozen processes may be sharing two busy cores. */
export const RECOVERY_TIMEOUT_MS = 100_000;

export interface Certifier {
  readonly service: Service;
  readonly port: number;
  readonly toLog: LinkProxy;
}

export interface Balancer {
  readonly service: Service;
  readonly port: number;
  readonly toCertifiers: readonly LinkProxy[];
}

export interface Replica {
  readonly name: string;
  readonly server: Postgres;
  readonly service: Service;
  readonly toCertifiers: readonly LinkProxy[];
  readonly fromBalancers: LinkProxy;
}

export interface Layout {
  readonly certifiers: number;
  /** How many empty servers to start, or servers that the caller stops. */
  readonly replicas: number | readonly Postgres[];
  readonly balancers: number;
  /** More variables for the certifiers. */
  readonly certifierEnv?: Record<string, string>;
  readonly agentEnv?: Record<string, string>;
}

/** A cluster of separate processes on a PostgreSQL log, with a proxy on every link between them. */
export class Deployment {
  readonly certifiers: Certifier[] = [];
  readonly balancers: Balancer[] = [];
  readonly replicas: Replica[] = [];
  log!: Postgres;
  readonly #connections = new Connections();
  readonly #servers: Postgres[] = [];
  readonly #services: Service[] = [];
  readonly #proxies: LinkProxy[] = [];

  async start(layout: Layout): Promise<void> {
    const servers =
      typeof layout.replicas === 'number' ? await this.#newCopies(layout.replicas) : layout.replicas;
    this.log = await this.newServer({ fsync: 'on' });
    while (this.certifiers.length < layout.certifiers) await this.#addCertifier(layout.certifierEnv);
    while (this.balancers.length < layout.balancers) await this.addBalancer();
    for (const [at, server] of servers.entries())
      await this.startAgent(`r${at + 1}`, server, layout.agentEnv);
    await this.untilServing();
    for (const balancer of this.balancers.keys()) await until(() => this.connect({}, balancer));
  }

  async stop(): Promise<void> {
    for (const proxy of this.#proxies) proxy.close();
    await Promise.all(this.#services.map((service) => service.kill()));
    await Promise.all([this.#connections.closeAll(), ...this.#servers.map((server) => server.stop())]);
  }

  async newServer(settings: Record<string, string> = {}): Promise<Postgres> {
    const server = await startPostgres(settings);
    this.#servers.push(server);
    return server;
  }

  /** Starts the process without waiting for it to serve. It takes the place of a replica of that name. */
  async startAgent(name: string, server: Postgres, env: Record<string, string> = {}): Promise<Replica> {
    const replica = await this.launchAgent(name, server, env);
    this.forget(name);
    this.replicas.push(replica);
    return replica;
  }

  /** For an agent that is not expected to become a member. */
  async launchAgent(name: string, server: Postgres, env: Record<string, string> = {}): Promise<Replica> {
    const port = await freePort();
    const [toCertifiers, fromBalancers] = [await this.#toCertifiers(), await this.#proxy(port)];
    const flags = { name, postgres: server.agentUrl, 'http-port': port, advertise: fromBalancers.url };
    const service = this.#run(name, 'agent', { ...flags, certifier: urlsOf(toCertifiers) }, env);
    return { name, server, service, toCertifiers, fromBalancers };
  }

  replica(name: string): Replica {
    const replica = this.replicas.find((candidate) => candidate.name === name);
    if (!replica) throw new Error(`there is no replica ${name}`);
    return replica;
  }

  forget(name: string): void {
    const at = this.replicas.findIndex((replica) => replica.name === name);
    if (at >= 0) this.replicas.splice(at, 1);
  }

  /** By `onecopy replica add` where the servers come with pg_dump, and as `up` does where they do not. */
  async copy(name: string, source: Postgres, target: Postgres): Promise<void> {
    if (existsSync(join(source.runtime.bin, 'pg_dump'))) {
      const ends = [`--from=${source.agentUrl}`, `--to=${target.agentUrl}`];
      expect(await this.cli('replica', 'add', name, ...ends)).toMatchObject({ code: 0 });
      return;
    }
    await target.shutDown();
    await copyPhysically({
      runtime: target.runtime,
      source: { directory: source.directory, address: source.agentAddress },
      target: { directory: target.directory, port: target.address.port, logFile: target.logFile },
      workFolder: join(dirname(target.directory), 'copying'),
      holdLog: (ms) => this.admin('POST', `/v1/replicas/${name}/hold-log`, { ms }),
      report: () => {},
    });
    await target.start();
  }

  connect(
    settings: Readonly<Record<string, string>> = {},
    balancer = 0,
    database = 'postgres',
  ): Promise<Connection> {
    const options = Object.entries(settings).map(([name, value]) => `-c onecopy.${name}=${value}`);
    const { port } = this.balancers[balancer % this.balancers.length] as Balancer;
    // Every test server has the same login.
    return this.#connections.open({ ...this.log.address, port, database, options: options.join(' ') });
  }

  /** Runs a command that operates the cluster. */
  async cli(...args: readonly string[]): Promise<CommandResult> {
    const url = `--url=http://127.0.0.1:${(await this.leader()).port}`;
    return onecopy([...args, url], { env: { ONECOPY_TOKEN: TOKEN } }).exited;
  }

  async admin<Body>(method: string, path: string, body?: object): Promise<Body> {
    return request(await this.leader(), method, path, body);
  }

  status(): Promise<ClusterStatus> {
    return this.admin('GET', '/v1/status');
  }

  async stateOf(name: string): Promise<string | undefined> {
    return (await this.status()).replicas.find((replica) => replica.name === name)?.state;
  }

  /** Waits until one of the given certifiers leads. */
  leader(among: readonly Certifier[] = this.certifiers): Promise<Certifier> {
    const leads = (certifier: Certifier) =>
      request(certifier, 'GET', '/v1/status', undefined, STATUS_TIMEOUT_MS).then(() => certifier);
    return until(() => Promise.any(among.map(leads)));
  }

  /** Gives up as soon as a replica has failed or an agent has ended, since neither mends by waiting. */
  async untilServing(): Promise<void> {
    let status: ClusterStatus | undefined;
    const inState = (wanted: string) => (replica: Replica) =>
      status?.replicas.some(({ name, state }) => name === replica.name && state === wanted);
    const allServe = () => this.replicas.every(inState('serving'));
    await until(async () => {
      status = await this.status();
      const ended = this.replicas.some(({ service }) => !service.process.isRunning);
      return ended || this.replicas.some(inState('failed')) || allServe();
    }, RECOVERY_TIMEOUT_MS).catch(() => {});
    if (!allServe()) throw new Error(`not all replicas serve: ${JSON.stringify(status)}\n${this.logs()}`);
  }

  async expectConverged(): Promise<void> {
    const names = this.replicas.map(({ name }) => name).sort();
    const { ok, differences, replicas } = await this.admin<Verification>('POST', '/v1/verify');
    expect({ ok, differences, names: replicas.toSorted() }).toEqual({ ok: true, differences: [], names });
  }

  /** The last words of every process, for a failure's message. */
  logs(): string {
    return this.#services.map((service) => service.lastWords()).join('\n');
  }

  async #newCopies(count: number): Promise<Postgres[]> {
    const servers = await startPostgresCopies(count);
    this.#servers.push(...servers);
    return servers;
  }

  async #addCertifier(env?: Record<string, string>): Promise<void> {
    const [port, toLog] = [await freePort(), await this.#proxy(this.log.address.port)];
    const log = this.log.url.replace(`:${this.log.address.port}/`, `:${toLog.port}/`);
    const service = this.#run(
      `certifier ${this.certifiers.length + 1}`,
      'certifier',
      { log, 'http-port': port },
      env,
    );
    this.certifiers.push({ service, port, toLog });
  }

  async addBalancer(): Promise<void> {
    const [port, toCertifiers] = [await freePort(), await this.#toCertifiers()];
    const flags = { port, 'http-port': 0, certifier: urlsOf(toCertifiers) };
    const service = this.#run(`balancer ${this.balancers.length + 1}`, 'balancer', flags);
    this.balancers.push({ service, port, toCertifiers });
  }

  #run(name: string, command: string, flags: object, env: Record<string, string> = {}): Service {
    const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
    const service = new Service(name, [command, ...args], env);
    this.#services.push(service);
    return service;
  }

  #toCertifiers(): Promise<LinkProxy[]> {
    return Promise.all(this.certifiers.map(({ port }) => this.#proxy(port)));
  }

  async #proxy(port: number): Promise<LinkProxy> {
    const proxy = await LinkProxy.to(port);
    this.#proxies.push(proxy);
    return proxy;
  }
}

function urlsOf(proxies: readonly LinkProxy[]): string {
  return proxies.map(({ url }) => url).join();
}

async function request<Body>(
  { port }: Certifier,
  method: string,
  path: string,
  body?: object,
  timeoutMs?: number,
): Promise<Body> {
  const response = await fetch(`http://127.0.0.1:${port}${path}`, {
    method,
    headers: { authorization: `Bearer ${TOKEN}`, ...(body && { 'content-type': 'application/json' }) },
    body: JSON.stringify(body),
    signal: timeoutMs ? AbortSignal.timeout(timeoutMs) : undefined,
  });
  const text = await response.text();
  if (!response.ok) throw new Error(`${method} ${path} gave ${response.status}: ${text}`);
  return JSON.parse(text);
}
