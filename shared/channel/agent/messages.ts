import type {
  AgentLink,
  AgentSession,
  Login,
  PendingCommit,
  SessionEvent,
  SessionReset,
} from '../../links/agent-link.js';
import type { Frame } from '../../wire/frames.js';
import type { WireError } from '../wire-error.js';

/** Chosen by the balancer, and unique on its channel. */
export type SessionId = number;

export type SessionFacts = Omit<AgentSession, 'send' | 'reset' | 'setPaused' | 'cancel' | 'close'>;

/** What a balancer sends. */
export interface AgentApi {
  verifier: AgentLink['verifier'];
  open(id: SessionId, login: Login): Promise<SessionFacts>;
  send(id: SessionId, frames: readonly Frame[]): void;
  reset(id: SessionId, reset: SessionReset): Promise<void>;
  setPaused(id: SessionId, paused: boolean): void;
  cancel(id: SessionId): void;
  close(id: SessionId): void;
  credit(id: SessionId, bytes: number): void;
}

/** What an agent sends. */
export interface BalancerApi {
  replies(id: SessionId, replies: readonly (Frame | SessionEvent)[]): void;
  committing(id: SessionId, commit: PendingCommit): boolean | Promise<boolean>;
  leaving(id: SessionId): boolean | Promise<boolean>;
  closed(id: SessionId, fatal: WireError | null): void;
  credit(id: SessionId, bytes: number): void;
}
