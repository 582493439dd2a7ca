import pg from 'pg';
import { CONNECTIONS } from './orm.js';

/** Each test has a queue of its own, so that what one leaves behind cannot reach the next. */
export type QueueName = 'counters' | 'keys' | 'families' | 'slow';

/** A job queue, in which a job is a string. */
export interface Queues {
  migrate(): Promise<void>;
  create(queue: QueueName): Promise<void>;
  /** Adds nothing if an equal job is waiting. */
  add(queue: QueueName, job: string): Promise<void>;
  /** Starts `CONNECTIONS` workers, and returns what stops them. */
  work(queue: QueueName, handle: (job: string) => Promise<void>): Promise<() => Promise<void>>;
  /** How many jobs the library has not recorded as done. */
  unfinished(queue: QueueName): Promise<number>;
  close(): Promise<void>;
}

/** Both libraries swallow or retry some errors, so this records every one that the server sends. */
export function watchedPool(url: string, errors: unknown[]): pg.Pool {
  const record = (error: unknown) => void errors.push(error);
  return new pg.Pool({ connectionString: url, max: CONNECTIONS })
    .on('error', record)
    .on('connect', (client) => {
      client.on('error', record);
      (client as unknown as pg.Client).connection.on('errorMessage', record);
    });
}
