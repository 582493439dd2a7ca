import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import { messageOf, SqlError } from '../../shared/errors.js';
import { connectAdmin, disconnect } from '../backend/admin.js';
import { evictedBy } from '../loss.js';
import type { ServerAddress } from '../options.js';
import type { Copy } from './program.js';

/** A backend's number among those that are running is small, so the files are few, and nobody else has it. */
const SLOT = `SELECT split_part(virtualxid, '/', 1)::int AS slot, set_config('synchronous_commit', 'off', false)
  FROM pg_locks WHERE locktype = 'virtualxid' AND pid = pg_backend_pid()`;
const COPY = `SELECT bool_and(pg_onecopy.copy_procedure(stamp, name, source)) IS NOT FALSE AS copied
  FROM jsonb_to_recordset($1) AS copies (stamp text, name name, source text)`;

/** What the backend is to run, and with `leave`, the word with which it then goes on. */
export interface Orders {
  readonly queries: readonly string[];
  readonly leave?: string;
}

/** The agent's side of one call's file, with a connection of its own. Only a superuser can read or write that file. */
export class Mailbox {
  readonly slot: number;
  /** Starts each message of the backend's, and so tells them from those that the client's code raises. */
  readonly secret = randomBytes(16).toString('hex');
  readonly #client: pg.Client;
  readonly #pid: number;
  #serial = 0;

  private constructor(client: pg.Client, slot: number, pid: number) {
    this.#client = client;
    this.slot = slot;
    this.#pid = pid;
  }

  static async open(server: ServerAddress, pid: number): Promise<Mailbox> {
    const client = await connectAdmin(server, 'batches').catch(unreachable);
    try {
      const { rows } = await client.query<{ slot: number }>(SLOT);
      const mailbox = new Mailbox(client, Number(rows[0]?.slot), pid);
      await client.query('SELECT pg_onecopy.drop_copies($1)', [mailbox.slot]);
      await mailbox.post({ queries: [] });
      return mailbox;
    } catch (error) {
      disconnect(client);
      return unreachable(error);
    }
  }

  async install(copies: readonly Copy[]): Promise<void> {
    if (copies.length === 0) return;
    const { rows } = await this.#client
      .query<{ copied: boolean }>(COPY, [JSON.stringify(copies)])
      .catch(unreachable);
    // One of them has just been replaced.
    if (!rows[0]?.copied) throw evictedBy(null, null);
  }

  async post(orders: Orders): Promise<void> {
    const body = Buffer.from(JSON.stringify(orders)).toString('base64');
    const letter = `${this.#pid} ${this.secret} ${this.#serial++} ${body}`;
    await this.#client.query('SELECT pg_onecopy.post($1, $2)', [this.slot, letter]).catch(unreachable);
  }

  /** What a failure leaves here is cleared by the next call that has this slot. */
  async close(): Promise<void> {
    await this.#client
      .query("SELECT pg_onecopy.post($1, ''), pg_onecopy.drop_copies($1)", [this.slot])
      .catch(() => {});
    disconnect(this.#client);
  }
}

function unreachable(cause: unknown): never {
  if (cause instanceof SqlError) throw cause;
  throw new SqlError('58000', 'cannot keep in touch with a procedure that commits', {
    detail: `The agent's own connection to the replica failed: ${messageOf(cause)}.`,
  });
}
