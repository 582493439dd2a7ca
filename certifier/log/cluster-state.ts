import { randomUUID } from 'node:crypto';
import type { Database, DatabaseId } from '../../shared/databases.js';
import type { TableName, Version } from '../../shared/writeset.js';
import type { ClusterEvent, OutsideTable, Retention } from '../admin.js';
import type { CommitLog } from './commit-log.js';
import { seal, unseal } from './sealed.js';
import { DamagedLog, type LogHead } from './store.js';

export const DEFAULT_RETENTION: Retention = {
  minVersions: 100,
  maxBytes: 128 * 2 ** 20,
  logVersions: 100_000,
};

/** The first replica's account of itself, which every later one must match. */
export interface Founding {
  readonly version: Version;
  /** It came with data, which the log does not hold. */
  readonly adopted: boolean;
  readonly traits: Readonly<Record<string, string>>;
}

/** What is known of the committed ids that a register has dropped. */
export interface Forgotten {
  readonly upToSerial: number;
  /** The span of the times that agents' ids begin with. */
  readonly stampsMs: readonly [from: number, to: number] | null;
  /** Whether any was of another form. */
  readonly unstamped: boolean;
}

/** The result of a vote on the old images of one table in one entry. */
export interface RecordedRuling {
  readonly version: Version;
  readonly table: TableName;
  readonly key: string;
  /** What most replicas held instead. Null if the log stood. */
  readonly found: string | null;
  /** Members that are wrong if they apply the entry without the same dispute. */
  readonly unheard: readonly string[];
}

/** A folder of backups. */
export interface ArchiveState {
  readonly id: string;
  readonly needsAfter: Version;
  readonly seenAtMs: number;
  /** The newest state of the data that it can restore. */
  readonly saved?: { readonly version: Version; readonly atMs: number };
}

/** What a log of format 1 lacks. */
const ADDED_IN_FORMAT_2 = {
  home: null,
  databases: [],
  homes: {},
  condemned: [],
  tolerated: [],
  libraries: {},
  rulings: [],
  events: [],
  archives: [],
  spans: [],
} as const;

/** Everything durable that is not an entry or a memo. Changing it takes no version. */
export interface ClusterState {
  readonly clusterId: string;
  readonly founding: Founding | null;
  /** In the order of the last `members` step. */
  readonly members: readonly string[];
  readonly drained: readonly string[];
  readonly home: string | null;
  /** These two are about all databases but the first. */
  readonly databases: readonly Database[];
  readonly homes: Readonly<Record<DatabaseId, string | null>>;
  /** Names whose agents may still be running, and must not slip back in. */
  readonly removed: readonly string[];
  /** Members whose data is wrong. */
  readonly condemned: readonly { readonly name: string; readonly reason: string }[];
  /** Definitions in which even a fresh copy differed on that member's server. They condemn it no more. */
  readonly tolerated: readonly { readonly name: string; readonly objects: readonly string[] }[];
  /** The versions of the collation libraries that the database uses. */
  readonly libraries: Readonly<Record<string, string>>;
  /** These three newest first. */
  readonly rulings: readonly RecordedRuling[];
  readonly events: readonly ClusterEvent[];
  readonly archives: readonly ArchiveState[];
  /** For each entry that has slices, oldest first: the version of its first slice, and its own. */
  readonly spans: readonly (readonly [first: Version, last: Version])[];
  readonly retention: Retention;
  readonly extended: readonly TableName[];
  readonly outsideTables: readonly OutsideTable[];
  /** Both logs have this while one is moved to the other. The new one loses it once it is whole. */
  readonly move?: { readonly id: string; readonly end: 'from' | 'to' };
  /** By register. */
  readonly forgotten: Readonly<Record<number, Forgotten>>;
}

export class DurableState {
  readonly #log: CommitLog;
  #current: ClusterState;

  constructor(log: CommitLog, head: LogHead) {
    this.#log = log;
    if (head.state) {
      this.#current = {
        ...ADDED_IN_FORMAT_2,
        ...(unseal(head.state, "the cluster's state") as ClusterState),
      };
      return;
    }
    if (head.lastVersion > 0) throw new DamagedLog("the cluster's state is missing");
    this.#current = {
      clusterId: randomUUID(),
      founding: null,
      members: [],
      drained: [],
      removed: [],
      retention: DEFAULT_RETENTION,
      extended: [],
      outsideTables: [],
      forgotten: {},
      ...ADDED_IN_FORMAT_2,
    };
    this.update({});
  }

  get current(): ClusterState {
    return this.#current;
  }

  /** Takes effect at once, and becomes durable together with whatever else is added in this turn. */
  update(changes: Partial<ClusterState>): void {
    const next = { ...this.#current, ...changes };
    this.#log.setState(seal(next));
    this.#current = next;
  }
}
