import type { Logger } from 'pino';
import type { Certifier } from '../../certifier/certifier.js';
import { startJobs } from '../../certifier/jobs/jobs.js';
import type { Jobs, QueueAddress } from '../../certifier/jobs/model.js';

/** The certifier of this process and its maintenance jobs, which exist while it leads. */
export class Leader {
  certifier: Certifier | null = null;
  jobs: Jobs | null = null;
  readonly #queue: QueueAddress | null;
  readonly #logger: Logger;

  constructor(redis: string | undefined, logger: Logger) {
    this.#queue = redis ? { kind: 'redis', url: redis } : null;
    this.#logger = logger;
  }

  readonly api = { admin: () => this.certifier?.admin ?? null, jobs: () => this.jobs };

  readonly become = async (certifier: Certifier | null): Promise<void> => {
    const before = this.jobs;
    this.certifier = certifier;
    this.jobs = certifier && startJobs({ admin: certifier.admin, queue: this.#queue, logger: this.#logger });
    await before?.stop();
  };
}
