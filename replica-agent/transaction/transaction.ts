import type { TableName, Version } from '../../shared/writeset.js';
import type { Isolation, QueryPlan } from '../analysis/plan.js';
import { Footprint, type Mark } from './footprint.js';
import type { OpenCommit } from './open-commit.js';
import type { Counters, Probe } from './probe.js';

interface Savepoint {
  readonly name: string;
  readonly mark: Mark;
}

export interface Cursor {
  /** Whether fetching from it may run code that we cannot see. */
  opaque: boolean;
  readonly binary: boolean;
  readonly hold: boolean;
}

/** One transaction as the client sees it. The backend's begins later, and may end sooner. */
export class Transaction {
  /** False for the transaction around statements that came without BEGIN. */
  explicit: boolean;
  isolation: Isolation;
  /** Undefined leaves it to `default_transaction_read_only`. */
  readOnly: boolean | undefined;
  /** The client has had an error, and only a rollback can follow. */
  failed = false;
  /** It cannot commit. The backend is rolled back at once, and the client told at its next statement. */
  loss: Error | null = null;
  /** Whether the backend is inside it. */
  begun = false;
  /** Whether it has queued for its lanes. */
  admitted = false;
  /** A lower bound on the version inside its snapshot, and exact under RSSI. Null until it has one. */
  snapshot: Version | null = null;
  readonly startedMs = performance.now();
  readonly footprint: Footprint;
  readonly savepoints: Savepoint[] = [];
  cursors: Map<string, Cursor> | null = null;

  /** The capture trigger may record for it. */
  armed = false;
  /** The trigger may have recorded something. */
  captured = false;
  /** It has run DDL or TRUNCATE, so the agent's catalog no longer describes what it sees. */
  ownSchema = false;
  deferred: QueryPlan['deferred'] = 'none';
  /** It may have moved sequences in ways that only a probe can tell. */
  usedSequences = false;
  /** Sequences with an owner that it expects to draw from. */
  readonly expectedDraws = new Set<TableName>();
  /** Its backend may know a sequence by an increment that has since changed. */
  staleSequences = false;
  /** The counters from before a statement that has not been accounted for, as when it failed. */
  baseline: Counters | null = null;
  lastProbe: Probe | null = null;

  /** It may have sent notifications, which only its own backend can deliver. */
  notifies = false;
  /** It may have changed settings or temporary tables, or made a held cursor, which no refresh could redo. */
  localEffects = false;
  /** Set from the moment that it asks for a verdict. */
  commit: OpenCommit | null = null;

  constructor(explicit: boolean, isolation: Isolation, limitBytes: number) {
    this.explicit = explicit;
    this.isolation = isolation;
    this.footprint = new Footprint(limitBytes);
  }

  /** An explicit REPEATABLE READ gets snapshot isolation. Every other level is serializable. */
  get serializable(): boolean {
    return this.isolation !== 'repeatable read';
  }

  defer(deferred: QueryPlan['deferred']): void {
    if (deferred !== 'none' && this.deferred !== 'opaque') this.deferred = deferred;
  }
}
