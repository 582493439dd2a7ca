import { hostname } from 'node:os';
import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { within } from '../cluster/deadline.js';
import { Deposed, Lease } from './lease.js';
import { APPLICATION, logPool, prepareLogDatabase } from './postgres-database.js';
import { PostgresLeaseRecord } from './postgres-lease-record.js';
import {
  type Chunk,
  checkFormat,
  DamagedLog,
  type Extent,
  LOG_FORMAT,
  type LogBatch,
  type LogHead,
  type LogPeer,
  type LogStore,
  type Memo,
  type PartRange,
} from './store.js';

const LEASE_MS = 3000;
/** By this the leader sees who stands by. */
const OWN_NAME = `${APPLICATION} ${process.pid} on ${hostname()}`;
/** Closing must not wait for a server that has gone silent. */
const MAX_CLOSE_MS = 1000;

// One statement, so that a leader that is paused midway holds no lock. Nothing happens unless `fence`
// finds this leader's epoch. The chunks travel as one binary value, since an array would travel as hex.
const APPEND = `
  WITH fence AS (
    UPDATE onecopy_log.head
    SET last_version = $2, first_version = coalesce($3, first_version), state = coalesce($4, state)
    WHERE epoch = $1
    RETURNING current_setting('fsync') = 'on' AND current_setting('synchronous_commit') <> 'off' AS durable
  ), added AS (
    INSERT INTO onecopy_log.chunks
    SELECT (c->>0)::bigint, (c->>1)::int, (c->>2)::bigint, substr($5::bytea, (c->>3)::int, (c->>4)::int)
    FROM fence, jsonb_array_elements($6) c
  ), noted AS (
    INSERT INTO onecopy_log.memos
    SELECT (m->>0)::smallint, (m->>1)::bigint, m->>2, m->>3 FROM fence, jsonb_array_elements($7) m
  )`;
const APPEND_ONLY = { name: 'append', text: `${APPEND} SELECT durable FROM fence` };
// Not prepared, so that the deletes are planned for the tables' present sizes.
const APPEND_AND_DROP = {
  text: `${APPEND}, cut AS (
      DELETE FROM onecopy_log.chunks USING fence WHERE last_version < $3
    ), forgotten AS (
      DELETE FROM onecopy_log.memos USING fence, unnest($8::int[], $9::bigint[]) f (register, up_to)
      WHERE memos.register = f.register AND serial <= f.up_to
    ) SELECT durable FROM fence`,
};

const MEMOS = 'SELECT register, serial, name, value FROM onecopy_log.memos';

export interface PostgresLogOptions {
  readonly url: string;
  /** Ends the wait for the lease. */
  readonly signal?: AbortSignal;
  /** Must be the same for all certifiers of one log. */
  readonly leaseMs?: number;
}

/** Stands by until no other certifier holds the log in this database, then takes it over. */
export async function openPostgresLog({
  url,
  signal,
  leaseMs = LEASE_MS,
}: PostgresLogOptions): Promise<LogStore> {
  // The lease has a connection to itself, so that no number of reads can keep it from being renewed.
  const leasePool = logPool(url, 1, OWN_NAME);
  let lease: Lease;
  try {
    await prepareLogDatabase(leasePool);
    lease = await Lease.acquire(new PostgresLeaseRecord(leasePool), leaseMs, signal);
  } catch (error) {
    await within(MAX_CLOSE_MS, leasePool.end());
    throw error;
  }
  const log = new PostgresLog(url, lease, leasePool);
  try {
    await log.stampFormat();
    await log.dropStagedChunks();
    return log;
  } catch (error) {
    await log.close();
    throw error;
  }
}

class PostgresLog implements LogStore {
  readonly kind = 'postgres';
  readonly epoch: number;
  readonly vacantMs: number;
  readonly lost: Promise<Error>;
  readonly #lease: Lease;
  readonly #leasePool: pg.Pool;
  readonly #writer: pg.Pool;
  readonly #readers: pg.Pool;

  constructor(url: string, lease: Lease, leasePool: pg.Pool) {
    this.epoch = lease.epoch;
    this.vacantMs = lease.vacantMs;
    this.lost = lease.lost;
    this.#lease = lease;
    this.#leasePool = leasePool;
    this.#writer = logPool(url, 1);
    this.#readers = logPool(url);
  }

  async peers(): Promise<LogPeer[]> {
    const { rows } = await this.#readers.query<{ name: string; answers: boolean }>(
      `SELECT 'process ' || substr(application_name, length($1) + 1) AS name, max(state_change) > now() - interval '3s' AS answers
       FROM pg_stat_activity WHERE datname = current_database() AND starts_with(application_name, $1) AND application_name <> $2::name
       GROUP BY application_name ORDER BY 1`,
      [`${APPLICATION} `, OWN_NAME],
    );
    return rows.map((row) => ({ role: 'standby', ...row }));
  }

  leads(): boolean {
    return this.#lease.valid();
  }

  confirmLead(): Promise<void> {
    return this.#lease.confirm();
  }

  /** Only a leader does it: a standby of a new release must leave an older leader its log. */
  async stampFormat(): Promise<void> {
    const stamp = 'UPDATE onecopy_log.head SET format = $1 WHERE format < $1 AND epoch = $2';
    await this.#writer.query(stamp, [LOG_FORMAT, this.epoch]);
    // A newer release may have led while this one stood by.
    const { rows } = await this.#writer.query<{ format: number }>('SELECT format FROM onecopy_log.head');
    for (const { format } of rows) checkFormat(format);
  }

  /** An earlier leader may have stopped in the middle of a large writeset. */
  async dropStagedChunks(): Promise<void> {
    await this.#writer.query(
      `DELETE FROM onecopy_log.chunks
       WHERE last_version > (SELECT last_version FROM onecopy_log.head WHERE epoch = $1)`,
      [this.epoch],
    );
  }

  async head(): Promise<LogHead> {
    const { rows } = await this.#readers.query<LogHead>(
      'SELECT first_version AS "firstVersion", last_version AS "lastVersion", state FROM onecopy_log.head',
    );
    if (!rows[0]) throw new DamagedLog('it has no head');
    return rows[0];
  }

  async append({ lastVersion, chunks, memos, state, firstVersion, forget = [] }: LogBatch): Promise<void> {
    let offset = 1;
    const places = chunks.map(({ first, last, part, data }) => {
      offset += data.length;
      return [last, part, first, offset - data.length, data.length];
    });
    const data = Buffer.concat(chunks.map((chunk) => chunk.data));
    const values: unknown[] = [this.epoch, lastVersion, firstVersion, state, data];
    values.push(JSON.stringify(places), JSON.stringify(memos));
    const drops = firstVersion !== undefined || forget.length > 0;
    if (drops)
      values.push(
        forget.map(([register]) => register),
        forget.map(([, upTo]) => upTo),
      );
    const statement = drops ? APPEND_AND_DROP : APPEND_ONLY;
    const { rows } = await this.#writer.query<{ durable: boolean }>({ ...statement, values });
    if (!rows[0]) throw new Deposed();
    if (!rows[0].durable)
      throw new OperatorError('fsync or synchronous_commit was turned off in the log database');
  }

  async extents(after: Version, limit: number): Promise<Extent[]> {
    const { rows } = await this.#readers.query<Extent>(
      `SELECT min(first_version) AS first, last_version AS last, sum(octet_length(data)) AS bytes
       FROM onecopy_log.chunks WHERE last_version > $1 GROUP BY last_version ORDER BY last_version LIMIT $2`,
      [after, limit],
    );
    return rows;
  }

  async chunks(after: Version, upTo: Version, parts: PartRange): Promise<Chunk[]> {
    const { rows } = await this.#readers.query<Chunk>(
      `SELECT first_version AS first, last_version AS last, part, data FROM onecopy_log.chunks
       WHERE last_version > $1 AND last_version <= $2 AND part BETWEEN $3 AND $4 ORDER BY last_version, part`,
      [after, upTo, ...parts],
    );
    return rows;
  }

  recall(names: readonly string[]): Promise<Memo[]> {
    return this.#memos('WHERE name = ANY ($1)', [names]);
  }

  oldestMemos(register: number, limit: number, afterSerial = 0): Promise<Memo[]> {
    return this.#memos('WHERE register = $1 AND serial > $3 ORDER BY serial LIMIT $2', [
      register,
      limit,
      afterSerial,
    ]);
  }

  async lastSerial(register: number): Promise<number> {
    const [last] = await this.#memos('WHERE register = $1 ORDER BY serial DESC LIMIT 1', [register]);
    return last?.[1] ?? 0;
  }

  async close(): Promise<void> {
    await within(MAX_CLOSE_MS, Promise.allSettled([this.#lease.release()]));
    const pools = [this.#leasePool, this.#writer, this.#readers];
    await within(MAX_CLOSE_MS, Promise.allSettled(pools.map((pool) => pool.end())));
  }

  async #memos(clauses: string, values: unknown[]): Promise<Memo[]> {
    const query = { text: `${MEMOS} ${clauses}`, values, rowMode: 'array' } as const;
    return (await this.#readers.query<[...Memo]>(query)).rows;
  }
}
