/** The limits that a caller of `startBalancer` may change. */
export interface Limits {
  /** Logged-in SQL clients. Each also takes a backend, so PostgreSQL's own limit usually comes first. */
  readonly maxConnections: number;
  /** Sockets that have not logged in. Past it the oldest goes, so that squatters cannot keep others out. */
  readonly maxPendingLogins: number;
  /** From accepting a socket to checking its password. Longer than `replicaWaitMs`, which it includes. */
  readonly loginTimeoutMs: number;
  /** One message of a client. It is held whole, and the agent may need it as one string. */
  readonly maxMessageBytes: number;
  /** How long a request waits for any replica to serve. It spans a certifier's failover. */
  readonly replicaWaitMs: number;
  /** How long a request waits for its pinned replica. Short, since the SET that unpins waits too. */
  readonly pinnedWaitMs: number;
  /** How long a request waits for the home, before it runs elsewhere. It spans the drain of a home. */
  readonly homeWaitMs: number;
  /** How long `stop` lets open transactions run. */
  readonly stopGraceMs: number;
}

export const DEFAULT_LIMITS: Limits = {
  maxConnections: 5000,
  maxPendingLogins: 1000,
  loginTimeoutMs: 20_000,
  maxMessageBytes: 256 * 1024 * 1024,
  replicaWaitMs: 10_000,
  pinnedWaitMs: 3000,
  homeWaitMs: 6000,
  stopGraceMs: 5000,
};
