import { SqlError } from '../../shared/errors.js';
import type {
  AgentLink,
  AgentSession,
  Login,
  PendingCommit,
  SessionEvent,
  SessionPeer,
  SessionReset,
} from '../../shared/links/agent-link.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Replica } from '../routing/replica.js';

export type Reply = Frame | SessionEvent;

export function isFrame(reply: Reply): reply is Frame {
  return reply instanceof Uint8Array;
}

export function sessionGone(): SqlError {
  return new SqlError('08006', 'the session on the replica has ended');
}

/** One of a connection's sessions. Only the one in use has a peer; what a spare says is dropped. */
export class Backend implements SessionPeer {
  readonly replica: Replica;
  peer: SessionPeer | null = null;
  /** The agent has asked for a pause in its input. */
  full = false;
  #session: AgentSession | undefined;
  #alive = true;
  #failReset: ((error: Error) => void) | undefined;

  private constructor(replica: Replica) {
    this.replica = replica;
  }

  static async open(replica: Replica, agent: AgentLink | undefined, login: Login): Promise<Backend> {
    const backend = new Backend(replica);
    backend.#session = await agent?.open(login, backend);
    if (!backend.#session || !backend.#alive) throw sessionGone();
    return backend;
  }

  get alive(): boolean {
    return this.#alive;
  }

  get session(): AgentSession {
    if (!this.#session) throw sessionGone();
    return this.#session;
  }

  send(frames: readonly Frame[]): void {
    if (!this.session.send(frames)) this.full = true;
  }

  /** Settles even when the session dies in the meantime. */
  reset(reset: SessionReset): Promise<void> {
    this.full = false;
    this.session.setPaused(false);
    return new Promise((resolve, reject) => {
      this.#failReset = reject;
      this.session.reset(reset).then(resolve, reject);
    });
  }

  close(): void {
    if (!this.#alive) return;
    this.peer = null;
    this.closed(null);
    this.session.close();
  }

  replies(replies: readonly Reply[]): void {
    this.peer?.replies(replies);
  }

  committing(commit: PendingCommit): boolean | Promise<boolean> {
    return this.peer?.committing(commit) ?? false;
  }

  leaving(): boolean | Promise<boolean> {
    return this.peer?.leaving() ?? false;
  }

  drained(): void {
    this.full = false;
    this.peer?.drained();
  }

  closed(fatal: SqlError | null): void {
    const { peer } = this;
    this.#alive = false;
    this.peer = null;
    this.#failReset?.(sessionGone());
    peer?.closed(fatal);
  }
}
