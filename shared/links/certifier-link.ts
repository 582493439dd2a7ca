import type {
  CertificationMode,
  CertificationRequest,
  Outcome,
  StatementShape,
  Verdict,
} from '../certification.js';
import type { BusyClients, ClientsMessage } from '../clients.js';
import type { Database, DatabaseId } from '../databases.js';
import { SqlError } from '../errors.js';
import type { Image } from '../image.js';
import type { DonorRequest, RebuildLink } from '../rebuild.js';
import type { Dispute, Hearing, Ruling, Subjects, Testimony, Trial } from '../witness.js';
import type { Column, Refresh, TableName, Version } from '../writeset.js';

/**
 * What agents and balancers ask of the certifier. `onecopy up` hands them the certifier's own
 * implementation; across machines a client reconnects, finds the leader and repeats what was in
 * flight. A call that finds no certifier in time rejects with SqlError 57P03, or 08007 for `certify`
 * once the request may have been sent.
 */
export interface CertifierLink {
  /** Rejects with an OperatorError when the replica does not belong here. */
  join(hello: ReplicaHello, replica: ReplicaPort): Promise<Membership>;
  /** Calls `listener` at once and then whenever the view changes. Returns a function that stops it. */
  watch(listener: (view: ClusterView) => void): () => void;
  /** Asking about an id that is not in the log durably bars it from committing later. */
  outcome(id: string): Promise<Outcome>;
  /** The version at which a request with this idempotency key committed, if one did. */
  committedAs(idempotencyKey: string): Promise<Version | null>;
  /** Adds to the counters that only balancers can keep. */
  count(counts: ClientCounts): void;
  /** A balancer's sign of life, each second. */
  attend(report: BalancerReport): void;
}

export interface BalancerReport {
  readonly name: string;
  readonly connections: number;
  /** It has been stopped, and is not to be missed. */
  readonly leaving: boolean;
}

export interface ReplicaHello {
  readonly name: string;
  /** Null for a server that has never been in a cluster: only an empty log adopts it with data. */
  readonly clusterId: string | null;
  /** Whether the database holds any object of its users. */
  readonly hasData: boolean;
  /** The server's other databases that were a cluster's. One that is being founded takes them on. */
  readonly databases?: readonly Database[];
  /** No agent has run this data before: it is a new copy, or an empty server. */
  readonly fresh?: boolean;
  /** The server has nothing to lose, and its agent copies another replica to it if it is condemned. */
  readonly heals?: boolean;
  /** Where balancers reach this agent; null when it runs in their process. */
  readonly address: string | null;
  /** What must be equal on all replicas, such as database name, encoding and collation. */
  readonly traits: Readonly<Record<string, string>>;
  /** Left out when a link is merely taken up again, so that an upgrade does not expel those that it has yet to reach. */
  readonly libraries?: readonly CollationLibrary[];
}

export interface CollationLibrary {
  readonly library: 'libc' | 'ICU';
  readonly version: string;
  /** Whether the database sorts anything with it. */
  readonly used: boolean;
  /** The operator wants this version to become the cluster's. */
  readonly accepted: boolean;
}

/** A holder that has died holds up one commit for this long. A takeover leaves as much time after the old leader's last grant. */
export const READ_LEASE_MS = 150;

/** An agent's place in the cluster. A name new to the cluster appends a `members` step to the log. */
export interface Membership extends RebuildLink {
  readonly clusterId: string;
  readonly mode: CertificationMode;
  /**
   * Starts the stream of every version after `after`, in order, the replica's own included.
   * Rejects with an OperatorError when `after` is ahead of the log, and `BehindLog` when it is cut.
   */
  follow(after: Version): Promise<void>;
  certify(request: CertificationRequest): Promise<Verdict>;
  /** The verdict that a request would get now, if that is a loss. Nothing is logged. */
  foreseeLoss(request: CertificationRequest): Promise<Exclude<Verdict, { kind: 'commit' }> | null>;
  /** Logs some rows of a large transaction ahead of it, as a version that changes nothing. The log keeps them until `endUpload`, or the link's end. */
  addSlice(upload: string, slice: Uint8Array): Promise<Version>;
  endUpload(upload: string): void;
  readSlice(version: Version): Promise<Uint8Array>;
  /** Has other replicas try a request's writeset. Nothing is logged, so it may be asked again. */
  witness(request: CertificationRequest, subjects: Subjects): Promise<Hearing>;
  /** Puts it to the vote. The replica applies nothing more until it has the ruling. */
  dispute(dispute: Dispute): Promise<Ruling>;
  /** The newest durable version at some moment after the call began. No promise when it is at hand. */
  latest(): Version | Promise<Version>;
  /**
   * For a link to another process: the newest version, or null. For `READ_LEASE_MS`, nobody then learns of a newer one
   * before `recall` has resolved.
   */
  lease?(recall: () => Promise<void>): Version | null;
  /** Sent on a timer, and whenever enough has been applied to open the stream's window. */
  report(progress: ReplicaProgress): void;
  /**
   * Queues for all of the lanes and fences at once, and resolves with the newest version given
   * out, durable or not. After a bounded wait it resolves without them: certification still decides.
   * A holder may call again to add to what it holds.
   */
  acquireLanes(claim: LaneClaim): Promise<Version>;
  releaseLanes(holder: string): void;
  /** Resolves with the newest version once the lock is held, or with null after `waitMs`. */
  lock(claim: LockClaim, waitMs: number): Promise<Version | null>;
  /** Releases a lock, or gives up waiting for it. */
  unlock(claim: LockClaim): void;
  /** Resolves once every serving replica has applied `version`, or has left service. */
  appliedEverywhere(version: Version): Promise<void>;
  /** Hands a message to every other connected replica, and resolves when they have handled it. */
  broadcast(message: PeerMessage): Promise<void>;
  /** Ends the link and frees its lanes and locks. The replica stays a member. */
  leave(): void;
}

/** As much of a membership as the work in one database uses. */
export type DatabaseMembership = Omit<
  Membership,
  keyof RebuildLink | 'follow' | 'report' | 'leave' | 'lease'
>;

/** The log no longer holds what a replica needs: it must be copied afresh. */
export class BehindLog extends Error {}

/** Other replicas are there, and none could try a writeset. Unlike other 57P03s, it says nothing of the link. */
export class NoWitness extends SqlError {
  constructor() {
    super('57P03', 'no other replica could check this transaction', { hint: 'Run the transaction again.' });
  }
}

export interface ReplicaProgress {
  readonly state: 'catching-up' | 'serving' | 'failed';
  /** Why it failed. */
  readonly reason?: string;
  readonly applied: Version;
  /** The newest version that a crash of this replica cannot lose. */
  readonly durable: Version;
  /** Open transactions, oldest snapshot first, cut to the first hundred. */
  readonly open: readonly OpenTransaction[];
  readonly sessions: number;
  /** Since the last report, cut to the first hundred. */
  readonly losses?: readonly LocalLoss[];
  /** Running totals since the agent started. */
  readonly totals: ReplicaTotals;
}

/** A transaction that lost on its replica, and so never asked for a verdict. */
export interface LocalLoss {
  readonly table: TableName;
  readonly snapshot: Version;
  readonly winner: Version;
  readonly shapes: readonly StatementShape[];
}

export interface OpenTransaction {
  readonly pid: number;
  readonly user: string;
  readonly snapshot: Version;
  readonly ageMs: number;
}

export interface ReplicaTotals {
  readonly readOnly: number;
  readonly updates: number;
  /** Transactions that lost on the replica, before any certification. */
  readonly localAborts: number;
  readonly refreshes: number;
  /** Time that PostgreSQL spent on clients' statements, and on applying refreshes. */
  readonly executeMs: number;
  readonly applyMs: number;
}

export const NO_TOTALS: ReplicaTotals = {
  readOnly: 0,
  updates: 0,
  localAborts: 0,
  refreshes: 0,
  executeMs: 0,
  applyMs: 0,
};

export interface LaneClaim {
  readonly holder: string;
  /** Holders of one lane run one after another. */
  readonly lanes: readonly string[];
  /** Others' writes to these tables, or to all for `EVERYTHING`, wait for their verdict meanwhile. */
  readonly fences: readonly TableName[];
  /** A replica whose writers pass these fences, since the holder's locks keep them out. Such a claim waits for no fence. */
  readonly spares?: string;
}

/** An advisory lock. A holder never conflicts with itself, and holds each key once in each mode. */
export interface LockClaim {
  readonly holder: string;
  readonly key: string;
  readonly shared: boolean;
  /** The holder had this lock before the link broke. It passes the queue, and fails at once if taken. */
  readonly reclaim?: boolean;
}

/** It is for the database that it names, or else for the first. */
export type PeerMessage = { readonly database?: DatabaseId } & PeerNews;

type PeerNews =
  | ClientsMessage
  /** The database that was being made ready under this id will not be created. */
  | { readonly kind: 'unstage'; readonly id: DatabaseId }
  /** The channels that the sender's clients listen on, in full. A `newcomer` wants to hear the others'. */
  | {
      readonly kind: 'listening';
      readonly replica: string;
      readonly channels: readonly string[];
      readonly newcomer?: boolean;
    }
  /** Transactions that begin with this shape queue on the sender, by rows or on these tables, and still lose. */
  | { readonly kind: 'hot'; readonly shape: string; readonly advice: 'rows' | readonly TableName[] }
  /** Transactions that count on locks are at work on the sender. */
  | { readonly kind: 'lockers' }
  /** Whether blocks that begin with this shape have only ever read. */
  | { readonly kind: 'block'; readonly shape: string; readonly onlyReads: boolean }
  /** The sender wants values from these sequences, and asks whoever draws from one alone to give way. */
  | { readonly kind: 'sequences'; readonly replica: string; readonly names: readonly TableName[] }
  | { readonly kind: 'notify'; readonly after: Version; readonly notifications: readonly Notification[] };

export interface Notification {
  readonly channel: string;
  readonly payload: string;
}

/** What the certifier asks of an agent. */
export interface ReplicaPort {
  /** Durable entries, in order and without gaps, up to a window past the last reported `applied`. */
  refresh(entries: readonly Refresh[]): void;
  /** Somebody waits for this version: `report` as soon as it is applied, not at the next timer. */
  reportAt?(version: Version): void;
  view(view: ClusterView): void;
  receive(message: PeerMessage): Promise<void>;
  /** The link came back, perhaps to another certifier, which knows none of our lanes and locks. */
  rejoined(): void;
  /** The membership is over, as when a rejoin was refused: `error` is what `join` or `follow` would throw. */
  expelled(error: Error): void;
  /** It holds the wrong data and is out of service, until it joins as a fresh copy. May come before `join` returns. */
  condemned(reason: string): void;
  /** Applies the trial's steps and rolls them back. */
  witness(trial: Trial): Promise<Testimony>;
  activity?(): Promise<BusyClients>;
  /** Serves a dump to a backup, or to a replica that is being rebuilt. */
  donate?(request: DonorRequest): Promise<unknown>;
  /** Stops applying at `version` just long enough to open a snapshot there. Null if it is already past. */
  openSnapshot(version: Version, database?: DatabaseId): Promise<string | null>;
  /** A digest of each object's definition and each table's rows in that snapshot, by name. Closes it. */
  digest(snapshot: string): Promise<Readonly<Record<string, string>>>;
  /** All of a table's rows at one version. Rejects when they take more than `maxBytes`. */
  readTable(table: TableName, maxBytes: number): Promise<TableCopy>;
  /** Resolves a name as typed, or yields null when no replicated table has it. */
  describe(table: string): Promise<TableDescription | null>;
}

export interface TableDescription {
  readonly table: TableName;
  /** `ordered` says whether ranges on the column compare as its kind sorts. */
  readonly columns: readonly (Column & { readonly ordered: boolean })[];
}

export interface TableCopy {
  readonly version: Version;
  readonly columns: readonly Column[];
  readonly rows: readonly Image[];
}

/** Only `serving` takes new connections; `draining` finishes the transactions that it has. */
export type ReplicaState =
  'catching-up' | 'serving' | 'draining' | 'drained' | 'lagging' | 'offline' | 'failed';

export interface ReplicaView {
  readonly name: string;
  readonly state: ReplicaState;
  readonly address: string | null;
  /** Far enough behind that it should get less traffic. */
  readonly slow: boolean;
}

export interface DatabaseView extends Database {
  readonly home: string | null;
}

export interface ClusterView {
  readonly replicas: readonly ReplicaView[];
  /** The replica on which transactions that count on locks run. It may be draining, or have just died. */
  readonly home?: string | null;
  /** All but the first, whose home is above. */
  readonly databases?: readonly DatabaseView[];
}

export interface ClientCounts {
  readonly replays: number;
  /** Replays that ended in a commit or in replies that matched. */
  readonly rescued: number;
  /** Serialization failures that reached a client. */
  readonly aborts: number;
}
