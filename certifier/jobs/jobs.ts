import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { withDeadline } from './deadline.js';
import { isFinished, JobHistory } from './history.js';
import type {
  Job,
  Jobs,
  JobsOptions,
  JobsReport,
  QueueAddress,
  QueueStatus,
  Schedule,
  ScheduledTask,
  Task,
  TaskResults,
} from './model.js';
import type { QueueConnection } from './queue-connection.js';
import { JobRunner } from './runner.js';

const DEFAULT_SCHEDULE: Schedule = { collect: 60_000, 'truncate-log': 60_000, verify: 86_400_000 };

/** Each copy reads a whole serving replica. */
export const MAX_COPIES = 2;
/** Loading BullMQ takes a few hundred milliseconds, which should not compete with a starting cluster. */
const CONNECT_DELAY_MS = 1000;
const RECONNECT_DELAY_MS = 2000;
/** The queue's server may be starting along with us, which is no outage to warn of. */
const STARTUP_GRACE_MS = 8000;
/** How soon a frozen or emptied queue is noticed. */
const CHECK_INTERVAL_MS = 15_000;
const BACKUP_LOOK_MS = 1000;
/** How long running jobs may delay a shutdown. */
const STOP_TIMEOUT_MS = 5000;

/** Starts the maintenance of a certifier that has just taken the lead. It connects in the background. */
export function startJobs(options: JobsOptions): Jobs {
  return new Maintenance(options);
}

function newJob(task: Task, trigger: Job['trigger']): Job {
  return { id: randomUUID(), task, trigger, state: 'waiting', attempts: 0, createdAtMs: Date.now() };
}

/** Sends jobs through the queue while it is up, and runs them itself, once each, while it is not. */
class Maintenance implements Jobs {
  readonly #options: JobsOptions;
  readonly #schedule: Schedule;
  readonly #scheduled: readonly ScheduledTask[];
  readonly #stopping = new AbortController();
  readonly #history = new JobHistory((id) => this.#connection?.remove(id));
  readonly #runner: JobRunner;
  readonly #timers: readonly NodeJS.Timeout[];
  readonly #supervising: Promise<void> | null;
  #status: QueueStatus;
  /** Set exactly while the queue is up. */
  #connection: QueueConnection | null = null;

  constructor(options: JobsOptions) {
    this.#options = options;
    this.#runner = new JobRunner(options, this.#history, this.#stopping.signal);
    this.#schedule = { ...DEFAULT_SCHEDULE, ...options.schedule };
    const tasks = [{ kind: 'collect', force: false }, { kind: 'truncate-log' }, { kind: 'verify' }] as const;
    this.#scheduled = tasks.map((task) => ({ task, everyMs: this.#schedule[task.kind] }));
    this.#timers = [
      ...this.#scheduled.map(({ task, everyMs }) => setInterval(() => this.#standIn(task), everyMs)),
      ...(options.backup ? [setInterval(() => this.#backUpIfDue(), BACKUP_LOOK_MS)] : []),
    ];
    const { queue } = options;
    this.#status = queue ? { backend: queue.kind, state: 'connecting' } : { backend: 'none', state: 'none' };
    this.#supervising = queue && this.#supervise(queue);
  }

  async run<T extends Task>(task: T): Promise<TaskResults[T['kind']]> {
    const { job, error } = await this.#runner.attempt(newJob(task, 'request'));
    this.#connection?.add(job);
    if (job.state === 'failed') throw error;
    return job.result as TaskResults[T['kind']];
  }

  submit(task: Task): Job {
    const unfinished = this.#unfinished();
    const same = unfinished.find((job) => isDeepStrictEqual(job.task, task));
    if (same) return same;
    if (
      task.kind === 'copy-replica' &&
      unfinished.filter((job) => job.task.kind === task.kind).length >= MAX_COPIES
    ) {
      throw new OperatorError(`${MAX_COPIES} replicas are being copied already; wait for one to finish`);
    }
    const job = this.#history.put(newJob(task, 'request'));
    this.#dispatch(job);
    return job;
  }

  report(): JobsReport {
    const { backup } = this.#options;
    return {
      queue: this.#status,
      schedule: { ...this.#schedule, ...(backup && { backup: backup.everyMs }) },
      canCopyReplicas: this.#options.copyReplica !== undefined,
      jobs: this.#history.list(),
    };
  }

  async stop(): Promise<void> {
    for (const timer of this.#timers) clearInterval(timer);
    this.#stopping.abort();
    await this.#supervising;
    await withDeadline(this.#runner.settled(), STOP_TIMEOUT_MS).catch(() => {
      this.#options.logger.warn('a job was still running at shutdown');
    });
  }

  #unfinished(): Job[] {
    return this.#history.list().filter((job) => !isFinished(job));
  }

  #waiting(): Job[] {
    return this.#history.list().filter((job) => job.state === 'waiting');
  }

  #dispatch(job: Job): void {
    if (this.#connection) this.#connection.add(job);
    else if (this.#status.state !== 'connecting') void this.#runner.attempt(job);
  }

  /** Without this, an outage of the queue would let the log fill its disk. */
  #standIn(task: Task): void {
    if (this.#connection || this.#unfinished().some((job) => job.task.kind === task.kind)) return;
    void this.#runner.attempt(newJob(task, 'schedule'));
  }

  #backUpIfDue(): void {
    if (this.#unfinished().some(({ task }) => task.kind === 'backup') || !this.#options.backup?.isDue())
      return;
    this.#dispatch(this.#history.put(newJob({ kind: 'backup' }, 'schedule')));
  }

  /** Logs only changes of state, however often reconnecting fails. */
  #setState(state: QueueStatus['state'], reason?: string): void {
    const { backend, state: before } = this.#status;
    this.#status = { backend, state, reason };
    if (state === before) return;
    const { logger } = this.#options;
    if (state === 'down') logger.warn({ backend, reason }, 'the job queue is down; jobs run without it');
    else if (before === 'down') logger.info({ backend }, 'the job queue is back');
    for (const job of this.#waiting()) this.#dispatch(job);
  }

  async #supervise(address: QueueAddress): Promise<void> {
    const { signal } = this.#stopping;
    const graceEndsAtMs = performance.now() + STARTUP_GRACE_MS;
    for (let waitMs = CONNECT_DELAY_MS; !signal.aborted; waitMs = RECONNECT_DELAY_MS) {
      let connection: QueueConnection | undefined;
      try {
        await delay(waitMs, undefined, { signal });
        const { QueueConnection } = await import('./queue-connection.js');
        signal.throwIfAborted();
        // Clusters that share one Redis must not take each other's jobs.
        const name = `onecopy-${this.#options.admin.status().clusterId}`;
        connection = new QueueConnection(address, name, this.#runner, signal);
        await this.#use(connection);
      } catch (error) {
        this.#connection = null;
        const starting = this.#status.state === 'connecting' && performance.now() < graceEndsAtMs;
        // Node gives no message when all of a host's addresses refuse.
        const reason = messageOf(error) || 'the connection was refused';
        if (!signal.aborted) this.#setState(starting ? 'connecting' : 'down', reason);
      }
      await connection?.close();
    }
  }

  /** Ends only by rejecting, with the reason why the connection is of no more use. */
  async #use(connection: QueueConnection): Promise<never> {
    const inherited = (await connection.load()).filter(({ id }) => !this.#history.get(id));
    for (const job of inherited) this.#history.put(job);
    await this.#runStranded(
      connection,
      inherited.filter((job) => !isFinished(job)),
    );
    await connection.ensureSchedule(this.#scheduled);
    connection.work();
    this.#connection = connection;
    this.#setState('up');
    for (;;) {
      await connection.idle(CHECK_INTERVAL_MS);
      await connection.ensureSchedule(this.#scheduled);
      await this.#runStranded(connection, this.#waiting());
    }
  }

  /** The queue may have lost a job, or hold it for a leader that is gone until a lock lapses. */
  async #runStranded(connection: QueueConnection, jobs: readonly Job[]): Promise<void> {
    for (const job of jobs) if (!(await connection.willDeliver(job.id))) void this.#runner.attempt(job);
  }
}
