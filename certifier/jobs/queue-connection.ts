import { setTimeout as delay } from 'node:timers/promises';
import { type Job as BullJob, UnrecoverableError } from 'bullmq';
import { type Backend, JOB_FORMAT, type JobData, openBackend } from './backends.js';
import { withDeadline } from './deadline.js';
import { isFinished } from './history.js';
import type { Job, QueueAddress, ScheduledTask, TaskResult } from './model.js';
import type { JobRunner } from './runner.js';

type StoredJob = BullJob<JobData, TaskResult | undefined>;

/** A queue that takes longer than this over one call counts as down. */
const CALL_TIMEOUT_MS = 5000;
/** The first connection to PostgreSQL also creates the queue's schema. */
const OPEN_TIMEOUT_MS = 15_000;
const CLOSE_TIMEOUT_MS = 1000;
/** The history removes what it forgets; this bounds what a crash makes it miss. */
const MAX_STORED_JOBS = 500;
export const MAX_ATTEMPTS = 3;

const JOB_OPTIONS = {
  attempts: MAX_ATTEMPTS,
  backoff: { type: 'exponential', delay: 1000 },
  removeOnComplete: MAX_STORED_JOBS,
  removeOnFail: MAX_STORED_JOBS,
};

function toJob(stored: StoredJob): Job {
  const { finished, task, trigger } = stored.data;
  if (finished) return finished;
  const job = {
    id: stored.id ?? '',
    task,
    trigger,
    attempts: stored.attemptsMade,
    // A scheduled job is stored a whole period before it is due.
    createdAtMs: (trigger === 'schedule' && stored.processedOn) || stored.timestamp,
  };
  if (!stored.finishedOn) return { ...job, state: 'waiting' };
  return stored.returnvalue
    ? { ...job, state: 'completed', finishedAtMs: stored.finishedOn, result: stored.returnvalue }
    : { ...job, state: 'failed', finishedAtMs: stored.finishedOn, error: stored.failedReason };
}

/** BullMQ, for as long as one connection to it lasts. */
export class QueueConnection {
  /** Aborts with the first error, after which this connection is good only for closing. */
  readonly #broken = new AbortController();
  readonly #backend: Backend;
  readonly #runner: JobRunner;
  readonly #break = (error: unknown) => this.#broken.abort(error);

  constructor(address: QueueAddress, name: string, runner: JobRunner, stopping: AbortSignal) {
    this.#runner = runner;
    stopping.addEventListener('abort', () => this.#break(stopping.reason), { signal: this.#broken.signal });
    this.#backend = openBackend(address, name, (stored) => this.#process(stored), this.#break);
  }

  /** Rejects at once when the connection breaks meanwhile. */
  async idle(durationMs: number): Promise<void> {
    const { signal } = this.#broken;
    await delay(durationMs, undefined, { signal }).catch(() => signal.throwIfAborted());
  }

  /** The jobs that earlier leaders and connections left, but for the schedule's next runs. */
  async load(): Promise<Job[]> {
    const states = ['completed', 'failed', 'active', 'waiting', 'delayed'] as const;
    const stored = await this.#call(this.#backend.queue.getJobs([...states]), OPEN_TIMEOUT_MS);
    return stored
      .filter((job) => job.data.format === JOB_FORMAT)
      .map(toJob)
      .filter((job) => isFinished(job) || job.trigger === 'request');
  }

  work(): void {
    this.#backend.worker.run().catch(this.#break);
  }

  /** Leaves a schedule that is in place alone, so that restarts do not put a daily job off for ever. */
  async ensureSchedule(scheduled: readonly ScheduledTask[]): Promise<void> {
    const { queue } = this.#backend;
    const present = await this.#call(queue.getJobSchedulers());
    for (const { task, everyMs } of scheduled) {
      if (present.some(({ key, every }) => key === task.kind && every === everyMs)) continue;
      const repeat = { every: everyMs, startDate: Date.now() + everyMs };
      const data: JobData = { format: JOB_FORMAT, task, trigger: 'schedule' };
      await this.#call(queue.upsertJobScheduler(task.kind, repeat, { data, opts: JOB_OPTIONS }));
    }
  }

  async willDeliver(id: string): Promise<boolean> {
    const state = await this.#call(this.#backend.queue.getJobState(id));
    return state === 'waiting' || state === 'delayed';
  }

  /** Adding an id that the queue already has changes nothing. */
  add(job: Job): void {
    const { task, trigger } = job;
    const data = { format: JOB_FORMAT, task, trigger, ...(isFinished(job) && { finished: job }) };
    const added = this.#backend.queue.add(task.kind, data, { ...JOB_OPTIONS, jobId: job.id });
    this.#call(added).catch(this.#break);
  }

  remove(id: string): void {
    // A job that stays behind is within MAX_STORED_JOBS.
    this.#backend.queue.remove(id).catch(() => {});
  }

  /** Does not wait for running jobs. The next leader takes those up. */
  async close(): Promise<void> {
    this.#break(new Error('closed'));
    const { queue, worker, disconnect } = this.#backend;
    const closing = [worker.close(true), queue.close()];
    await Promise.allSettled(closing.map((closed) => withDeadline(closed, CLOSE_TIMEOUT_MS)));
    disconnect();
  }

  #call<T>(work: Promise<T>, timeoutMs = CALL_TIMEOUT_MS): Promise<T> {
    return withDeadline(work, timeoutMs, this.#broken.signal);
  }

  async #process(stored: StoredJob): Promise<TaskResult | undefined> {
    if (stored.data.format !== JOB_FORMAT) {
      throw new UnrecoverableError(`the job has format ${stored.data.format}, from a newer onecopy`);
    }
    const { job } = await this.#runner.attempt(toJob(stored), {
      onProgress: (progress) => void stored.updateProgress(progress).catch(this.#break),
      willRetry: () => !this.#broken.signal.aborted && stored.attemptsMade + 1 < MAX_ATTEMPTS,
    });
    if (job.state === 'completed') return job.result;
    throw job.state === 'failed' ? new UnrecoverableError(job.error) : new Error(job.error);
  }
}
