import type pg from 'pg';
import type { LeaseRecord, Sighting } from './lease.js';
import { DamagedLog } from './store.js';

/** The lease in the head's row. */
export class PostgresLeaseRecord implements LeaseRecord {
  readonly #pool: pg.Pool;
  #beat = 0;
  #epoch: number | null = null;

  constructor(pool: pg.Pool) {
    this.#pool = pool;
  }

  async look(): Promise<Sighting> {
    const { rows } = await this.#pool.query<{ beat: number; leased: boolean }>(
      'SELECT beat, leased FROM onecopy_log.head',
    );
    const [head] = rows;
    if (!head) throw new DamagedLog('it has no head');
    this.#beat = head.beat;
    return { beat: String(head.beat), leased: head.leased };
  }

  async take(): Promise<number | null> {
    const { rows } = await this.#pool.query<{ epoch: number }>(
      'UPDATE onecopy_log.head SET epoch = epoch + 1, beat = beat + 1, leased = true WHERE beat = $1 RETURNING epoch',
      [this.#beat],
    );
    this.#epoch = rows[0]?.epoch ?? null;
    return this.#epoch;
  }

  async renew(): Promise<boolean> {
    const sql = 'UPDATE onecopy_log.head SET beat = beat + 1 WHERE epoch = $1';
    return (await this.#pool.query(sql, [this.#epoch])).rowCount === 1;
  }

  async release(): Promise<void> {
    await this.#pool.query('UPDATE onecopy_log.head SET leased = false WHERE epoch = $1', [this.#epoch]);
  }
}
