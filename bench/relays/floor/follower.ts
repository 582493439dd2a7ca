import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { type Copy, type Entry, VERSIONS_TABLE } from './entry.js';

const GATHER_MS = 10;

/** One plan, made once, that finds each account by its key. */
const PLANNER = `SET plan_cache_mode = force_generic_plan; SET jit = off;
  SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off`;

const APPLY = `WITH accounts AS (
    UPDATE pgbench_accounts a SET bid = image.bid, abalance = image.abalance, filler = image.filler
    FROM unnest($1::pgbench_accounts[]) image WHERE a.aid = image.aid
  ), history AS (INSERT INTO pgbench_history SELECT * FROM unnest($2::pgbench_history[]))
  INSERT INTO ${VERSIONS_TABLE} VALUES ($3)`;

/** A copy that no client uses, and that can therefore apply in batches. */
export class Follower implements Copy {
  readonly #connection: pg.Client;
  /** The newest image by key, since an UPDATE takes just any one of several. */
  readonly #accounts = new Map<number, string>();
  #history: string[] = [];
  #version = 0;
  #busy = false;

  static async open(url: string): Promise<Follower> {
    const connection = new pg.Client(url);
    await connection.connect();
    await connection.query(PLANNER);
    return new Follower(connection);
  }

  private constructor(connection: pg.Client) {
    this.#connection = connection;
  }

  take({ account, history }: Entry, version: number): void {
    this.#accounts.set(Number.parseInt(account.slice('('.length), 10), account);
    this.#history.push(history);
    this.#version = version;
    if (!this.#busy) void this.#applyAll();
  }

  async #applyAll(): Promise<void> {
    this.#busy = true;
    while (this.#history.length > 0) {
      await sleep(GATHER_MS);
      const values = [[...this.#accounts.values()], this.#history, this.#version];
      this.#accounts.clear();
      this.#history = [];
      await this.#connection.query({ name: 'apply', text: APPLY, values });
    }
    this.#busy = false;
  }
}
