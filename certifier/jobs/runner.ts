import { messageOf, OperatorError } from '../../shared/errors.js';
import { isFinished, type JobHistory } from './history.js';
import type { Job, JobsOptions, Progress, Task, TaskResult } from './model.js';

/** What whoever started an attempt wants to be told and asked. */
export interface Attempt {
  onProgress?(progress: Progress): void;
  /** Whether a failure will be followed by another attempt. */
  willRetry?(): boolean;
}

export interface AttemptOutcome {
  readonly job: Job;
  readonly error?: unknown;
}

/** Performs jobs and keeps their history true, whether a queue delivered them or not. */
export class JobRunner {
  readonly #options: JobsOptions;
  readonly #history: JobHistory;
  readonly #signal: AbortSignal;
  readonly #running = new Map<string, Promise<AttemptOutcome>>();

  constructor(options: JobsOptions, history: JobHistory, signal: AbortSignal) {
    this.#options = options;
    this.#history = history;
    this.#signal = signal;
  }

  /**
   * Never rejects. A queue that comes back may deliver a job that ran or is running without it:
   * that one is not performed again.
   */
  async attempt(offered: Job, attempt: Attempt = {}): Promise<AttemptOutcome> {
    const job = this.#history.get(offered.id) ?? offered;
    if (isFinished(job)) return { job };
    let running = this.#running.get(job.id);
    if (!running) {
      running = this.#perform(job, attempt).finally(() => this.#running.delete(job.id));
      this.#running.set(job.id, running);
    }
    return running;
  }

  async settled(): Promise<void> {
    await Promise.all(this.#running.values());
  }

  async #perform(waiting: Job, attempt: Attempt): Promise<AttemptOutcome> {
    const { error: _earlier, progress: _reached, ...fresh } = waiting;
    let job = this.#history.put({ ...fresh, state: 'running', attempts: waiting.attempts + 1 });
    const report = (progress: Progress) => {
      if (job.state !== 'running') return;
      job = this.#history.put({ ...job, progress });
      attempt.onProgress?.(progress);
    };
    try {
      const result = await this.#work(job.task, report);
      job = this.#history.put({ ...job, state: 'completed', result, finishedAtMs: Date.now() });
      return { job };
    } catch (error) {
      // What an operator must mend does not get better by being tried again.
      const again = !(error instanceof OperatorError) && attempt.willRetry?.();
      const ending = again
        ? { state: 'waiting' as const }
        : { state: 'failed' as const, finishedAtMs: Date.now() };
      job = this.#history.put({ ...job, ...ending, error: messageOf(error) });
      if (!this.#signal.aborted)
        this.#options.logger.warn({ task: job.task, cause: job.error }, 'a job failed');
      return { job, error };
    }
  }

  async #work(task: Task, report: (progress: Progress) => void): Promise<TaskResult> {
    const { admin, copyReplica, backup, logger } = this.#options;
    switch (task.kind) {
      case 'collect':
        return admin.collect(task.force);
      case 'truncate-log':
        return admin.truncateLog();
      case 'verify': {
        const verification = await admin.verify();
        const { differences, version } = verification;
        if (differences.length > 0) logger.error({ differences, version }, 'the replicas differ');
        return verification;
      }
      case 'backup':
        if (!backup) throw new OperatorError('this certifier has no --backup-to');
        return { savedVersion: await backup.run(this.#signal) };
      case 'copy-replica':
        if (!copyReplica) throw new OperatorError('this certifier cannot start replicas');
        await copyReplica(task.replica, report, this.#signal);
        return { replica: task.replica };
    }
  }
}
