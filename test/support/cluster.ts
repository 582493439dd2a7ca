import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { expect } from 'vitest';
import type { ClusterStatus } from '../../certifier/admin.js';
import type { JobsReport } from '../../certifier/jobs/model.js';
import { AGENT_ROLE } from '../../cli/embedded/initdb.js';
import { endOrphans } from '../../cli/embedded/orphans.js';
import type { ServerAddress } from '../../replica-agent/options.js';
import { type Command, type CommandOptions, onecopy } from './command.js';
import { type Connection, Connections } from './connection.js';
import { fillFromTemplate } from './templates.js';
import { until } from './until.js';

export interface ClusterOptions {
  readonly replicas?: number;
  /** More flags for `onecopy up`, such as `['--certification', 'rssi']`. */
  readonly flags?: readonly string[];
  readonly env?: CommandOptions['env'];
  /** It is to make its own data folder, and not start from a copy of a new one. */
  readonly fresh?: boolean;
}

export interface ConnectOptions extends pg.ClientConfig {
  /** Pins the connection. */
  readonly replica?: string;
  /** Settings for the `options` parameter, such as `{ 'onecopy.retry': 'off' }`. */
  readonly settings?: Readonly<Record<string, string>>;
}

export interface HttpReply<Body> {
  readonly status: number;
  readonly headers: Headers;
  /** Parsed when it is JSON, else the text. */
  readonly body: Body;
}

/** Runs the built `onecopy up` on free ports in a new folder. TEST_LOGS=1 shows its log. */
export async function startCluster(options: ClusterOptions = {}): Promise<Cluster> {
  const cluster = new Cluster(await mkdtemp(join(tmpdir(), 'onecopy-test-')), options);
  const { replicas = 3, fresh } = options;
  try {
    if (!fresh) await fillFromTemplate(cluster.data, `${replicas} replicas`, (data) => found(data, replicas));
    await cluster.start();
  } catch (error) {
    await cluster.stop();
    throw error;
  }
  return cluster;
}

async function found(data: string, replicas: number): Promise<void> {
  const cluster = new Cluster(data, { replicas });
  try {
    await cluster.start();
    await until(async () => (await cluster.http<JobsReport>('GET', '/v1/jobs')).body.queue.state === 'up');
  } finally {
    await cluster.process.stop();
  }
}

export class Cluster {
  readonly data: string;
  /** As printed, with the password. */
  url = '';
  /** Ends with a slash. */
  httpUrl = '';
  process!: Command;
  readonly #options: ClusterOptions;
  readonly #connections = new Connections();

  constructor(data: string, options: ClusterOptions = {}) {
    this.data = data;
    this.#options = options;
  }

  /** As `postgres`, through the balancer. It also serves as a node-postgres configuration. */
  get address(): ServerAddress {
    const { hostname, port, password } = new URL(this.url);
    const login = { user: 'postgres', password: decodeURIComponent(password), database: 'postgres' };
    return { host: hostname, port: Number(port), ...login };
  }

  get port(): number {
    return this.address.port;
  }

  get password(): string {
    return this.address.password;
  }

  get token(): string {
    return this.#secrets().token;
  }

  get replicas(): string[] {
    const folder = join(this.data, 'replicas');
    return existsSync(folder) ? readdirSync(folder).sort() : [];
  }

  /** Starts the process without waiting for it. A restart keeps the ports. */
  launch(overrides: ClusterOptions = {}): Command {
    const { replicas = 3, flags = [], env } = { ...this.#options, ...overrides };
    const [port, httpPort] = [this.url, this.httpUrl].map((url) => (url ? new URL(url).port : '0'));
    const ports = [`--port=${port}`, `--http-port=${httpPort}`];
    this.process = onecopy(['up', `--data=${this.data}`, `--replicas=${replicas}`, ...ports, ...flags], {
      env,
    });
    return this.process;
  }

  async start(overrides: ClusterOptions = {}): Promise<void> {
    this.launch(overrides);
    this.url = await this.process.printed(/^sql +(\S+)\n/m);
    this.httpUrl = await this.process.printed(/^dashboard +(\S+)\n/m);
  }

  /** Through the balancer. A string names the replica to pin to. */
  connect(options: string | ConnectOptions = {}): Promise<Connection> {
    const { replica, settings, ...config } = typeof options === 'string' ? { replica: options } : options;
    const all = Object.entries({ ...(replica && { 'onecopy.replica': replica }), ...settings });
    const flags = all.map(([name, value]) => `-c ${name}=${value.replace(/[\\ ]/g, '\\$&')}`).join(' ');
    return this.#connections.open({ ...this.address, options: flags || undefined, ...config });
  }

  /** Runs statements on a connection of their own, and returns the rows of the last. */
  async run<Row extends pg.QueryResultRow = pg.QueryResultRow>(
    ...statements: readonly string[]
  ): Promise<Row[]> {
    const connection = await this.connect();
    return connection.run<Row>(...statements).finally(() => connection.end());
  }

  /** The way into a replica's own server, past onecopy, as the agent's superuser. */
  directAddress(replica: string): ServerAddress {
    const [, , , port, host = ''] = this.#pidFile(replica);
    const password = this.#secrets().agentPassword;
    return { host, port: Number(port), user: AGENT_ROLE, password, database: 'postgres' };
  }

  direct(replica: string): Promise<Connection> {
    return this.#connections.open(this.directAddress(replica));
  }

  /** Sends the bearer token, and `body` as JSON. */
  async http<Body = Record<string, unknown>>(
    method: string,
    path: string,
    body?: unknown,
    headers: Readonly<Record<string, string>> = {},
  ): Promise<HttpReply<Body>> {
    const json = body === undefined ? undefined : { 'content-type': 'application/json' };
    const response = await fetch(new URL(path, this.httpUrl), {
      method,
      headers: { authorization: `Bearer ${this.token}`, ...json, ...headers },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
    const isJson = response.headers.get('content-type')?.includes('json');
    const parsed = await (isJson ? response.json() : response.text());
    return { status: response.status, headers: response.headers, body: parsed as Body };
  }

  async status(): Promise<ClusterStatus> {
    return (await this.http<ClusterStatus>('GET', '/v1/status')).body;
  }

  async untilServing(...replicas: readonly string[]): Promise<void> {
    await until(async () => {
      const states = new Map((await this.status()).replicas.map(({ name, state }) => [name, state]));
      return (replicas.length > 0 ? replicas : [...states.keys()]).every(
        (name) => states.get(name) === 'serving',
      );
    });
  }

  /** Waits until every replica has applied the log, then compares their rows directly and by `verify`. */
  async expectConverged(): Promise<void> {
    const { version } = await this.status();
    const [first, ...others] = await Promise.all(this.replicas.map((name) => this.#contents(name, version)));
    for (const other of others) expect(other).toEqual(first);
    expect((await this.http('POST', '/v1/verify')).body).toMatchObject({ ok: true, differences: [] });
  }

  serverPid(replica: string): number {
    return Number(this.#pidFile(replica)[0]);
  }

  /** Kills a replica's PostgreSQL, and resolves once it is gone. `up` restarts it: see `untilServing`. */
  async killReplica(replica: string): Promise<void> {
    const pid = this.serverPid(replica);
    process.kill(pid, 'SIGKILL');
    await until(() => !isAlive(pid));
  }

  /** `kill -9` of the process, and unless told otherwise of its replicas' servers too. */
  async kill({ servers = true } = {}): Promise<void> {
    const pids = servers ? this.replicas.map((replica) => this.serverPid(replica)) : [];
    await this.process.stop('SIGKILL');
    for (const pid of pids) process.kill(pid, 'SIGKILL');
  }

  /** A clean stop and a start on the same folder and ports. */
  async restart(overrides: ClusterOptions = {}): Promise<void> {
    await this.process.stop();
    await this.start(overrides);
  }

  /** Ends the cluster and its connections, and removes its data. */
  async stop(): Promise<void> {
    const closed = this.#connections.closeAll();
    await this.process.stop();
    await closed;
    const directories = [...this.replicas.map((name) => join('replicas', name)), 'jobs'];
    await Promise.all(
      directories
        .map((path) => join(this.data, path))
        .filter(existsSync)
        .map(endOrphans),
    );
    await rm(this.data, { recursive: true, force: true });
  }

  /** Each table's row count and digest. */
  async #contents(replica: string, version: number): Promise<Record<string, unknown>> {
    const db = await until(() => this.direct(replica));
    const applied = 'SELECT coalesce(max(version), 0) >= $1 FROM pg_onecopy.applied';
    await until(() => db.value(applied, [version]));
    const tables = await db.run<{ name: string }>(`
      SELECT format('%I.%I', nspname, relname) AS name
      FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
      WHERE relkind IN ('r', 'm') AND relispopulated AND nspname !~ '^(pg_|information_schema$)'`);
    const contents: Record<string, unknown> = {};
    for (const { name } of tables) {
      contents[name] = await db.value(`SELECT count(*) || ' rows, ' ||
        coalesce(sum(hashtextextended(ROW(t.*)::text, 0)), 0) FROM ONLY ${name} t`);
    }
    await db.end();
    return contents;
  }

  #pidFile(replica: string): string[] {
    return readFileSync(join(this.data, 'replicas', replica, 'postmaster.pid'), 'utf8').split('\n');
  }

  #secrets(): { token: string; agentPassword: string } {
    return JSON.parse(readFileSync(join(this.data, 'secrets.json'), 'utf8'));
  }
}

export function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
