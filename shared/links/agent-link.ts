import type { SqlError } from '../errors.js';
import type { IsolationPolicy, Settings } from '../settings.js';
import type { Frame } from '../wire/frames.js';
import type { Version } from '../writeset.js';

/** What a balancer asks of one replica's agent: the agent itself in `onecopy up`, else a client for it. */
export interface AgentLink {
  /** The role's stored password, as of the newest version; null when it has none or does not exist. */
  verifier(user: string): Promise<string | null>;
  /** Logs in to PostgreSQL as the client's role. Rejects with the SqlError to give the client. */
  open(login: Login, peer: SessionPeer): Promise<AgentSession>;
}

export interface Login {
  readonly user: string;
  /** Empty for the replicated database, whatever its name. */
  readonly database: string;
  /** SCRAM's ClientKey, recovered from the client's proof. */
  readonly clientKey: Buffer;
  /** The other parameters of the startup message, `options` among them. */
  readonly parameters: Readonly<Record<string, string>>;
  /** The default of `onecopy.isolation`, where the balancer has one. */
  readonly isolation?: IsolationPolicy;
  /** Whether the balancer routes by homes. */
  readonly homes?: boolean;
  /** Set when each transaction is known in full before it begins, and can be run again without its client noticing. */
  readonly whole?: {
    /** Declared for each of them, besides those of `onecopy.lane`. */
    readonly lanes: readonly string[];
    /** A transaction holds several clients' requests. What could leak between them fails with `UNCHAINABLE`. */
    readonly chained: boolean;
  };
}

/**
 * One client's backend on one replica. It takes frontend messages and answers as PostgreSQL would.
 * A request is everything up to a Sync, or one Query or FunctionCall with its COPY data; the
 * balancer sends the next only after the ReadyForQuery of the one before.
 */
export interface AgentSession {
  /** The ParameterStatus messages of the login. */
  readonly greeting: readonly Frame[];
  readonly pid: number;
  /** The state at login, with `onecopy.*` settings from `options` or from the role. */
  readonly state: SessionState;
  /** The session owns the frames from here on. After `false`, wait for `SessionPeer.drained`. */
  send(frames: readonly Frame[]): boolean;
  /**
   * Drops unread input, rolls back, and takes on the given state. Whatever it sends before the
   * promise resolves belongs to the past. Rejects when the state cannot be restored.
   */
  reset(reset: SessionReset): Promise<void>;
  /** Holds replies back while the client is not reading. */
  setPaused(paused: boolean): void;
  cancel(): void;
  close(): void;
}

export interface SessionReset {
  readonly state: SessionState;
  readonly statements: readonly PreparedStatement[];
  /** The newest version that the connection has seen. */
  readonly seen: Version;
  /**
   * - `none`: outside a transaction.
   * - `lost`: the next statement but a ROLLBACK fails with `error`, inside a block if `inBlock`.
   * - `failed`: in a block whose error the client has already had.
   */
  readonly transaction:
    | { readonly kind: 'none' | 'failed' }
    | { readonly kind: 'lost'; readonly error: Frame; readonly inBlock: boolean };
  /** Lets at most one transaction with this key commit; a second fails with `DUPLICATE_REQUEST`. */
  readonly idempotencyKey?: string;
}

/** The SQLSTATE of a commit whose idempotency key has already committed. */
export const DUPLICATE_REQUEST = 'OC001';
/** The SQLSTATE of a statement that was not run, since it needs a transaction to itself. */
export const UNCHAINABLE = 'OC002';

/** The balancer's side of a session. Calls arrive in order. */
export interface SessionPeer {
  /** Backend messages and events, in the order in which they took effect. */
  replies(replies: readonly (Frame | SessionEvent)[]): void;
  /**
   * The agent asks before it certifies, so that the balancer knows what to ask about if the agent
   * dies. `false` forbids the commit; the balancer must then `reset` the session.
   */
  committing(commit: PendingCommit): boolean | Promise<boolean>;
  /** The request belongs on the home. With `true` the balancer runs it there, and must `reset` this session to use it again. */
  leaving(): boolean | Promise<boolean>;
  drained(): void;
  /**
   * The session is gone. With a `fatal` error PostgreSQL ended it on purpose, as for an idle
   * timeout, and the client's connection ends too; without one, it may move to another replica.
   */
  closed(fatal: SqlError | null): void;
}

export interface PendingCommit {
  readonly id: string;
  /** What the client is owed if it committed, before ReadyForQuery; null when the request goes on. */
  readonly completion: readonly Frame[] | null;
}

export type SessionEvent =
  /** The next ErrorResponse reports a lost race. Running the transaction again may win. */
  | { readonly kind: 'lost' }
  /** The transaction can run only on that replica. `lost` follows, so that it is run again there. */
  | { readonly kind: 'needs'; readonly replica: string }
  /** This replica is too far behind to start the transaction; the next ErrorResponse is its 57P03. */
  | { readonly kind: 'unavailable' }
  /** A transaction committed, or something else took effect that must not run twice. */
  | { readonly kind: 'barrier' }
  /** The next message tells where or when the transaction runs, and is no part of what it read. */
  | { readonly kind: 'aside' }
  | { readonly kind: 'seen'; readonly version: Version }
  /** Sent when a transaction that changed it ends, and before `committing`. */
  | { readonly kind: 'state'; readonly state: SessionState }
  | { readonly kind: 'prepared'; readonly statement: PreparedStatement }
  /** A null name stands for all named statements. */
  | { readonly kind: 'deallocated'; readonly name: string | null };

/** A statement of the extended protocol; the unnamed one has the name ''. */
export interface PreparedStatement {
  readonly name: string;
  readonly parse: Frame;
}

/** What a connection carries between transactions. The balancer routes by it, and restores it unread. */
export interface SessionState {
  readonly settings: Settings;
  /**
   * - `free`: moves at no cost.
   * - `reluctant`: a move loses `currval` or cached type ids, so it moves only when it must or is told to.
   * - `bound`: has temporary tables, held cursors or advisory locks, and ends with its backend.
   */
  readonly mobility: 'free' | 'reluctant' | 'bound';
  /** Where its next transaction should begin, if it is not pinned. */
  readonly place: 'home' | 'any';
  /** Session-level PostgreSQL settings, in the order in which to restore them. */
  readonly variables: readonly (readonly [name: string, value: string])[];
  /** Statements made with PREPARE. */
  readonly prepares: readonly (readonly [name: string, sql: string])[];
  readonly channels: readonly string[];
}
