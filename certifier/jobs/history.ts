import type { Job } from './model.js';

/** Finished jobs kept of each kind and trigger, so that frequent ones do not push out the rare. */
export const JOBS_KEPT = 20;

export function isFinished(job: Job): boolean {
  return job.state === 'completed' || job.state === 'failed';
}

/** Of the scheduled runs that found nothing to do, only the last is worth a line. */
function wasIdle({ trigger, result }: Job): boolean {
  if (trigger !== 'schedule' || !result) return false;
  return ('tuples' in result && result.tuples === 0) || ('removed' in result && result.removed === 0);
}

const groupOf = (job: Job) => `${job.task.kind} ${job.trigger} ${wasIdle(job)}`;

/** The jobs that the API lists. It is in memory, so that it answers while the queue is down. */
export class JobHistory {
  readonly #jobs = new Map<string, Job>();
  readonly #onForget: (id: string) => void;

  constructor(onForget: (id: string) => void) {
    this.#onForget = onForget;
  }

  get(id: string): Job | undefined {
    return this.#jobs.get(id);
  }

  /** Newest first. */
  list(): Job[] {
    return [...this.#jobs.values()].reverse().sort((a, b) => b.createdAtMs - a.createdAtMs);
  }

  put(job: Job): Job {
    this.#jobs.set(job.id, job);
    if (!isFinished(job)) return job;
    const group = this.list().filter((other) => isFinished(other) && groupOf(other) === groupOf(job));
    for (const { id } of group.slice(wasIdle(job) ? 1 : JOBS_KEPT)) {
      this.#jobs.delete(id);
      this.#onForget(id);
    }
    return job;
  }
}
