import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import { FIRST, findDatabase, STAND_INS } from '../../shared/databases.js';
import { OperatorError, SqlError } from '../../shared/errors.js';
import type { ClusterView, LocalLoss, Membership } from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import { Watchdog } from '../apply/watchdog.js';
import { withAdmin } from '../backend/admin.js';
import { SideConnection } from '../backend/side-connection.js';
import { Clients } from '../clients/clients.js';
import { LocalClients } from '../clients/local-clients.js';
import { claimDatabase } from '../install/claim.js';
import { type Installation, install, readInstallation, type Share } from '../install/install.js';
import type { AgentOptions, ServerAddress } from '../options.js';
import { Replica } from '../replica.js';
import type { Totals } from '../services.js';
import { DatabaseCommands } from './commands.js';
import type { Database } from './database.js';
import { Dispatcher } from './dispatcher.js';
import type { Marked } from './marks.js';
import { scopedMembership } from './scope.js';
import { Staging } from './staging.js';

/** In any database but the first. It keeps many databases within one server's `max_connections`. */
const LINGER_MS = 1000;

export interface Foundation {
  readonly options: AgentOptions;
  readonly membership: Membership;
  /** For the watchdog, which must never queue behind other work. */
  readonly monitor: pg.Client;
  /** What the server had when the agent came. */
  readonly found: Installation | null;
  readonly marks: readonly Marked[];
  readonly share: Share;
  readonly totals: Totals;
  view(): ClusterView;
  advanced(): void;
  failed(error: unknown): void;
}

/** All of the cluster's databases on one server, and what they share. */
export class Databases {
  readonly dispatcher: Dispatcher;
  readonly staging: Staging;
  readonly commands: DatabaseCommands;
  readonly clients: Clients;
  /** Not yet reported. */
  readonly losses: LocalLoss[] = [];
  readonly #foundation: Foundation;
  readonly #secret = randomBytes(24).toString('hex');
  readonly #watchdog: Watchdog;
  readonly #lookout: SideConnection;

  constructor(foundation: Foundation, others: readonly (Marked & { readonly applied: Version })[]) {
    const { options, membership, monitor, found, advanced, failed } = foundation;
    const { server, logger } = options;
    this.#foundation = foundation;
    const sessionOf = (pid: number) =>
      this.dispatcher.awake.find(({ sessions }) => sessions.has(pid))?.sessions.get(pid);
    const buildOf = (pid: number) =>
      this.dispatcher.awake.flatMap(({ indexBuilds }) => indexBuilds.blockerOf(pid) ?? [])[0];
    this.#watchdog = new Watchdog(monitor, (pid) => sessionOf(pid) ?? buildOf(pid));
    this.#lookout = new SideConnection(server, 'clients');
    const everySession = () => this.dispatcher.awake.flatMap(({ sessions }) => [...sessions.values()]);
    this.clients = new Clients({
      name: options.name,
      local: new LocalClients(this.#lookout, everySession, sessionOf),
      replicas: () => foundation.view().replicas,
      broadcast: (message) => membership.broadcast(message),
    });
    this.staging = new Staging({
      server,
      logger,
      find: (id) => this.dispatcher.find(id),
      install: (name) => this.#installStaged(name),
    });
    this.dispatcher = new Dispatcher({
      first: { id: FIRST, name: server.database, allowsConnections: true, applied: found?.applied ?? 0 },
      others,
      staging: this.staging,
      start: (database, applied) => this.#start(database, applied),
      advanced,
      failed,
    });
    this.commands = new DatabaseCommands({
      membership,
      staging: this.staging,
      databases: () => this.dispatcher.all,
      query: (sql, values) => this.first.chores.query(sql, values),
      nextId: () => this.first.nextId(),
      reached: (version, waitMs) => this.dispatcher.reached(version, waitMs),
    });
  }

  get membership(): Membership {
    return this.#foundation.membership;
  }

  /** It is awake from `begin` to `close`. */
  get first(): Replica {
    const { replica } = this.dispatcher.first;
    if (!replica) throw new SqlError('57P03', `replica "${this.#foundation.options.name}" is not serving`);
    return replica;
  }

  /** `adopted` are the databases that do not have our schema yet. */
  async begin(adopted: readonly Marked[]): Promise<void> {
    await this.staging.sweep();
    for (const { id } of [{ id: FIRST }, ...adopted]) await this.dispatcher.find(id)?.use(async () => {});
  }

  /** The database that a login reaches. */
  async forLogin(name: string): Promise<Database> {
    const marks = () => this.dispatcher.all.map(({ marked }) => marked);
    const missing = (): boolean => name !== '' && !findDatabase(name, marks());
    // It may be in the making here.
    if (missing()) await this.commands.catchUp();
    if (missing()) await this.#makeStandIn(name);
    const database = this.dispatcher.find(name === '' ? FIRST : (findDatabase(name, marks())?.id ?? 'none'));
    if (name === 'template0' || database?.marked.allowsConnections === false)
      throw new SqlError('55000', `database "${name}" is not currently accepting connections`, {
        severity: 'FATAL',
      });
    if (!database) throw new SqlError('3D000', `database "${name}" does not exist`, { severity: 'FATAL' });
    return database;
  }

  close(): void {
    this.dispatcher.close();
    this.staging.close();
    this.#lookout.close();
  }

  async #makeStandIn(login: string): Promise<void> {
    const name = STAND_INS.get(login);
    if (name === undefined) return;
    const { rows } = await this.first.chores.query<{ role: string }>('SELECT pg_get_userbyid(10) AS role');
    const options = { is_template: String(login === 'template1') };
    await this.commands
      .run(
        { action: 'create', name, owner: null, template: 'template0', allowsConnections: true, options },
        { role: rows[0]?.role ?? '', database: FIRST, interruptible: (wait) => wait, committing: () => true },
      )
      .catch((error: unknown) => {
        // Another login has just made it.
        if (!(error instanceof SqlError && error.code === '42P04')) throw error;
        return this.commands.catchUp();
      });
  }

  async #start(database: Database, applied: Version): Promise<Replica> {
    const { options, membership, monitor, totals, share, view } = this.#foundation;
    const first = database.id === FIRST;
    const server = first ? options.server : addressOf(options.server, database.marked.name);
    const stored = await withAdmin(server, 'install', async (client) => {
      // Roles may have changed while it slept.
      if (database.installed) await client.query('SELECT pg_onecopy.learn_facts()');
      else await this.#install(client, share);
      return (await readInstallation(client))?.applied ?? 0;
    });
    database.installed = true;
    const replica = new Replica({
      options,
      server,
      database: database.id,
      membership: first ? membership : scopedMembership(membership, database.id),
      monitor,
      watchdog: this.#watchdog,
      databases: this.commands,
      clients: this.clients,
      secret: this.#secret,
      applied,
      stored,
      totals,
      losses: this.losses,
      view,
      advanced: () => this.dispatcher.advanced(),
      failed: (error) => this.dispatcher.failed(error),
    });
    try {
      await replica.readCatalog(null);
      // Whoever notifies here must reach the listeners of other replicas.
      if (!first) await replica.notifications.announce(true);
    } catch (error) {
      replica.stop();
      throw error;
    }
    return replica;
  }

  async #installStaged(name: string): Promise<void> {
    const [share] = (await this.first.chores.query<Share>('SELECT share, shares FROM pg_onecopy.node')).rows;
    await withAdmin(addressOf(this.#foundation.options.server, name), 'install', async (client) => {
      if ((await client.query('SHOW server_encoding')).rows[0].server_encoding !== 'UTF8')
        throw new SqlError('0A000', 'a replicated database must have the encoding UTF8');
      await this.#install(client, share ?? this.#foundation.share);
    });
  }

  #install(client: pg.Client, share: Share): Promise<void> {
    const { options, membership } = this.#foundation;
    const node = { clusterId: membership.clusterId, name: options.name, applied: 0 };
    return install(client, node, { secret: this.#secret, ...share });
  }
}

/** Takes the server's databases over from whatever agent had them before. */
export async function openDatabases(foundation: Foundation): Promise<Databases> {
  const { options, membership, found, marks } = foundation;
  const others = [];
  const adopted = [];
  for (const marked of marks) {
    const node = await withAdmin(addressOf(options.server, marked.name), 'install', async (client) => {
      await claimDatabase(client);
      return readInstallation(client);
    });
    if (!node) adopted.push(marked);
    else if (node.clusterId !== membership.clusterId)
      throw new OperatorError(
        `database "${marked.name}" still belongs to another cluster: remove onecopy from it`,
      );
    others.push({ ...marked, applied: Math.max(node?.applied ?? 0, found?.durable ?? 0) });
  }
  const newest = Math.max(found?.applied ?? 0, ...others.map(({ applied }) => applied));
  // The stream starts from the oldest, so the certifier cannot tell this by itself.
  if (others.length > 0 && newest > (await membership.latest()))
    throw new OperatorError(
      `${options.name} is at version ${newest}, ahead of the log: find the current log`,
    );
  const databases = new Databases(foundation, others);
  await databases.begin(adopted).catch((error: unknown) => {
    databases.close();
    throw error;
  });
  return databases;
}

function addressOf(server: ServerAddress, database: string): ServerAddress {
  return { ...server, database, lingerMs: LINGER_MS };
}
