import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { ClusterStatus, Verification } from '../../certifier/admin.js';
import { initDirectory } from '../../cli/embedded/initdb.js';
import { plant } from '../history/plant.js';
import { type Connection, Connections } from '../support/connection.js';
import { freePort } from '../support/ports.js';
import { PASSWORDS, type Postgres, startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import { RECOVERY_TIMEOUT_MS } from './deployment.js';
import { LinkProxy } from './proxy.js';
import { Service, TOKEN } from './service.js';

const NAMES = ['n1', 'n2', 'n3'];
/** As `connect_timeout` in a URL with several hosts. */
const CONNECT_TIMEOUT_MS = 2000;

interface Ports {
  readonly sql: number;
  readonly http: number;
  readonly etcd: number;
  readonly peer: number;
}

/** PostgreSQL, etcd and a node, on loopback. */
export class Machine {
  readonly name: string;
  readonly ports: Ports;
  readonly server: Postgres;
  readonly folder = mkdtempSync(join(tmpdir(), 'onecopy-etcd-'));
  /** By the port that they lead to, all the ways in which its node reaches other machines. */
  readonly exits = new Map<number, LinkProxy>();
  etcd!: Service;
  node!: Service;

  constructor(name: string, ports: Ports, server: Postgres) {
    this.name = name;
    this.ports = ports;
    this.server = server;
  }

  /** To the etcd server itself, which `onecopy etcd` is the parent of. */
  signalEtcd(signal: NodeJS.Signals): void {
    const { pid, isRunning } = this.etcd.process;
    const children = isRunning
      ? readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g)
      : null;
    for (const child of children ?? []) process.kill(Number(child), signal);
  }

  async killEtcd(): Promise<void> {
    this.signalEtcd('SIGKILL');
    await this.etcd.kill();
  }

  async kill(): Promise<void> {
    await Promise.all([this.node.kill(), this.killEtcd(), this.server.kill()]);
  }

  /** Leaves it as it was before its first start. */
  async wipe(): Promise<void> {
    for (const folder of [this.folder, this.server.directory]) rmSync(folder, { recursive: true });
    await initDirectory(this.server.runtime, this.server.directory, PASSWORDS);
  }

  async restart(): Promise<void> {
    this.etcd.start();
    await this.server.start();
    this.node.start();
  }

  async http<Body>(method: string, path: string, timeoutMs = RECOVERY_TIMEOUT_MS): Promise<Body> {
    const options = {
      method,
      headers: { authorization: `Bearer ${TOKEN}` },
      signal: AbortSignal.timeout(timeoutMs),
    };
    const response = await fetch(`http://127.0.0.1:${this.ports.http}${path}`, options);
    if (!response.ok) throw new Error(`${method} ${path} gave ${response.status}: ${await response.text()}`);
    return (await response.json()) as Body;
  }
}

/** Three machines, each of which can be cut off from the others. */
export class Machines {
  readonly all: Machine[] = [];
  readonly #connections = new Connections();

  async start(): Promise<void> {
    for (const name of NAMES) {
      const ports = {
        sql: await freePort(),
        http: await freePort(),
        etcd: await freePort(),
        peer: await freePort(),
      };
      this.all.push(new Machine(name, ports, await startPostgres()));
    }
    for (const machine of this.all) await this.#launch(machine);
    await this.untilServing();
  }

  async stop(): Promise<void> {
    for (const machine of this.all) {
      for (const proxy of machine.exits.values()) proxy.close();
      await Promise.all([machine.node?.kill(), machine.etcd && machine.killEtcd(), machine.server.stop()]);
      rmSync(machine.folder, { recursive: true, force: true });
    }
    await this.#connections.closeAll();
  }

  /** Its etcd is frozen, which for the others is the same. Returns what mends it. */
  cutOff(machine: Machine): () => void {
    const ports = Object.values(machine.ports);
    const links = this.all.flatMap((each) =>
      [...each.exits].filter(([port]) => each === machine || ports.includes(port)).map(([, proxy]) => proxy),
    );
    for (const link of links) link.stall();
    machine.signalEtcd('SIGSTOP');
    return () => {
      machine.signalEtcd('SIGCONT');
      for (const link of links) link.heal();
    };
  }

  connectTo(
    { server, ports }: Machine,
    settings: Readonly<Record<string, string>> = {},
  ): Promise<Connection> {
    const options = Object.entries(settings)
      .map(([name, value]) => `-c onecopy.${name}=${value}`)
      .join(' ');
    return this.#connections.open({
      ...server.address,
      port: ports.sql,
      options,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    });
  }

  /** Tries each machine in turn, as with a URL that has several hosts. */
  async connect(settings: Readonly<Record<string, string>> = {}, first = 0): Promise<Connection> {
    for (let tried = 1; ; tried += 1) {
      try {
        return await this.connectTo(this.all[(first + tried - 1) % this.all.length] as Machine, settings);
      } catch (error) {
        if (tried === this.all.length) throw error;
      }
    }
  }

  ask<Body>(path: string): Promise<Body> {
    return until(() => Promise.any(this.all.map((machine) => machine.http<Body>('GET', path, 2000))));
  }

  async leader(): Promise<Machine> {
    const { leader } = await this.ask<ClusterStatus>('/v1/status');
    return this.all.find(({ name }) => name === leader) as Machine;
  }

  /** And until all three members of etcd do. */
  async untilServing(): Promise<void> {
    let status: ClusterStatus | undefined;
    const healthy = async ({ ports }: Machine) =>
      (await fetch(`http://127.0.0.1:${ports.etcd}/health`, { signal: AbortSignal.timeout(2000) })).ok;
    await until(async () => {
      status = await this.ask<ClusterStatus>('/v1/status');
      const serving = status.replicas.filter(({ state }) => state === 'serving');
      await Promise.all(this.all.map((machine) => machine.http('GET', '/readyz', 2000)));
      return serving.length === this.all.length && (await Promise.all(this.all.map(healthy))).every(Boolean);
    }, RECOVERY_TIMEOUT_MS).catch((cause) => {
      throw new Error(`not all machines serve: ${JSON.stringify(status?.replicas)}\n${this.logs()}`, {
        cause,
      });
    });
  }

  async expectConverged(): Promise<void> {
    const { ok, differences, replicas } = await until(() =>
      (this.all[0] as Machine).http<Verification>('POST', '/v1/verify'),
    );
    expect({ ok, differences, names: replicas.toSorted() }).toEqual({
      ok: true,
      differences: [],
      names: NAMES,
    });
  }

  logs(): string {
    return this.all
      .flatMap(({ node, etcd }) => [node.lastWords(), etcd.process.isRunning ? [] : etcd.lastWords()].flat())
      .join('\n');
  }

  async #launch(machine: Machine): Promise<void> {
    const { name, ports, exits, server } = machine;
    for (const other of this.all.filter((each) => each !== machine))
      for (const port of [other.ports.http, other.ports.etcd]) exits.set(port, await LinkProxy.to(port));
    const log = (portOf: (port: number) => number) =>
      `--log=etcd://${this.all.map((each) => `127.0.0.1:${portOf(each.ports.etcd)}`)}`;
    const peers = this.all.map((each) => `${each.name}=http://127.0.0.1:${each.ports.peer}`);
    machine.etcd = new Service(
      `etcd on ${name}`,
      ['etcd', `--name=${name}`, log(Number), `--peers=${peers}`, `--data=${machine.folder}`],
      {},
    );
    const detours = JSON.stringify(Object.fromEntries([...exits].map(([port, proxy]) => [port, proxy.port])));
    const flags = [
      `--name=${name}`,
      `--postgres=${server.agentUrl}`,
      `--port=${ports.sql}`,
      `--http-port=${ports.http}`,
    ];
    machine.node = new Service(
      name,
      ['node', ...flags, log((port) => exits.get(port)?.port ?? port)],
      plant({
        file: 'shared/channel/dial.js',
        find: 'new WebSocket(url.href',
        replace: `new WebSocket(url.href.replace(url.port, (${detours})[url.port] ?? url.port)`,
      }),
    );
  }
}
