import type { Duplex } from 'node:stream';
import pg from 'pg';
import { Backend, decodeError } from '../../../shared/wire/backend.js';
import { FrameReader } from '../../../shared/wire/frames.js';
import { encodeParse, SYNC } from '../../../shared/wire/frontend.js';
import { type Copy, type Entry, VERSIONS_TABLE } from './entry.js';
import { bind, EXECUTE } from './statements.js';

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
  readonly #socket: Duplex;
  /** The newest image by key, since an UPDATE takes just any one of several. */
  readonly #accounts = new Map<number, string>();
  #history: string[] = [];
  #version = 0;
  #busy = false;
  /** Not before the first batch, since the tables are made after the relay has started. */
  #prepared = false;

  static async open(url: string): Promise<Follower> {
    const connection = new pg.Client(url);
    await connection.connect();
    await connection.query(PLANNER);
    // The driver is there to log in. For each batch it would cost more than bare messages do.
    return new Follower(connection.connection.stream.removeAllListeners('data'));
  }

  private constructor(socket: Duplex) {
    this.#socket = socket;
    const replies = new FrameReader();
    socket.on('data', (chunk: Buffer) => {
      for (const frame of replies.push(chunk)) {
        if (frame[0] === Backend.ErrorResponse) throw decodeError(frame);
        if (frame[0] === Backend.ReadyForQuery) this.#gather();
      }
    });
  }

  take({ account, history }: Entry, version: number): void {
    this.#accounts.set(Number.parseInt(account.slice('('.length), 10), account);
    this.#history.push(history);
    this.#version = version;
    if (!this.#busy) this.#gather();
  }

  #gather(): void {
    this.#busy = this.#history.length > 0;
    if (this.#busy) setTimeout(() => this.#apply(), GATHER_MS);
  }

  #apply(): void {
    const values = [arrayOf([...this.#accounts.values()]), arrayOf(this.#history), String(this.#version)];
    this.#accounts.clear();
    this.#history = [];
    const parse = this.#prepared ? [] : [encodeParse({ name: 'apply', sql: APPLY, types: [] })];
    this.#prepared = true;
    this.#socket.write(Buffer.concat([...parse, bind('apply', ...values), EXECUTE, SYNC]));
  }
}

/** pgbench's rows hold no backslash. */
function arrayOf(rows: readonly string[]): string {
  return `{${rows.map((row) => `"${row.replaceAll('"', '\\"')}"`)}}`;
}
