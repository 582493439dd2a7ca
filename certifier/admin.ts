import type { CertificationMode, CertificationRequest, Outcome, Verdict } from '../shared/certification.js';
import type { BusyClient } from '../shared/clients.js';
import type { DatabaseId } from '../shared/databases.js';
import type {
  ClientCounts,
  OpenTransaction,
  ReplicaState,
  ReplicaTotals,
  TableDescription,
} from '../shared/links/certifier-link.js';
import type { Confirmation } from '../shared/rebuild.js';
import type { Column, Refresh, TableName, Version } from '../shared/writeset.js';
import type { BackupReceipt, BackupRequest, TakeFrame } from './backup/frames.js';
import type { LogPeer, LogStore } from './log/store.js';

/**
 * What the HTTP API, the dashboard and the maintenance jobs may do with the leading certifier.
 * A request that cannot be met rejects with an OperatorError that says why.
 */
export interface CertifierAdmin {
  status(): ClusterStatus;
  databaseId(name: string): DatabaseId;
  /** A table of a database other than the first is shown, and may be typed, as in `shop/public.item`. */
  shownName(table: TableName): string;
  certdb(): CertDbStatus;
  conflicts(): ConflictReport;
  /** The latest, newest first. */
  events(): readonly ClusterEvent[];
  /** Asks every replica what its clients are doing. */
  activity(): Promise<Activity>;
  /** The standbys and the members of etcd, as far as the log's store can tell. */
  logPeers(): Promise<readonly LogPeer[]>;
  outcome(id: string): Promise<Outcome>;

  /** What `collect` would free and abort now. */
  previewCollection(force: boolean): Collection;
  /** Forgets what no open transaction needs and retention does not keep; with `force`, all of it. */
  collect(force: boolean): Collection;
  /** Durable. */
  setRetention(retention: Partial<Retention>): Promise<Retention>;
  /** Cuts the log below what every member holds durably and retention keeps. */
  truncateLog(): Promise<{ readonly firstVersion: Version; readonly removed: number }>;
  /** Compares schema and rows on all connected replicas at one version. Those in a minority leave service. */
  verify(): Promise<Verification>;

  /** For whoever rebuilds a replica in this process. These two only record an event. */
  rebuildBegun(name: string, donor: string): void;
  rebuildFailed(name: string, reason: string): void;
  confirmRebuild(name: string): Promise<Confirmation>;

  /** Durable. Resolves once the replica has no open transaction, or after a bounded wait. The last that serves needs `force`. */
  drain(name: string, force?: boolean): Promise<void>;
  /** Puts a drained replica back in service. */
  resume(name: string): Promise<void>;
  /** At once: transactions that are open on the old home are no longer excluded by those on the new. */
  moveHome(name: string, database?: string): Promise<void>;
  /** The last that serves or is caught up needs `force`. The only one with the data is always refused. */
  remove(name: string, force?: boolean): Promise<void>;
  /** Keeps the log from being cut past its present start while a replica is copied, for `ms` at most. */
  holdLog(name: string, ms: number): void;

  /** Resolves once all has been sent, which with `follow` is never. */
  backUp(request: BackupRequest, send: TakeFrame, signal: AbortSignal): Promise<void>;
  /** Durable. */
  backupSaved(receipt: BackupReceipt): Promise<void>;

  /** Durable. Chooses the tables of extended certification; their copies load in the background. */
  setExtended(tables: readonly string[]): Promise<void>;

  /** Durable. Declares a table of an outside store, which replicas skip. Declaring it again alike is fine. */
  declareTable(table: OutsideTable): Promise<void>;
  outsideTables(): readonly OutsideTable[];
  /** Asks a replica about a replicated table. */
  describe(table: string): Promise<TableDescription | null>;
  /** With `dryRun` nothing is logged or remembered, and a commit verdict carries the newest version. */
  certify(request: CertificationRequest, dryRun: boolean): Promise<Verdict>;
  /** Every durable version after `after`, at the reader's pace. Throws `BehindLog` if the log is cut there. */
  stream(after: Version, signal: AbortSignal): AsyncIterable<Refresh>;
  readSlice(version: Version): Promise<Uint8Array>;
}

export const EVENT_KINDS = [
  'takeover',
  'replica-left',
  'replica-returned',
  'replica-failed',
  'witness-refused',
  'vote',
  'verify',
  'rebuild-begun',
  'rebuild-finished',
  'rebuild-failed',
] as const;

export interface ClusterEvent {
  readonly atMs: number;
  readonly kind: (typeof EVENT_KINDS)[number];
  readonly replicas: readonly string[];
  readonly message: string;
}

export interface OutsideTable {
  /** Without `OUTSIDE_PREFIX`. */
  readonly name: string;
  readonly columns: readonly Column[];
  readonly key: readonly string[];
}

export interface ClusterStatus {
  readonly clusterId: string;
  readonly mode: CertificationMode;
  readonly epoch: number;
  /** The node whose certifier leads. */
  readonly leader?: string | undefined;
  /** The newest durable version. */
  readonly version: Version;
  readonly log: { readonly firstVersion: Version; readonly store: LogStore['kind'] };
  readonly replicas: readonly ReplicaStatus[];
  readonly balancers: readonly BalancerStatus[];
  /** The newest state of the data that a backup holds. */
  readonly lastBackup?: { readonly version: Version; readonly atMs: number } | undefined;
  /** The replica that is each database's home. */
  readonly homes: Readonly<Record<string, string>>;
  /** Running totals since this certifier took the lead. */
  readonly totals: ClientCounts & {
    readonly commits: number;
    readonly conflicts: number;
    readonly tooOld: number;
    readonly syncs: number;
    /** Time spent judging, without waiting for the log. */
    readonly certifyMs: number;
  };
  /** From request to durable verdict, over the last few thousand. */
  readonly latency: { readonly p50Ms: number; readonly p99Ms: number };
  readonly lanes: readonly LaneStatus[];
}

export interface ReplicaStatus {
  readonly name: string;
  readonly state: ReplicaState;
  readonly reason?: string;
  /** How long ago the front replica passed where this one is. Only while it is serving or lagging. */
  readonly lagMs?: number | undefined;
  readonly appliedVersion: Version;
  readonly durableVersion: Version;
  readonly sessions: number;
  readonly totals: ReplicaTotals;
}

export interface BalancerStatus {
  /** That of its node, or else its host and port. */
  readonly name: string;
  readonly answers: boolean;
  readonly connections: number;
}

export interface Activity {
  /** Those that run a statement or have a transaction open, the oldest first. */
  readonly clients: readonly BusyClient[];
  /** How many more there are. */
  readonly omitted: number;
  /** Replicas that did not answer. */
  readonly silent: readonly string[];
}

export interface LaneStatus {
  readonly name: string;
  readonly held: boolean;
  readonly waiting: number;
  readonly grants: number;
}

export interface Retention {
  /** Versions kept even when no open transaction needs them. */
  readonly minVersions: number;
  /** The hard limit: past it the oldest versions go, and transactions that needed them are too old. */
  readonly maxBytes: number;
  /** Versions that the log keeps for readers of the stream, though every replica holds them. */
  readonly logVersions: number;
}

export interface HeldSnapshot extends OpenTransaction {
  readonly replica: string;
}

export interface CertDbStatus {
  /** The oldest snapshot that can still be certified. */
  readonly horizon: Version;
  readonly version: Version;
  readonly tuples: number;
  readonly bytes: number;
  readonly tables: readonly { readonly table: TableName; readonly tuples: number; readonly bytes: number }[];
  readonly retention: Retention;
  readonly heldBy:
    | ({ readonly kind: 'transaction' } & HeldSnapshot)
    | { readonly kind: 'replica'; readonly replica: string; readonly snapshot: Version }
    | { readonly kind: 'retention' };
  readonly extended: readonly {
    readonly table: TableName;
    readonly state: 'loading' | 'ready' | 'failed';
    readonly reason?: string;
    readonly tuples: number;
    readonly bytes: number;
  }[];
}

export interface Collection {
  readonly horizon: Version;
  readonly tuples: number;
  readonly bytes: number;
  /** Open transactions that would be too old if they went on to write. */
  readonly aborts: readonly HeldSnapshot[];
}

/** Holds shapes and names, never a row's values. */
export interface ConflictReport {
  readonly tables: readonly {
    readonly table: TableName;
    readonly aborts: number;
    /** Joins that lost and had this table as a member, whichever of their tables was written. */
    readonly joinAborts: number;
  }[];
  readonly shapes: readonly { readonly shape: string; readonly aborts: number }[];
  /** Newest first. */
  readonly recent: readonly {
    readonly atMs: number;
    readonly table: TableName;
    readonly cause: 'read' | 'join' | 'key' | 'schema' | 'structure';
    readonly snapshot: Version;
    readonly winner: Version;
    readonly replica: string | null;
    /** The losing predicate with `?` for its values, and the statements on each side that name the table. */
    readonly read: string;
    readonly loserShapes: readonly string[];
    readonly winnerShapes: readonly string[];
  }[];
}

export interface Verification {
  readonly version: Version;
  /** Whether every member was compared and none differs. */
  readonly ok: boolean;
  readonly replicas: readonly string[];
  readonly unreachable: readonly string[];
  readonly objects: number;
  /** `replicas` are those outside the majority, or all when there is none. */
  readonly differences: readonly { readonly object: string; readonly replicas: readonly string[] }[];
}
