import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { Connection } from '../support/connection.js';
import type { Anomaly, Fate } from './history.js';
import { Random } from './random.js';

export interface Workload {
  setUp(db: Connection): Promise<void>;
  /** Runs and records one transaction. Rethrows what it failed with. */
  transact(db: Connection, random: Random): Promise<void>;
  /** Reads the final state, once no transaction is running. */
  check(db: Connection): Promise<Anomaly[]>;
}

/** The errors which promise that nothing was written. */
const ABORTS = new Set(['40001', '40P01', '57P03']);
/** Keeps a client from spinning while its balancer is down. */
const RECONNECT_MS = 100;

/** The SQLSTATE, or `disconnected`. */
export function codeOf(error: unknown): string {
  return error instanceof pg.DatabaseError ? (error.code ?? '') : 'disconnected';
}

/** What a client may conclude from an error, given whether it had asked for the commit. */
export function fateAfter(error: unknown, committing: boolean): Fate {
  return committing && !ABORTS.has(codeOf(error)) ? 'unknown' : 'aborted';
}

/** Clients that run transactions without pause, and reconnect when they must. */
export class Load {
  commits = 0;
  /** By `codeOf`. */
  readonly errors: Record<string, number> = {};
  /** The first message under each code. */
  readonly messages: Record<string, string> = {};
  readonly #commitsByClient: number[];
  readonly #clients: Promise<void>[];
  #running = true;

  /** Each workload in the list gets one client. */
  constructor(workloads: readonly Workload[], connect: (client: number) => Promise<Connection>) {
    this.#commitsByClient = workloads.map(() => 0);
    this.#clients = workloads.map((workload, client) => this.#run(workload, client, () => connect(client)));
  }

  /** Returns a condition that holds once every client has committed again. */
  everyClientCommits(): () => boolean {
    const before = [...this.#commitsByClient];
    return () => before.every((commits, client) => commits !== this.#commitsByClient[client]);
  }

  /** The errors that are neither a lost race nor among `expected`. */
  otherErrors(...expected: readonly string[]): string[] {
    const known = ['40001', '40P01', ...expected];
    return Object.entries(this.messages).flatMap(([code, message]) => (known.includes(code) ? [] : message));
  }

  async stop(): Promise<void> {
    this.#running = false;
    await Promise.all(this.#clients);
  }

  async #run(workload: Workload, client: number, connect: () => Promise<Connection>): Promise<void> {
    const random = new Random(`client ${client}`);
    let db: Connection | undefined;
    while (this.#running) {
      try {
        db ??= await connect();
        await workload.transact(db, random);
        this.commits += 1;
        this.#commitsByClient[client] = this.commits;
      } catch (error) {
        const code = codeOf(error);
        this.errors[code] = (this.errors[code] ?? 0) + 1;
        this.messages[code] ??= String(error);
        if (await db?.query('ROLLBACK').catch(() => null)) continue;
        await db?.end();
        db = undefined;
        await sleep(RECONNECT_MS);
      }
    }
    await db?.end();
  }
}
