import { messageOf, OperatorError, SqlError } from '../../errors.js';
import type {
  AgentLink,
  AgentSession,
  Login,
  SessionEvent,
  SessionPeer,
  SessionReset,
} from '../../links/agent-link.js';
import type { ReplicaView } from '../../links/certifier-link.js';
import type { Frame } from '../../wire/frames.js';
import type { Channel } from '../channel.js';
import { channelUrl, dial } from '../dial.js';
import type { ClientOptions } from '../protocol.js';
import { LinkLost, Rpc } from '../rpc.js';
import { decodeError } from '../wire-error.js';
import type { AgentApi, BalancerApi, SessionId } from './messages.js';
import { Window } from './window.js';

export interface AgentClients {
  /** Undefined for a replica that has announced no address. */
  agentFor(replica: ReplicaView): AgentLink | undefined;
  close(): void;
}

/** A balancer's links to all agents. Each connects when it is first needed, and again after a loss. */
export function connectAgents(options: ClientOptions): AgentClients {
  const clients = new Map<string, AgentClient>();
  return {
    agentFor({ name, address }) {
      if (address === null) return undefined;
      let client = clients.get(name);
      if (client?.address !== address) {
        client?.close();
        client = new AgentClient(address, options);
        clients.set(name, client);
      }
      return client;
    },
    close() {
      for (const client of clients.values()) client.close();
    },
  };
}

class AgentClient implements AgentLink {
  readonly address: string;
  readonly #options: ClientOptions;
  readonly #stop = new AbortController();
  readonly #sessions = new Map<SessionId, RemoteSession>();
  #rpc: Rpc<AgentApi> | undefined;
  #dialing: Promise<Rpc<AgentApi>> | undefined;
  #lastId = 0;

  constructor(address: string, options: ClientOptions) {
    this.address = address;
    this.#options = options;
  }

  async verifier(user: string): Promise<string | null> {
    return (await this.#connected()).call('verifier', user).catch(rethrowForClient);
  }

  async open(login: Login, peer: SessionPeer): Promise<AgentSession> {
    const rpc = await this.#connected();
    this.#lastId += 1;
    const id = this.#lastId;
    const session = new RemoteSession(id, rpc, peer, () => this.#sessions.delete(id));
    this.#sessions.set(id, session);
    try {
      const facts = await rpc.call('open', id, login);
      // The link may have died between the answer and here, when there was no session to end.
      if (!this.#sessions.has(id)) throw new LinkLost('the connection closed');
      session.opened = true;
      return Object.assign(session, facts);
    } catch (error) {
      this.#sessions.delete(id);
      return rethrowForClient(error);
    }
  }

  close(): void {
    this.#stop.abort();
    this.#rpc?.close('the link is no longer needed');
  }

  #connected(): Rpc<AgentApi> | Promise<Rpc<AgentApi>> {
    if (this.#rpc) return this.#rpc;
    this.#dialing ??= this.#dial().finally(() => {
      this.#dialing = undefined;
    });
    return this.#dialing;
  }

  async #dial(): Promise<Rpc<AgentApi>> {
    try {
      this.#stop.signal.throwIfAborted();
      this.#rpc = this.#attach(
        await dial(channelUrl(this.address, 'agent'), this.#options, this.#stop.signal),
      );
      return this.#rpc;
    } catch (error) {
      this.#options.logger[error instanceof OperatorError ? 'error' : 'debug'](messageOf(error));
      throw unreachable(error);
    }
  }

  #attach(channel: Channel): Rpc<AgentApi> {
    const sessions = this.#sessions;
    const handlers: BalancerApi = {
      replies: (id, replies) => sessions.get(id)?.replies(replies),
      committing: (id, commit) => sessions.get(id)?.peer.committing(commit) ?? false,
      leaving: (id) => sessions.get(id)?.peer.leaving() ?? false,
      closed: (id, fatal) => sessions.get(id)?.closed(fatal && (decodeError(fatal) as SqlError)),
      credit: (id, bytes) => sessions.get(id)?.credit(bytes),
    };
    return new Rpc(channel, handlers, (reason) => {
      this.#rpc = undefined;
      if (!this.#stop.signal.aborted)
        this.#options.logger.warn({ agent: this.address, reason }, 'lost an agent');
      for (const session of [...sessions.values()]) session.closed(null);
    });
  }
}

function unreachable(cause: unknown): SqlError {
  return new SqlError('57P03', 'the replica cannot be reached', { detail: messageOf(cause) });
}

function rethrowForClient(error: unknown): never {
  throw error instanceof LinkLost ? unreachable(error) : error;
}

/** Stands in for a session of the agent towards the balancer. */
class RemoteSession {
  readonly peer: SessionPeer;
  /** Until then a failure rejects `open`, and the peer hears nothing of it. */
  opened = false;
  readonly #id: SessionId;
  readonly #rpc: Rpc<AgentApi>;
  readonly #forget: () => void;
  readonly #window = new Window();

  constructor(id: SessionId, rpc: Rpc<AgentApi>, peer: SessionPeer, forget: () => void) {
    this.#id = id;
    this.#rpc = rpc;
    this.peer = peer;
    this.#forget = forget;
  }

  send(frames: readonly Frame[]): boolean {
    this.#rpc.note('send', this.#id, frames);
    this.#window.sent(frames);
    return !this.#window.full;
  }

  reset(reset: SessionReset): Promise<void> {
    return this.#rpc.call('reset', this.#id, reset).catch(rethrowForClient);
  }

  setPaused(paused: boolean): void {
    this.#rpc.note('setPaused', this.#id, paused);
  }

  cancel(): void {
    this.#rpc.note('cancel', this.#id);
  }

  close(): void {
    this.#forget();
    this.#rpc.note('close', this.#id);
  }

  replies(replies: readonly (Frame | SessionEvent)[]): void {
    this.#window.received(replies);
    // The peer first: if it pauses, the agent hears of that before it gets room to send more.
    this.peer.replies(replies);
    const bytes = this.#window.takeCredit();
    if (bytes > 0) this.#rpc.note('credit', this.#id, bytes);
  }

  credit(bytes: number): void {
    const wasFull = this.#window.full;
    this.#window.credited(bytes);
    if (wasFull && !this.#window.full) this.peer.drained();
  }

  closed(fatal: SqlError | null): void {
    this.#forget();
    if (this.opened) this.peer.closed(fatal);
  }
}
