import Database from 'better-sqlite3';
import { LRUCache } from 'lru-cache';
import { derive } from './derivations.js';

/** Applications have a few hundred statement shapes; the rest are prepared again when they return. */
const MAX_CACHED_QUERIES = 1000;
/** A prepared query takes memory in proportion to its text, and a list of a thousand values is long. */
const MAX_CACHED_QUERY_CHARACTERS = 1_000_000;
/** Rows that one join may visit, a few milliseconds' worth, since every other commit waits meanwhile. */
const MAX_JOIN_STEPS = 20_000;

/** Tuples times comparisons for one request, some tenths of a second. Past it, the request loses. */
const MAX_WORK = 10_000_000;

export type Query = Database.Statement<unknown[], number>;

class OverBudget extends Error {}

/** The in-memory SQLite database under CertDB, with its cache of certification queries. */
export class Engine {
  readonly #db = new Database(':memory:');
  readonly #queries = new LRUCache<string, Query>({
    max: MAX_CACHED_QUERIES,
    maxSize: MAX_CACHED_QUERY_CHARACTERS,
    sizeCalculation: (query) => query.source.length,
  });
  #tables = 0;
  #steps = 0;
  #work = 0;

  constructor() {
    this.#db.pragma('temp_store = MEMORY');
    this.#db.function('step', (_row: unknown) => {
      this.#steps += 1;
      if (this.#steps > MAX_JOIN_STEPS) throw new OverBudget();
      return 1;
    });
    // A character costs about as much as a comparison. What cannot be afforded matches.
    this.#db.function('derive', (by: string, stored: string) =>
      this.afford(by.length + stored.length) ? derive(JSON.parse(by), stored) : null,
    );
    // Nothing here outlives the process, so one endless transaction saves a commit per statement.
    this.#db.exec('BEGIN');
  }

  get overworked(): boolean {
    return this.#work > MAX_WORK;
  }

  startRequest(): void {
    this.#work = 0;
  }

  /** Counts work against the present request, and says whether it may be done. */
  afford(work: number): boolean {
    this.#work += work;
    return !this.overworked;
  }

  /** Names are never used twice, so the cached queries of a dropped table cannot be hit again. */
  createTable(columns: readonly string[]): string {
    this.#tables += 1;
    const name = `t${this.#tables}`;
    this.#db.exec(`CREATE TABLE ${name} (id INTEGER PRIMARY KEY, ${columns.join(', ')})`);
    return name;
  }

  exec(sql: string): void {
    this.#db.exec(sql);
  }

  prepare(sql: string): Query {
    const statement = this.#db.prepare<unknown[], number>(sql);
    return statement.reader ? statement.pluck() : statement;
  }

  cached(key: string): Query | undefined {
    return this.#queries.get(key);
  }

  cache(key: string, sql: string): Query {
    const query = this.prepare(sql);
    this.#queries.set(key, query);
    return query;
  }

  /** Runs a query that calls `step()` for each row that it visits, and gives up if they are too many. */
  getWithinBudget(query: Query, parameters: readonly unknown[]): number | undefined | 'over-budget' {
    this.#steps = 0;
    try {
      return query.get(parameters);
    } catch (error) {
      if (error instanceof OverBudget) return 'over-budget';
      throw error;
    } finally {
      this.#work += this.#steps;
    }
  }

  close(): void {
    this.#db.close();
  }
}
