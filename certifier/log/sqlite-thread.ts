import { Worker } from 'node:worker_threads';
import { OperatorError } from '../../shared/errors.js';
import { DamagedLog } from './store.js';

/** With a `width`, the statement runs once for every so many values. */
export type Command = readonly [sql: string, values?: readonly unknown[], width?: number];

export type Message = readonly [statement: string | number, values?: readonly unknown[], width?: number];

type Reply = unknown[] | { readonly code: string; readonly message: string };

/** The worker only passes values through, and a default heap would grow to tens of megabytes. */
const WORKER_YOUNG_HEAP_MB = 4;

/** The main thread's end of sqlite-worker.js. Requests are answered in order. */
export class SqliteThread {
  /** Resolves when the thread has ended, for whatever reason. */
  readonly ended: Promise<Error>;
  readonly #path: string;
  readonly #worker: Worker;
  readonly #waiting: { resolve(rows: unknown[]): void; reject(error: Error): void }[] = [];
  readonly #numbers = new Map<string, number>();
  #refusal: Error | null = null;

  constructor(path: string) {
    this.#path = path;
    this.#worker = new Worker(new URL('./sqlite-worker.js', import.meta.url), {
      workerData: path,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: WORKER_YOUNG_HEAP_MB },
    });
    this.#worker.on('message', (reply: Reply) => {
      const request = this.#waiting.shift();
      if (Array.isArray(reply)) request?.resolve(reply);
      else request?.reject(this.#explain(reply.code, reply.message));
    });
    this.#worker.on('error', (error) => {
      this.#refusal ??= error;
    });
    this.ended = new Promise((resolve) => {
      this.#worker.on('exit', () => {
        this.#refusal ??= new Error('the thread that writes the log ended');
        for (const request of this.#waiting.splice(0)) request.reject(this.#refusal);
        resolve(this.#refusal);
      });
    });
  }

  /** Resolves with the rows of the last command. A failure rolls back any transaction that they began. */
  run<Row extends readonly unknown[]>(...commands: readonly Command[]): Promise<Row[]> {
    if (this.#refusal) return Promise.reject(this.#refusal);
    return new Promise((resolve, reject) => {
      this.#worker.postMessage(commands.map(this.#numbered));
      this.#waiting.push({ resolve: resolve as (rows: unknown[]) => void, reject });
    });
  }

  async close(): Promise<void> {
    this.#refusal ??= new Error('the log is closed');
    this.#worker.postMessage(null);
    await this.ended;
  }

  /** A statement's text crosses once. From then on it goes by its place among those that have. */
  readonly #numbered = ([sql, values, width]: Command): Message => {
    const number = this.#numbers.get(sql);
    if (number === undefined) this.#numbers.set(sql, this.#numbers.size);
    return [number ?? sql, values, width];
  };

  #explain(code: string, message: string): Error {
    if (/^SQLITE_(CORRUPT|NOTADB)/.test(code)) return new DamagedLog(`${this.#path}: ${message}`);
    if (code.startsWith('SQLITE_BUSY')) {
      return new OperatorError(`another certifier is using the log ${this.#path}`);
    }
    return new OperatorError(`cannot use the log ${this.#path}: ${message}`);
  }
}
