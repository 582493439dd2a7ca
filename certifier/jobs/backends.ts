import { createPostgresBackend, type PostgresPoolConfig, type Processor, Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import type { Job, QueueAddress, Task, TaskResult } from './model.js';

export const JOB_FORMAT = 1;

/** What the queue stores of a job. */
export interface JobData {
  readonly format: number;
  readonly task: Task;
  readonly trigger: Job['trigger'];
  /** Set when the job ran outside the queue, which then only keeps its record. */
  readonly finished?: Job;
}

type Result = TaskResult | undefined;

interface Failing {
  on(event: 'error', listener: (error: Error) => void): unknown;
}

type JobQueue = Queue<JobData, Result>;

/** BullMQ's classes name their backend in their type; these are the parts that do not. */
export interface Backend {
  readonly queue: Pick<
    JobQueue,
    'add' | 'remove' | 'getJobs' | 'getJobState' | 'getJobSchedulers' | 'upsertJobScheduler' | 'close'
  > &
    Failing;
  /** Not yet running. */
  readonly worker: Pick<Worker, 'run' | 'close'> & Failing;
  /** Drops the sockets that closing the queue leaves open. */
  disconnect(): void;
}

const CONNECT_TIMEOUT_MS = 3000;

const WORKER_OPTIONS = {
  autorun: false,
  // The copies that may run at once, and one of each scheduled job beside them.
  concurrency: 5,
  // In seconds: an idle worker is woken by the queue, and need not poll.
  drainDelay: 30,
};

/** BullMQ's event stream has no reader here, and would otherwise grow to 10,000 entries. */
const STREAMS = { events: { maxLen: 100 } };

/** Neither backend is left to reconnect: `onError` is the cue to close it and open another. */
export function openBackend(
  address: QueueAddress,
  name: string,
  process: Processor<JobData, Result>,
  onError: (error: Error) => void,
): Backend {
  const backend =
    address.kind === 'redis'
      ? onRedis(address.url, name, process, onError)
      : onPostgres(address, name, process);
  backend.queue.on('error', onError);
  backend.worker.on('error', onError);
  return backend;
}

function onRedis(
  url: string,
  name: string,
  process: Processor<JobData, Result>,
  onError: (error: Error) => void,
): Backend {
  const connection = new Redis(url, {
    connectTimeout: CONNECT_TIMEOUT_MS,
    maxRetriesPerRequest: null,
    retryStrategy: null,
  });
  connection.on('error', onError).on('end', () => onError(new Error('the connection to Redis closed')));
  return {
    queue: new Queue(name, { connection, streams: STREAMS }),
    worker: new Worker(name, process, { ...WORKER_OPTIONS, connection }),
    disconnect: () => connection.disconnect(),
  };
}

function onPostgres(
  { config }: QueueAddress & { kind: 'postgres' },
  name: string,
  process: Processor<JobData, Result>,
): Backend {
  const connection = {
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    ...config,
    max: 1,
    // A new backend for each scheduled job would cost more than the job.
    idleTimeoutMillis: 0,
    migrate: true,
    // BullMQ hands this to node-postgres as it is, but its type for it is narrower.
  } as PostgresPoolConfig;
  const queue = new Queue(name, { connection, streams: STREAMS }, createPostgresBackend);
  const worker = new Worker(name, process, { ...WORKER_OPTIONS, connection }, createPostgresBackend);
  return { queue, worker, disconnect() {} };
}
