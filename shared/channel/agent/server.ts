import { SqlError } from '../../errors.js';
import type {
  AgentLink,
  AgentSession,
  Login,
  PendingCommit,
  SessionEvent,
  SessionPeer,
  SessionReset,
} from '../../links/agent-link.js';
import type { Frame } from '../../wire/frames.js';
import { acceptChannels, type ChannelServer, type Upgrading } from '../accept.js';
import type { Channel } from '../channel.js';
import type { ServerOptions } from '../protocol.js';
import { Rpc } from '../rpc.js';
import { encodeError } from '../wire-error.js';
import type { AgentApi, BalancerApi, SessionFacts, SessionId } from './messages.js';
import { Window } from './window.js';

/** Lets balancers reach an agent through `server`. `current` returns null until the agent has started. */
export function acceptAgentLinks(
  server: Upgrading,
  current: () => AgentLink | null,
  options: ServerOptions,
): ChannelServer {
  const serve = (channel: Channel, agent: AgentLink): void => serveBalancer(channel, agent, options);
  return acceptChannels(
    server,
    { kind: 'agent', current, absence: 'the agent is not running', serve },
    options,
  );
}

function serveBalancer(channel: Channel, agent: AgentLink, { logger }: ServerOptions): void {
  const sessions = new Map<SessionId, ServedSession>();
  const handlers: AgentApi = {
    verifier: (user) => agent.verifier(user),
    open: (id, login) => {
      const session = new ServedSession(id, rpc, () => sessions.delete(id));
      sessions.set(id, session);
      return session.open(agent, login);
    },
    send: (id, frames) => sessions.get(id)?.send(frames),
    reset: (id, reset) => sessions.get(id)?.reset(reset) ?? Promise.reject(sessionEnded()),
    setPaused: (id, paused) => sessions.get(id)?.setPaused(paused),
    cancel: (id) => sessions.get(id)?.cancel(),
    close: (id) => sessions.get(id)?.close(),
    credit: (id, bytes) => sessions.get(id)?.credit(bytes),
  };
  const rpc = new Rpc<BalancerApi>(channel, handlers, (reason) => {
    logger.info({ reason, sessions: sessions.size }, 'the link to a balancer ended');
    for (const session of sessions.values()) session.close();
  });
}

function sessionEnded(): SqlError {
  return new SqlError('57P03', 'the session on the replica has ended');
}

/** Stands in for the balancer towards one session of the agent. */
class ServedSession implements SessionPeer {
  readonly #id: SessionId;
  readonly #rpc: Rpc<BalancerApi>;
  readonly #forget: () => void;
  readonly #window = new Window();
  #session: AgentSession | undefined;
  #ended = false;
  #clientPaused = false;
  #paused = false;

  constructor(id: SessionId, rpc: Rpc<BalancerApi>, forget: () => void) {
    this.#id = id;
    this.#rpc = rpc;
    this.#forget = forget;
  }

  async open(agent: AgentLink, login: Login): Promise<SessionFacts> {
    try {
      this.#session = await agent.open(login, this);
    } catch (error) {
      this.#end();
      throw error;
    }
    if (this.#ended) {
      this.#session.close();
      throw sessionEnded();
    }
    const { greeting, pid, state } = this.#session;
    return { greeting, pid, state };
  }

  send(frames: readonly Frame[]): void {
    this.#window.received(frames);
    // While the session has more input than it wants, the balancer gets no credit.
    if (this.#session?.send(frames)) this.drained();
  }

  async reset(reset: SessionReset): Promise<void> {
    await this.#session?.reset(reset);
    // The input that it dropped will never drain.
    this.drained();
  }

  setPaused(paused: boolean): void {
    this.#clientPaused = paused;
    this.#pace();
  }

  credit(bytes: number): void {
    this.#window.credited(bytes);
    this.#pace();
  }

  cancel(): void {
    this.#session?.cancel();
  }

  close(): void {
    this.#end();
    this.#session?.close();
  }

  replies(replies: readonly (Frame | SessionEvent)[]): void {
    this.#rpc.note('replies', this.#id, replies);
    this.#window.sent(replies);
    this.#pace();
  }

  /** Without an answer the balancer may be running the transaction again elsewhere, so it must not commit. */
  committing(commit: PendingCommit): Promise<boolean> {
    return this.#rpc.call('committing', this.#id, commit).catch(() => false);
  }

  leaving(): Promise<boolean> {
    return this.#rpc.call('leaving', this.#id).catch(() => false);
  }

  drained(): void {
    const bytes = this.#window.takeCredit();
    if (bytes > 0) this.#rpc.note('credit', this.#id, bytes);
  }

  closed(fatal: SqlError | null): void {
    this.#end();
    this.#rpc.note('closed', this.#id, fatal && encodeError(fatal));
  }

  #pace(): void {
    const paused = this.#clientPaused || this.#window.full;
    if (paused === this.#paused || !this.#session) return;
    this.#paused = paused;
    this.#session.setPaused(paused);
  }

  #end(): void {
    this.#ended = true;
    this.#forget();
  }
}
