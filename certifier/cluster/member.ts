import {
  NO_TOTALS,
  type ReplicaPort,
  type ReplicaProgress,
  type ReplicaState,
  type ReplicaView,
} from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import type { ReplicaStatus } from '../admin.js';
import type { RefreshStream } from './refresh-stream.js';

const NO_PROGRESS: ReplicaProgress = {
  state: 'catching-up',
  applied: 0,
  durable: 0,
  open: [],
  sessions: 0,
  totals: NO_TOTALS,
};

/** An agent's present connection to the certifier. */
export interface Connection {
  readonly name: string;
  readonly port: ReplicaPort;
  stream: RefreshStream | null;
  /** Why the certifier cannot send it the log. */
  fault: string | null;
}

/** One replica, connected or not. */
export class Member {
  readonly name: string;
  address: string | null = null;
  connection: Connection | null = null;
  /** The last report to this certifier. */
  progress = NO_PROGRESS;
  /** When it was last connected and sound, or when this certifier took the lead. */
  seenAtMs: number;
  drain: 'draining' | 'drained' | null = null;
  /** Why its data is known to be wrong. */
  condemned: string | null = null;
  behindMs = 0;
  slow = false;
  lagging = false;

  constructor(name: string, nowMs: number) {
    this.name = name;
    this.seenAtMs = nowMs;
  }

  get applied(): Version {
    return this.progress.applied;
  }

  get state(): ReplicaState {
    if (!this.connection) return 'offline';
    if (this.condemned !== null || this.connection.fault !== null || this.progress.state === 'failed')
      return 'failed';
    return this.drain ?? (this.lagging ? 'lagging' : this.progress.state);
  }

  /** Whether it is connected and applying the log. */
  get follows(): boolean {
    return Boolean(this.connection?.stream) && this.state !== 'failed';
  }

  /** Whether it follows the log and has caught up with it, in service or not. */
  get current(): boolean {
    return this.follows && this.progress.state === 'serving' && !this.lagging;
  }

  /** It has yet to say how far it is. What it said before may have been lost in a crash. */
  connect(connection: Connection, address: string | null): void {
    this.connection = connection;
    this.address = address;
    this.behindMs = 0;
    this.slow = false;
    this.lagging = false;
    this.progress = { ...this.progress, state: 'catching-up' };
  }

  view(): ReplicaView {
    const { name, state, address } = this;
    return { name, state, address, slow: this.slow && state === 'serving' };
  }

  status(): ReplicaStatus {
    const { applied, durable, sessions, totals } = this.progress;
    const reason =
      this.state === 'failed'
        ? (this.condemned ?? this.connection?.fault ?? this.progress.reason)
        : undefined;
    return {
      name: this.name,
      state: this.state,
      ...(reason === undefined ? {} : { reason }),
      ...(['serving', 'lagging'].includes(this.state) ? { lagMs: Math.round(this.behindMs) } : {}),
      appliedVersion: applied,
      durableVersion: durable,
      sessions: this.connection ? sessions : 0,
      totals,
    };
  }
}
