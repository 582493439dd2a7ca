import { randomUUID } from 'node:crypto';
import {
  type ActivityRow,
  type BusyClients,
  type ClientsMessage,
  type ClientsReply,
  type ClientsRequest,
  MAX_BUSY_CLIENTS,
  oldestFirst,
} from '../../shared/clients.js';
import type { ReplicaView } from '../../shared/links/certifier-link.js';
import { type Frame, HEADER_BYTES } from '../../shared/wire/frames.js';
import type { LocalClients } from './local-clients.js';

/** How long the other replicas have to answer. */
const MAX_WAIT_MS = 3000;
/** A connection that was moving may have had no session on one replica yet, and only a spare on the other. */
const MAX_TERMINATE_ROUNDS = 3;

export interface ClientsOptions {
  readonly name: string;
  readonly local: LocalClients;
  replicas(): readonly ReplicaView[];
  broadcast(message: ClientsMessage): Promise<void>;
}

/** `silent` names the replicas that may have clients and did not answer. */
interface Replies {
  readonly replies: readonly ClientsReply[];
  readonly silent: readonly string[];
}

/** The clients of all replicas, for `pg_stat_activity` and the functions that signal them. */
export class Clients {
  readonly #options: ClientsOptions;
  /** By id, the requests that wait for replies. Each is for a backend that waits in turn. */
  readonly #waiting = new Map<string, (replica: string, reply: ClientsReply) => void>();

  constructor(options: ClientsOptions) {
    this.#options = options;
  }

  async activity(): Promise<{ rows: ActivityRow[]; silent: readonly string[] }> {
    const [here, { replies, silent }] = await Promise.all([
      this.#options.local.list(),
      this.#askOthers({ kind: 'list' }),
    ]);
    const sessions = [...here.clients, ...replies.flatMap((reply) => reply.found)];
    const inUse = new Map(sessions.sort((a, b) => b.quietMs - a.quietMs).map(({ row }) => [row.pid, row]));
    return { rows: [...here.others, ...inUse.values()], silent };
  }

  /** Those of this replica alone. */
  async busy(): Promise<BusyClients> {
    const { name: replica, local } = this.#options;
    const rows = (await local.list()).clients.map(({ row }) => row).filter(({ state }) => state !== 'idle');
    const since = (time: unknown): number => Math.max(0, Date.now() - Date.parse(String(time)) || 0);
    const clients = rows.map((row) => ({
      pid: row.pid,
      replica,
      database: String(row.datname),
      user: String(row.usename),
      application: String(row.application_name),
      state: String(row.state),
      query: String(row.query),
      stateMs: since(row.state === 'active' ? row.query_start : row.state_change),
      transactionMs: since(row.xact_start),
      awaits: row.wait_event_type === 'Lock' ? String(row.wait_event) : null,
      blockers: row.blockers as readonly number[],
    }));
    return { clients: oldestFirst(clients).slice(0, MAX_BUSY_CLIENTS), count: clients.length };
  }

  async ownerOf(pid: number): Promise<{ user: unknown; silent: readonly string[] }> {
    const request = { kind: 'find', pid } as const;
    const here = await this.#options.local.serve(request);
    const { replies, silent } =
      here.found.length > 0 ? { replies: [here], silent: [] } : await this.#askOthers(request);
    return { user: replies.flatMap((reply) => reply.found)[0]?.row.usename ?? null, silent };
  }

  async cancel(pid: number): Promise<true> {
    await this.#askAll({ kind: 'cancel', pid });
    return true;
  }

  /** Returns false if it was to wait, and a backend is still there. */
  async terminate(pid: number, waitMs: number): Promise<boolean> {
    let lingers = false;
    for (let round = 0; round < MAX_TERMINATE_ROUNDS; round += 1) {
      const { replies, silent } = await this.#askAll({ kind: 'terminate', pid, waitMs });
      lingers ||= replies.some((reply) => reply.lingers);
      if (silent.length > 0 || replies.every((reply) => reply.found.length === 0)) break;
    }
    return !lingers || waitMs === 0;
  }

  /** A NotificationResponse, with the id by which its sender knows itself. */
  fromClient(notification: Frame): Frame {
    const copy = Buffer.from(notification);
    copy.writeInt32BE(this.#options.local.clientOf(notification.readInt32BE(HEADER_BYTES)), HEADER_BYTES);
    return copy;
  }

  pids(): Promise<Record<number, number>> {
    return this.#options.local.pids();
  }

  post(slot: number, label: string, answer: Buffer): Promise<void> {
    return this.#options.local.post(slot, label, answer);
  }

  async hear(message: ClientsMessage): Promise<void> {
    const { name, local, broadcast } = this.#options;
    if (message.kind === 'tell-clients')
      return this.#waiting.get(message.id)?.(message.replica, message.reply);
    await broadcast({
      kind: 'tell-clients',
      id: message.id,
      replica: name,
      reply: await local.serve(message.request),
    });
  }

  async #askAll(request: ClientsRequest): Promise<Replies> {
    const [here, { replies, silent }] = await Promise.all([
      this.#options.local.serve(request),
      this.#askOthers(request),
    ]);
    return { replies: [here, ...replies], silent };
  }

  async #askOthers(request: ClientsRequest): Promise<Replies> {
    const { name, replicas, broadcast } = this.#options;
    const id = randomUUID();
    const others = replicas().filter((replica) => replica.name !== name);
    const awaited = new Set(
      others.filter(({ state }) => state !== 'offline' && state !== 'failed').map((replica) => replica.name),
    );
    const replies: ClientsReply[] = [];
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      if (awaited.size === 0) return resolve();
      timer = setTimeout(resolve, MAX_WAIT_MS);
      this.#waiting.set(id, (replica, reply) => {
        replies.push(reply);
        if (awaited.delete(replica) && awaited.size === 0) resolve();
      });
      // It resolves once the others have answered, if they do.
      broadcast({ kind: 'ask-clients', id, request }).then(resolve, () => resolve());
    });
    clearTimeout(timer);
    this.#waiting.delete(id);
    const busy = others.filter(({ state }) => state === 'serving' || state === 'draining');
    return { replies, silent: busy.map((replica) => replica.name).filter((each) => awaited.has(each)) };
  }
}
