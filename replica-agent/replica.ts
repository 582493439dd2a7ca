import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Logger } from 'pino';
import type { StatementShape } from '../shared/certification.js';
import type { ClientsMessage } from '../shared/clients.js';
import { type DatabaseId, scoped } from '../shared/databases.js';
import { SqlError } from '../shared/errors.js';
import type { Login, SessionPeer } from '../shared/links/agent-link.js';
import type {
  ClusterView,
  DatabaseMembership,
  LocalLoss,
  PeerMessage,
} from '../shared/links/certifier-link.js';
import type { Size } from '../shared/size.js';
import { decodeError } from '../shared/wire/backend.js';
import type { Testimony, Trial } from '../shared/witness.js';
import type { Refresh, Step, Version } from '../shared/writeset.js';
import { Analyzer } from './analysis/analyzer.js';
import { ApplierSlot } from './apply/applier-slot.js';
import { EarlyCertifier } from './apply/early-certifier.js';
import { Refresher } from './apply/refresher.js';
import { Sequencer } from './apply/sequencer.js';
import type { Watchdog } from './apply/watchdog.js';
import { Witness } from './apply/witness.js';
import { lasting } from './backend/admin.js';
import { BackendError } from './backend/connection.js';
import { logIn } from './backend/login.js';
import { SideConnection } from './backend/side-connection.js';
import type { Catalog } from './catalog/catalog.js';
import { PlainTables } from './catalog/plain-tables.js';
import { reloadCatalog } from './catalog/reload.js';
import { AdvisoryWaits } from './cluster/advisory-waits.js';
import { BlockKinds } from './cluster/block-kinds.js';
import { Heat } from './cluster/heat.js';
import { Inspector } from './cluster/inspector.js';
import { Leftovers } from './cluster/leftovers.js';
import { LocalLanes } from './cluster/local-lanes.js';
import { Lockers } from './cluster/lockers.js';
import { Maintenance } from './cluster/maintenance.js';
import { NotificationRelay } from './cluster/notifications.js';
import { RecentKeys } from './cluster/recent.js';
import { Shadows } from './cluster/shadows.js';
import { IndexBuilds } from './indexes/builds.js';
import type { Loss } from './loss.js';
import type { AgentOptions, ServerAddress } from './options.js';
import { Handover } from './sequences/handover.js';
import { SequenceOwners } from './sequences/owners.js';
import type { Services, Totals } from './services.js';
import { Session, type SessionHost } from './session/session.js';

/** How long a login waits for the newest roles. `eventual` reads must get in without a certifier. */
const LOGIN_FRESHNESS_MS = 2000;
/** A server that is shutting down has told all of its backends within this time. */
const SHUTDOWN_SPREAD_MS = 100;

const MAX_REPORTED_LOSSES = 100;

/** What the agent has set up before a replica can start. */
export interface Footing {
  readonly options: AgentOptions;
  readonly database: DatabaseId;
  readonly server: ServerAddress;
  readonly membership: DatabaseMembership;
  /** These four serve all of the server's databases. */
  readonly monitor: pg.Client;
  readonly watchdog: Watchdog;
  readonly databases: Services['databases'];
  readonly clients: Services['clients'];
  readonly secret: string;
  readonly applied: Version;
  readonly stored: Version;
  readonly totals: Totals;
  readonly losses: LocalLoss[];
  view(): ClusterView;
  advanced(): void;
  failed(error: unknown): void;
}

/** One database of a PostgreSQL server while it is awake, and all that the sessions in it share. */
export class Replica implements SessionHost {
  readonly name: string;
  readonly database: DatabaseId;
  readonly databases: Services['databases'];
  readonly clients: Services['clients'];
  readonly server: ServerAddress;
  readonly logger: Logger;
  readonly maxWriteset: Size;
  readonly secret: string;
  readonly totals: Totals;
  readonly membership: DatabaseMembership;
  readonly sequencer: Sequencer;
  readonly watchdog: Watchdog;
  readonly early = new EarlyCertifier();
  readonly sequences: SequenceOwners;
  readonly plainTables: PlainTables;
  readonly heat = new Heat();
  readonly lockers = new Lockers((message) => this.#tell(message));
  readonly blockKinds = new BlockKinds((message) => this.#tell(message));
  readonly advisoryWaits = new AdvisoryWaits();
  readonly localLanes = new LocalLanes();
  readonly recent = new RecentKeys();
  readonly shadows: Shadows;
  readonly notifications: NotificationRelay;
  readonly maintenance: Maintenance;
  readonly leftovers: Leftovers;
  readonly indexBuilds = new IndexBuilds(this);
  readonly inspector = new Inspector(this);
  readonly chores: SideConnection;
  /** By the pid of their backend. */
  readonly sessions = new Map<number, Session>();
  readonly laneHolders = new Set<number>();
  #view: { readonly of: ClusterView; readonly own: ClusterView } | null = null;
  #analyzer: Analyzer | null = null;
  #catalog: Catalog | null = null;
  readonly #footing: Footing;
  readonly #refresher: Refresher;
  readonly #witness: Witness;
  readonly #closables: { close(): void }[];
  readonly #idSuffix = randomBytes(6).toString('hex');
  #ids = 0;
  #stopped = false;

  constructor(footing: Footing) {
    const { options, membership, server, watchdog } = footing;
    const { name, logger } = options;
    this.#footing = footing;
    this.name = name;
    this.database = footing.database;
    this.databases = footing.databases;
    this.clients = footing.clients;
    this.server = server;
    this.logger = logger;
    this.maxWriteset = options.maxWriteset;
    this.secret = footing.secret;
    this.totals = footing.totals;
    this.membership = membership;
    this.watchdog = watchdog;
    this.chores = new SideConnection(server, 'chores');
    const catalogs = new SideConnection(server, 'catalog');
    const locks = new SideConnection(lasting(server), 'locks');
    const failed = (error: unknown): void => void (this.#stopped || footing.failed(error));
    const readSlice = (version: Version): Promise<Uint8Array> => membership.readSlice(version);
    const slot = new ApplierSlot(server, failed, readSlice);
    const endTemporaryUsers = (): boolean => this.#endTemporaryUsers();
    const reached = (version: Version, waitMs: number): Promise<boolean> =>
      this.sequencer.reached(version, waitMs);
    const dispute: DatabaseMembership['dispute'] = (claim) => membership.dispute(claim);
    this.#refresher = new Refresher({
      slot,
      watchdog,
      catalogs,
      endTemporaryUsers,
      dispute,
      dropHiddenIndexes: (error, steps) => this.indexBuilds.giveWay('log', error, steps),
    });
    this.#witness = new Witness({
      readSlice,
      server,
      watchdog,
      endTemporaryUsers,
      reached,
      dropHiddenIndexes: (error, steps) => this.indexBuilds.giveWay('trial', error, steps),
    });
    this.plainTables = new PlainTables(this.chores);
    const handover = new Handover({
      replica: name,
      server,
      membership,
      nextId: () => this.nextId(),
      drawerOf: (pid) => this.sessions.get(pid),
    });
    this.sequences = new SequenceOwners({
      replica: name,
      handover,
      membership,
      view: () => this.view,
      applied: () => this.sequencer.applied,
      reached,
      inUse: (sequence) => [...this.sessions.values()].some((session) => session.expectsToDraw(sequence)),
    });
    this.leftovers = new Leftovers({
      server,
      watchdog,
      keeps: (index) => this.indexBuilds.keeps(index),
      dropped: () => void this.rereadCatalog(),
    });
    this.#closables = [
      slot,
      this.indexBuilds,
      this.leftovers,
      this.chores,
      catalogs,
      locks,
      this.#witness,
      handover,
      this.sequences,
    ];
    this.sequencer = new Sequencer(footing.applied, footing.stored, {
      apply: (entries, committing) => this.#apply(entries, committing),
      holds: (version) => this.#refresher.holds(version),
      schemaChanged: (entry) => this.readCatalog(entry),
      advanced: (entries) => this.#advanced(entries),
      failed,
    });
    this.shadows = new Shadows(locks, membership);
    this.notifications = new NotificationRelay({
      name,
      server,
      membership,
      sequencer: this.sequencer,
      logger,
    });
    this.maintenance = new Maintenance(
      server,
      () => this.nextId(),
      (steps, id) => this.publish(steps, id),
    );
  }

  get catalog(): Catalog {
    if (!this.#catalog) throw new Error('the catalog has not been read');
    return this.#catalog;
  }

  get analyzer(): Analyzer {
    this.#analyzer ??= new Analyzer(this.catalog);
    return this.#analyzer;
  }

  /** Its `home` is this database's. */
  get view(): ClusterView {
    const of = this.#footing.view();
    if (this.#view?.of !== of) {
      const home = of.databases?.find(({ id }) => id === this.database)?.home ?? of.home;
      this.#view = { of, own: { ...of, home } };
    }
    return this.#view.own;
  }

  get idle(): boolean {
    return (
      this.sessions.size + this.sequencer.pending.length === 0 &&
      !this.inspector.busy &&
      !this.indexBuilds.any
    );
  }

  get outrun(): boolean {
    const quick = this.view.replicas.filter(({ state, slow }) => state === 'serving' && !slow);
    return quick.length > 0 && !quick.some(({ name }) => name === this.name);
  }

  nextId(): string {
    return `${Date.now().toString(36)}-${this.#idSuffix}-${this.#ids++}`;
  }

  lostHere(snapshot: Version | null, shapes: readonly StatementShape[], loss: Loss | null): void {
    this.totals.localAborts += 1;
    if (
      !loss?.table ||
      loss.winner === null ||
      snapshot === null ||
      this.#footing.losses.length >= MAX_REPORTED_LOSSES
    )
      return;
    const rename = (name: string): string => scoped(this.database, name);
    const named = shapes.map((shape) => ({ ...shape, tables: shape.tables.map(rename) }));
    this.#footing.losses.push({ table: rename(loss.table), snapshot, winner: loss.winner, shapes: named });
  }

  requireMember(name: string | null): void {
    const names = this.view.replicas.map((replica) => replica.name);
    if (name === null || name === this.name || names.includes(name)) return;
    throw new SqlError('22023', `invalid value for parameter "onecopy.replica": "${name}"`, {
      hint: `Available values: any, ${names.join(', ')}.`,
    });
  }

  readCatalog(entry: Refresh | null): Promise<void> {
    if (!entry) void this.leftovers.drop();
    return this.#readCatalog(entry);
  }

  /** After a change that is not in the log. */
  async rereadCatalog(): Promise<void> {
    if (this.#stopped) return;
    await new Promise<void>((resolve) => {
      this.sequencer.stopAt(this.sequencer.received, () => this.#readCatalog(null).then(resolve));
    });
    await this.#witness.settled();
  }

  #readCatalog(entry: Refresh | null): Promise<void> {
    this.#witness.schemaChanged();
    return this.#refresher.readCatalog(entry, async (client) => {
      const { catalog, changed } = await reloadCatalog(client, this.#catalog, entry?.writeset);
      await this.sequences.load(client, catalog, changed);
      this.#catalog = catalog;
      this.#analyzer = null;
    });
  }

  receive(entries: readonly Refresh[], through: Version): void {
    if (this.#stopped) return;
    for (const entry of entries) {
      this.early.received(entry);
      this.recent.add(entry);
    }
    this.sequencer.receive(entries, through);
  }

  async hear(message: Exclude<PeerMessage, { kind: 'unstage' } | ClientsMessage>): Promise<void> {
    if (message.kind === 'hot') this.heat.heed(message.shape, message.advice, performance.now());
    else if (message.kind === 'lockers') this.lockers.heard(performance.now());
    else if (message.kind === 'block') this.blockKinds.heard(message.shape, message.onlyReads);
    else if (message.kind === 'sequences') await this.sequences.asked(message.replica, message.names);
    else await this.notifications.receive(message);
  }

  witness(trial: Trial): Promise<Testimony> {
    return this.indexBuilds.hear(trial, () => this.#witness.hear(trial));
  }

  /** Logs steps of the agent's own, which conflict with nothing. */
  publish(
    steps: readonly Step[],
    id = this.nextId(),
    altered: readonly string[] = [],
  ): ReturnType<DatabaseMembership['certify']> {
    const readset = { reads: [], joins: [] };
    const writeset = { steps, marks: [], altered };
    return this.membership.certify({
      id,
      snapshot: this.sequencer.received,
      readset,
      guards: [],
      checks: [],
      depends: [],
      writeset,
    });
  }

  /** Waits a short while for the newest version. */
  async catchUp(): Promise<void> {
    const latest = this.membership.latest();
    const version =
      typeof latest === 'number'
        ? latest
        : await Promise.race([latest.catch(() => 0), sleep(LOGIN_FRESHNESS_MS, 0)]);
    await this.sequencer.reached(version, LOGIN_FRESHNESS_MS);
  }

  async open(login: Login, peer: SessionPeer): Promise<Session> {
    const loggedIn = await logIn(this.server, { ...login.parameters, user: login.user }, login);
    const session = new Session(this, login, loggedIn, peer);
    this.sessions.set(session.pid, session);
    try {
      if (this.#stopped) throw new Error('the replica has stopped');
      await session.start();
      return session;
    } catch (error) {
      session.close();
      throw error instanceof BackendError ? decodeError(error.frame) : error;
    }
  }

  forget(session: Session): boolean {
    return this.sessions.get(session.pid) === session && this.sessions.delete(session.pid);
  }

  async serverLives(): Promise<boolean> {
    await sleep(SHUTDOWN_SPREAD_MS);
    return (
      !this.#stopped &&
      this.#footing.monitor.query('SELECT').then(
        () => true,
        () => false,
      )
    );
  }

  /** Without an error, clients' connections may move to other replicas. */
  endSessions(fatal: SqlError | null = null): void {
    for (const session of [...this.sessions.values()]) session.end(fatal);
  }

  stop(): void {
    this.#stopped = true;
    this.endSessions();
    this.sequencer.close();
    for (const part of [...this.#closables, this.notifications, this.maintenance, this.inspector])
      part.close();
  }

  /** It is only advice, so nothing is lost if it does not arrive. */
  #tell(message: PeerMessage): void {
    this.membership.broadcast(message).catch(() => {});
  }

  #endTemporaryUsers(): boolean {
    const users = [...this.sessions.values()].filter((session) => session.hasTemporaryObjects);
    const message = 'terminating connection because a change of schema conflicts with temporary objects';
    for (const session of users) session.end(new SqlError('57P01', message, { severity: 'FATAL' }));
    return users.length > 0;
  }

  async #apply(entries: readonly Refresh[], committing: () => void): Promise<boolean> {
    const startedMs = performance.now();
    const applied = await this.#refresher.apply(entries, committing);
    this.totals.applyMs += performance.now() - startedMs;
    if (applied) this.totals.refreshes += entries.length;
    return applied;
  }

  #advanced(entries: readonly Refresh[]): void {
    for (const entry of entries) {
      this.early.applied(entry);
      this.sequences.applied(entry);
      this.maintenance.applied(entry);
      this.indexBuilds.applied(entry);
    }
    this.#footing.advanced();
  }
}
