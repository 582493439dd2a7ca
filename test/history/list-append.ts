import type pg from 'pg';
import type { Connection } from '../support/connection.js';
import { checkHistory } from './checker.js';
import type { Anomaly, Fate, Operation, Transaction } from './history.js';
import type { Random } from './random.js';
import { fateAfter, type Workload } from './workload.js';

/** Few, so that transactions collide. */
const ACTIVE_KEYS = 6;
/** The window of active keys moves on at this pace, which keeps lists short and new rows coming. */
const APPENDS_PER_KEY = 24;
const MAX_OPERATIONS = 4;

/** Ways to find one list, which the certifier sees as a key, a range, another column and a join. */
const READS = [
  (key: string) => `SELECT items FROM lists WHERE id = ${key}`,
  (key: string) => `SELECT items FROM lists WHERE id >= ${key} AND id <= ${key}`,
  (key: string) => `SELECT items FROM lists WHERE alias = ${key}`,
  (key: string) => `SELECT b.items FROM lists a JOIN lists b ON b.alias = a.id WHERE a.id = ${key}`,
];

interface Step {
  readonly key: number;
  /** Undefined for a read. */
  readonly value: number | undefined;
  readonly sql: (key: string, value: string) => string;
}

/** Reads lists and appends unique values to them. Every transaction goes into the history. */
export class ListAppend implements Workload {
  readonly transactions: Transaction[] = [];
  readonly #realTime: boolean;
  #clock = 0;
  #appends = 0;

  constructor({ realTime = true } = {}) {
    this.#realTime = realTime;
  }

  async setUp(db: Connection): Promise<void> {
    await db.run(
      'CREATE TABLE lists (id int PRIMARY KEY, alias int NOT NULL, items int[] NOT NULL)',
      'CREATE INDEX ON lists (alias)',
    );
  }

  async transact(db: Connection, random: Random): Promise<void> {
    const steps = Array.from({ length: 1 + random.below(MAX_OPERATIONS) }, () => this.#plan(random));
    const began = this.#tick();
    const results: pg.QueryResult[] = [];
    let fate: Fate = 'committed';
    let committing = random.below(3) === 0;
    try {
      if (committing) {
        const text = steps.map(({ sql, key, value }) => sql(String(key), String(value))).join('; ');
        results.push(...[await db.query(text)].flat());
      } else {
        await db.query('BEGIN');
        for (const { sql, key, value } of steps) {
          results.push(await db.query(sql('$1', '$2'), value === undefined ? [key] : [key, value]));
        }
        committing = true;
        const { command } = await db.query('COMMIT');
        if (command !== 'COMMIT') fate = 'aborted';
      }
    } catch (error) {
      fate = fateAfter(error, committing);
      throw error;
    } finally {
      const operations = steps.flatMap((step, at) => operationsOf(step, results[at]));
      this.transactions.push({ fate, began, ended: this.#tick(), operations });
    }
  }

  async check(db: Connection): Promise<Anomaly[]> {
    const rows = await db.run<{ id: number; items: number[] }>('SELECT id, items FROM lists');
    const final = new Map(rows.map(({ id, items }) => [id, items]));
    return checkHistory({ transactions: this.transactions, final }, { realTime: this.#realTime });
  }

  #plan(random: Random): Step {
    const key = Math.floor(this.#appends / APPENDS_PER_KEY) + random.below(ACTIVE_KEYS);
    if (random.below(5) < 3) return { key, value: undefined, sql: random.pick(READS) };
    this.#appends += 1;
    return { key, value: this.#appends, sql: appendSql };
  }

  #tick(): number {
    this.#clock += 1;
    return this.#clock;
  }
}

function appendSql(key: string, value: string): string {
  return `INSERT INTO lists VALUES (${key}, ${key}, ARRAY[${value}::int])
    ON CONFLICT (id) DO UPDATE SET items = lists.items || excluded.items`;
}

/** An append counts whether or not it was answered; a read says something only if it was. */
function operationsOf({ key, value }: Step, result: pg.QueryResult | undefined): Operation[] {
  if (value !== undefined) return [{ kind: 'append', key, value }];
  return result ? [{ kind: 'read', key, values: result.rows[0]?.items ?? [] }] : [];
}
