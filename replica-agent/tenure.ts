import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, OperatorError } from '../shared/errors.js';
import type {
  ClusterView,
  Membership,
  ReplicaHello,
  ReplicaPort,
  ReplicaProgress,
} from '../shared/links/certifier-link.js';
import { SCHEMA } from '../shared/writeset.js';
import { Diverged } from './apply/diverged.js';
import { connectAdmin, disconnect } from './backend/admin.js';
import { BackendError } from './backend/connection.js';
import { Donor } from './copy/donor.js';
import { neighboursOf } from './copy/neighbours.js';
import { adoptable } from './databases/adoption.js';
import { type Databases, openDatabases } from './databases/databases.js';
import { mark, readMarks } from './databases/marks.js';
import { DatabasePort } from './databases/port.js';
import { claimServer } from './install/claim.js';
import { inspectServer, verifierStatements } from './install/inspect.js';
import { readInstallation, type Share } from './install/install.js';
import type { AgentOptions } from './options.js';
import type { Replica } from './replica.js';
import { Reporter } from './reporter.js';
import type { Totals } from './services.js';

const VIEW_WAIT_MS = 10_000;
const VIEW_POLL_MS = 20;
/** A replica serves once it is this close to the newest version. */
const CLOSE_ENOUGH_VERSIONS = 100;
/** Out of disk, memory or connections, or shutting down: the writeset is not at fault. */
const SERVER_TROUBLE = /^(53|57|58|08)/;

export interface TenureEvents {
  /** With what it takes to join again as the same replica. */
  joined(hello: ReplicaHello): void;
  serving(): void;
  /** It has left service, and stays joined. */
  failed(reason: string): void;
  /** The tenure is over. After an OperatorError or BehindLog, no other may follow. */
  ended(cause: Error): void;
}

/** A replica's time in the cluster, from joining until its server or its link goes. */
export class Tenure {
  databases: Databases | null = null;
  readonly #options: AgentOptions;
  readonly #totals: Totals;
  readonly #events: TenureEvents;
  readonly #closers: (() => void)[] = [];
  readonly #donor: Donor | undefined;
  #view: ClusterView = { replicas: [] };
  #reporter: Reporter | null = null;
  /** Why the certifier keeps it out of service. */
  #condemned: string | null = null;
  #ended = false;

  constructor(options: AgentOptions, totals: Totals, events: TenureEvents) {
    this.#options = options;
    this.#totals = totals;
    this.#events = events;
    this.#donor = options.copying && new Donor(options.copying.url, options.copying.pgBin);
    this.#closers.push(() => this.#donor?.close());
  }

  get state(): ReplicaProgress['state'] {
    return this.#reporter?.state ?? 'catching-up';
  }

  /** Resolves once it has joined and follows the log. The caller must `stop` it if this rejects. */
  async begin(): Promise<void> {
    const { name, server, address, certifier, logger, acceptedCollations = [], adopts = [] } = this.#options;
    const lost = (error: Error): void => this.#end(error);
    const monitor = await connectAdmin(server, 'monitor', lost);
    this.#closers.push(() => disconnect(monitor));
    const { traits, warning, ...inspection } = await inspectServer(monitor);
    if (warning) logger.warn({ replica: name }, warning);
    await claimServer(monitor);
    const found = await readInstallation(monitor);
    if (found?.name && found.name !== name) {
      throw new OperatorError(`this server is replica "${found.name}": start its agent under that name`);
    }
    const marked = await readMarks(monitor, server.database);
    const unmarked = adopts.filter((database) => !marked.some(({ name }) => name === database));
    const adopted = found ? [] : await adoptable(server, unmarked);
    const marks = [...marked, ...adopted];
    const hasData = inspection.hasData || marks.length > 0;
    const libraries = inspection.libraries.map((own) => ({
      ...own,
      accepted: acceptedCollations.includes(own.version),
    }));
    // A copy would change the roles of its other databases, and only the operator can allow that.
    const heals =
      this.#options.copying?.rebuilds &&
      !found &&
      (await neighboursOf(monitor, server.database)).length === 0;
    const membership = await certifier.join(
      {
        name,
        clusterId: found?.clusterId ?? null,
        hasData,
        fresh: !found?.name,
        heals,
        address,
        traits,
        libraries,
        databases: marks.map(({ id, name }) => ({ id, name })),
      },
      this.#port(),
    );
    this.#closers.push(() => membership.leave());
    this.#events.joined({ name, clusterId: membership.clusterId, hasData, address, traits });
    for (const database of adopted) await mark(monitor, server.database, database);
    const databases = await openDatabases({
      options: this.#options,
      membership,
      monitor,
      found,
      marks,
      share: await this.#share(),
      totals: this.#totals,
      view: () => this.#view,
      advanced: () => this.#reporter?.advanced(),
      failed: (error) => this.#failed(error),
    });
    this.#closers.push(() => databases.close());
    if (this.#ended) throw new Error('the server went away');
    this.databases = databases;
    const reporter = new Reporter(databases, membership, monitor, lost);
    this.#reporter = reporter;
    this.#closers.push(() => reporter.stop());
    if (this.#condemned === null) await membership.follow(databases.dispatcher.delivered);
    reporter.start();
    if (this.#condemned !== null) return this.#leaveService(this.#condemned);
    this.#catchUp(databases, membership).catch((error: unknown) => this.#end(new Error(messageOf(error))));
  }

  stop(): void {
    this.#ended = true;
    for (const close of this.#closers.splice(0).reverse()) close();
  }

  /** The view may come a moment after the answer to `join`. */
  async #share(): Promise<Share> {
    for (let waitedMs = 0; waitedMs < VIEW_WAIT_MS; waitedMs += VIEW_POLL_MS) {
      const names = this.#view.replicas.map(({ name }) => name);
      if (names.includes(this.#options.name))
        return { share: names.indexOf(this.#options.name), shares: names.length };
      await sleep(VIEW_POLL_MS);
    }
    throw new Error('the certifier has not said who the members are');
  }

  #port(): ReplicaPort {
    const current = (): Databases => {
      if (!this.databases) throw new OperatorError(`replica "${this.#options.name}" is starting`);
      return this.databases;
    };
    const port = (): DatabasePort => new DatabasePort(current());
    return {
      refresh: (entries) => {
        if (this.state !== 'failed') current().dispatcher.receive(entries);
      },
      view: (view) => {
        this.#view = view;
      },
      receive: async (message) => (this.databases ? port().receive(message) : undefined),
      witness: async (trial) => port().witness(trial),
      rejoined: () => {
        for (const { sessions, notifications } of this.databases?.dispatcher.awake ?? []) {
          for (const session of sessions.values()) void session.reclaimLocks();
          void notifications.announce(true);
        }
      },
      reportAt: (version) => this.#reporter?.reportAt(version),
      expelled: (error) => this.#end(error),
      condemned: (reason) => {
        this.#condemned = reason;
        this.#leaveService(reason);
      },
      activity: async () => current().clients.busy(),
      donate: this.#donor?.answer.bind(this.#donor),
      openSnapshot: async (version, database) => port().openSnapshot(version, database),
      digest: async (snapshot) => port().digest(snapshot),
      readTable: async (table, maxBytes) => port().readTable(table, maxBytes),
      describe: async (table) => port().describe(table),
    };
  }

  /** The first version reached includes the step that gives this replica its share of the sequences. */
  async #catchUp({ dispatcher, first: replica }: Databases, membership: Membership): Promise<void> {
    const founding = dispatcher.applied === 0 && this.#view.replicas[0]?.name === replica.name;
    let target = await membership.latest();
    do {
      while (!(await dispatcher.reached(target, 1000))) if (this.#ended || this.state === 'failed') return;
      target = await membership.latest();
    } while (target - dispatcher.applied > CLOSE_ENOUGH_VERSIONS);
    if (founding) await shareVerifiers(replica);
    await replica.notifications.announce(true);
    if (this.#ended || this.state === 'failed') return;
    this.#reporter?.become('serving');
    this.#events.serving();
  }

  /** A replica that cannot apply a writeset exactly never guesses. It stays joined, to say why it is out. */
  #failed(error: unknown): void {
    const { databases } = this;
    if (error instanceof Diverged) {
      this.#leaveService(error.message);
      return;
    }
    if (!databases || !(error instanceof BackendError) || SERVER_TROUBLE.test(error.code)) {
      this.#end(new Error(messageOf(error)));
      return;
    }
    // The message can quote a row's values only for bad data, so that class keeps its code alone.
    const cause = error.code.startsWith('22')
      ? `SQLSTATE ${error.code}`
      : `${error.message} (SQLSTATE ${error.code})`;
    this.#leaveService(`cannot apply the log after version ${databases.dispatcher.applied}: ${cause}`);
  }

  #leaveService(reason: string): void {
    const { databases } = this;
    if (!databases || this.#ended || this.state === 'failed') return;
    this.#options.logger.error({ replica: this.#options.name }, `out of service: ${reason}`);
    this.#reporter?.become('failed', reason);
    for (const replica of databases.dispatcher.awake) replica.endSessions();
    this.#events.failed(reason);
  }

  #end(cause: Error): void {
    if (this.#ended) return;
    this.stop();
    this.#events.ended(cause);
  }
}

async function shareVerifiers(replica: Replica): Promise<void> {
  const statements = await replica.chores.use(verifierStatements);
  if (statements.length === 0) return;
  const steps = statements.map((sql) => ({ kind: 'ddl', sql, origin: null }) as const);
  // It loses only to a replica that joins meanwhile.
  while ((await replica.publish(steps, replica.nextId(), [SCHEMA])).kind !== 'commit');
}
