import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { ClientIdentity } from '../../shared/client-identity.js';
import type { ActivityRow, ClientsReply, ClientsRequest } from '../../shared/clients.js';
import { SqlError } from '../../shared/errors.js';
import type { TransactionStatus } from '../../shared/wire/backend.js';
import type { SideConnection } from '../backend/side-connection.js';

/** A terminated backend is waited for even if nobody asked, so that the next listing does not show it. */
const MIN_EXIT_WAIT_MS = 500;
const MAX_EXIT_WAIT_MS = 2000;
const EXIT_POLL_MS = 2;

const IS_AGENT = "coalesce(application_name ^@ 'onecopy ' AND usename = session_user, false)";
const PROCESSES = `SELECT pid, ${IS_AGENT} AS agent, to_jsonb(a) AS facts,
    CASE WHEN wait_event_type = 'Lock' THEN pg_blocking_pids(pid) ELSE '{}' END AS blockers,
    pg_size_bytes(current_setting('track_activity_query_size'))::int - 1 AS "queryBytes"
  FROM pg_stat_activity a`;
const AGENTS = `SELECT pid FROM pg_stat_activity WHERE ${IS_AGENT}`;

const STATES: Readonly<Record<TransactionStatus, string>> = {
  I: 'idle',
  T: 'idle in transaction',
  E: 'idle in transaction (aborted)',
};

interface Process {
  readonly pid: number;
  readonly agent: boolean;
  readonly facts: ActivityRow;
  readonly blockers: readonly number[];
  readonly queryBytes: number;
}

/** What a client is doing, as it sees that itself. Times are by the clock on the wall. */
export interface Doing {
  readonly query: string;
  readonly queryStartMs: number | null;
  readonly changedMs: number;
  readonly active: boolean;
  readonly status: TransactionStatus;
  readonly transactionStartMs: number | null;
  /** The lock for which it waits in the agent, where PostgreSQL cannot see it. */
  readonly awaits: 'advisory' | 'transactionid' | null;
  /** Its backend sleeps until the agent has answered it. */
  readonly asking: boolean;
}

/** A client's session, as others see it. */
export interface Listed {
  /** That of its backend. */
  readonly pid: number;
  readonly client: ClientIdentity | null;
  readonly user: string;
  readonly doing: Doing;
  readonly certifying: boolean;
  cancel(): void;
  end(fatal: SqlError): void;
}

export const pidOf = (session: Pick<Listed, 'pid' | 'client'>): number => session.client?.pid ?? session.pid;

/** The sessions on one server, in all of its databases. */
export class LocalClients {
  readonly #server: SideConnection;
  readonly #sessions: () => Iterable<Listed>;
  readonly #sessionOf: (backend: number) => Listed | undefined;
  #folder: string | undefined;

  /** `server` is a superuser's connection on which nothing waits for a lock. */
  constructor(
    server: SideConnection,
    sessions: () => Iterable<Listed>,
    sessionOf: (backend: number) => Listed | undefined,
  ) {
    this.#sessionOf = sessionOf;
    this.#server = server;
    this.#sessions = sessions;
  }

  async serve(request: ClientsRequest): Promise<ClientsReply> {
    if (request.kind === 'list') return { found: (await this.list()).clients };
    const sessions = [...this.#sessions()].filter((session) => pidOf(session) === request.pid);
    const found = sessions.map(({ user }) => ({ quietMs: 0, row: { pid: request.pid, usename: user } }));
    if (request.kind === 'cancel') for (const session of sessions) session.cancel();
    if (request.kind !== 'terminate') return { found };
    const gone = await Promise.all(sessions.map((session) => this.#terminate(session, request.waitMs)));
    return { found, lingers: gone.includes(false) };
  }

  /** `others` are the server's own processes, and whoever is connected to it directly. */
  async list(): Promise<{ clients: ClientsReply['found']; others: ActivityRow[] }> {
    // A session that ends meanwhile is not to be taken for a direct connection.
    const before = this.#byBackend();
    const { rows } = await this.#server.query<Process>(PROCESSES);
    const sessions = this.#byBackend();
    const agents = new Set(
      rows.filter(({ pid, agent }) => agent && !sessions.has(pid)).map(({ pid }) => pid),
    );
    const shown = (pid: number): number => sessions.get(pid)?.client?.pid ?? pid;
    const clients: ClientsReply['found'][number][] = [];
    const others: ActivityRow[] = [];
    for (const { pid, facts, blockers, queryBytes } of rows) {
      const session = sessions.get(pid);
      const leader = typeof facts.leader_pid === 'number' ? facts.leader_pid : null;
      const row = {
        ...facts,
        leader_pid: leader && shown(leader),
        blockers: blockers.filter((blocker) => !agents.has(blocker)).map(shown),
      };
      if (session) clients.push(asClientSees(row, session, queryBytes));
      else if (!agents.has(leader ?? pid) && !before.has(pid)) others.push(row);
    }
    return { clients, others };
  }

  clientOf(backend: number): number {
    return this.#sessionOf(backend)?.client?.pid ?? backend;
  }

  /** By the id of a backend, that of its client, or 0 if it is the agent's own. */
  async pids(): Promise<Record<number, number>> {
    const { rows } = await this.#server.query<{ pid: number }>(AGENTS);
    const clients = [...this.#sessions()].map((session) => [session.pid, pidOf(session)]);
    return Object.fromEntries([...rows.map(({ pid }) => [pid, 0]), ...clients]);
  }

  /** Leaves an answer where `pg_onecopy.ask` looks for it. PostgreSQL keeps that folder out of backups. */
  async post(slot: number, label: string, answer: Buffer): Promise<void> {
    this.#folder ??= (
      await this.#server.query<{ data_directory: string }>('SHOW data_directory')
    ).rows[0]?.data_directory;
    const line = pg.escapeLiteral(`${label} ${answer.toString('base64')} end`);
    const path = pg.escapeLiteral(`${this.#folder}/pg_stat_tmp/onecopy.${slot}`);
    await this.#server.query(`COPY (SELECT ${line}) TO ${path}`);
  }

  #byBackend(): Map<number, Listed> {
    return new Map([...this.#sessions()].map((session) => [session.pid, session]));
  }

  /** Returns whether its backend has gone in time. */
  async #terminate(session: Listed, waitMs: number): Promise<boolean> {
    const { pid, certifying } = session;
    const deadlineMs = performance.now() + Math.min(Math.max(waitMs, MIN_EXIT_WAIT_MS), MAX_EXIT_WAIT_MS);
    session.end(
      new SqlError('57P01', 'terminating connection due to administrator command', { severity: 'FATAL' }),
    );
    // Its code may catch a cancel. But a commit in progress is seen through.
    if (!certifying)
      await this.#server.query('SELECT pg_terminate_backend(pid) FROM pg_stat_get_activity($1)', [pid]);
    while ((await this.#server.query('SELECT FROM pg_stat_get_activity($1)', [pid])).rowCount !== 0) {
      if (performance.now() > deadlineMs) return false;
      await sleep(EXIT_POLL_MS);
    }
    return true;
  }
}

function asClientSees(
  backend: ActivityRow,
  session: Listed,
  queryBytes: number,
): ClientsReply['found'][number] {
  const { client, doing } = session;
  const time = (ms: number | null): string | null => (ms === null ? null : new Date(ms).toISOString());
  const connection = client && {
    pid: client.pid,
    client_addr: client.address,
    client_port: client.port ?? -1,
    client_hostname: null,
    backend_start: time(client.loginMs),
  };
  const activity = backend.state !== 'disabled' && {
    state: doing.active ? 'active' : STATES[doing.status],
    query: clipped(doing.query, queryBytes),
    query_start: time(doing.queryStartMs),
    state_change: time(doing.changedMs),
    xact_start: time(doing.transactionStartMs ?? (doing.active ? doing.queryStartMs : null)),
  };
  const row = { ...backend, ...connection, ...activity, ...waitOf(backend, doing) };
  return { row, quietMs: doing.active ? -1 : Date.now() - doing.changedMs };
}

/** Nothing, where the backend knows best. */
function waitOf({ state }: ActivityRow, { active, awaits, asking }: Doing): object {
  if (!active) return { wait_event_type: 'Client', wait_event: 'ClientRead' };
  return state === 'active' && !asking ? {} : { wait_event_type: awaits && 'Lock', wait_event: awaits };
}

function clipped(text: string, bytes: number): string {
  return Buffer.from(text.slice(0, bytes))
    .toString('utf8', 0, bytes)
    .replace(/\uFFFD+$/, '');
}
