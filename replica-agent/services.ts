import type { Logger } from 'pino';
import type { StatementShape } from '../shared/certification.js';
import type { DatabaseId } from '../shared/databases.js';
import type { ClusterView, DatabaseMembership, ReplicaTotals } from '../shared/links/certifier-link.js';
import type { Size } from '../shared/size.js';
import type { Version } from '../shared/writeset.js';
import type { Analyzer } from './analysis/analyzer.js';
import type { DatabaseCommand } from './analysis/statements/database-plans.js';
import type { EarlyCertifier } from './apply/early-certifier.js';
import type { Sequencer } from './apply/sequencer.js';
import type { Watchdog } from './apply/watchdog.js';
import type { SideConnection } from './backend/side-connection.js';
import type { Catalog } from './catalog/catalog.js';
import type { PlainTables } from './catalog/plain-tables.js';
import type { Clients } from './clients/clients.js';
import type { AdvisoryWaits } from './cluster/advisory-waits.js';
import type { BlockKinds } from './cluster/block-kinds.js';
import type { Heat } from './cluster/heat.js';
import type { Leftovers } from './cluster/leftovers.js';
import type { LocalLanes } from './cluster/local-lanes.js';
import type { Lockers } from './cluster/lockers.js';
import type { Maintenance } from './cluster/maintenance.js';
import type { NotificationRelay } from './cluster/notifications.js';
import type { RecentKeys } from './cluster/recent.js';
import type { Shadows } from './cluster/shadows.js';
import type { Issuer } from './databases/issuer.js';
import type { IndexBuilds } from './indexes/builds.js';
import type { Loss } from './loss.js';
import type { SequenceOwners } from './sequences/owners.js';

export type Totals = { -readonly [Name in keyof ReplicaTotals]: number };

/** What a replica has for all of its sessions. Each part of a session names the few that it uses. */
export interface Services {
  readonly name: string;
  readonly database: DatabaseId;
  readonly databases: {
    /** Resolves with its version, or with null if there was nothing to do. */
    run(command: DatabaseCommand, issuer: Issuer): Promise<Version | null>;
    /** Waits until all databases have the newest version. */
    catchUp(): Promise<Version>;
  };
  /** Those of all replicas and all databases. */
  readonly clients: Clients;
  readonly logger: Logger;
  readonly maxWriteset: Size;
  /** Proves to PostgreSQL that a backend is the agent's. */
  readonly secret: string;
  readonly totals: Totals;
  /** These two are replaced whenever the schema changes. */
  readonly catalog: Catalog;
  readonly analyzer: Analyzer;
  readonly plainTables: PlainTables;
  readonly membership: DatabaseMembership;
  readonly sequencer: Sequencer;
  readonly watchdog: Watchdog;
  readonly early: EarlyCertifier;
  readonly sequences: SequenceOwners;
  readonly heat: Heat;
  readonly localLanes: LocalLanes;
  readonly lockers: Lockers;
  readonly blockKinds: BlockKinds;
  readonly recent: RecentKeys;
  readonly shadows: Shadows;
  readonly advisoryWaits: AdvisoryWaits;
  readonly notifications: NotificationRelay;
  readonly maintenance: Maintenance;
  readonly leftovers: Leftovers;
  readonly indexBuilds: IndexBuilds;
  /** For short queries of the agent's own. */
  readonly chores: SideConnection;
  /** The backends whose sessions hold lanes. */
  readonly laneHolders: Set<number>;
  readonly view: ClusterView;
  /** Whether this replica is behind while another one is not. */
  readonly outrun: boolean;
  /** Unique in the cluster. The certifier can tell from it how old it is. */
  nextId(): string;
  /** For the certifier's report of conflicts, which would otherwise miss those that early certification found. */
  lostHere(snapshot: Version | null, shapes: readonly StatementShape[], loss: Loss | null): void;
  /** Throws unless a connection may be pinned to this name. */
  requireMember(name: string | null): void;
}

export type Uses<Name extends keyof Services> = Pick<Services, Name>;
