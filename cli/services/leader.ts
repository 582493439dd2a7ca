import type { Logger } from 'pino';
import type { Certifier } from '../../certifier/certifier.js';
import { startJobs } from '../../certifier/jobs/jobs.js';
import type { Jobs, QueueAddress } from '../../certifier/jobs/model.js';
import { scheduledBackup } from '../backup/schedule.js';
import type { CertifyingValues } from '../config/settings.js';

/** The certifier of this process and its maintenance jobs, which exist while it leads. */
export class Leader {
  certifier: Certifier | null = null;
  jobs: Jobs | null = null;
  readonly #queue: QueueAddress | null;
  readonly #values: CertifyingValues;
  readonly #logger: Logger;

  constructor(values: CertifyingValues, logger: Logger) {
    this.#queue = values.redis ? { kind: 'redis', url: values.redis } : null;
    this.#values = values;
    this.#logger = logger;
  }

  readonly api = { admin: () => this.certifier?.admin ?? null, jobs: () => this.jobs };

  readonly become = async (certifier: Certifier | null): Promise<void> => {
    const before = this.jobs;
    this.certifier = certifier;
    this.jobs = certifier && this.#startJobs(certifier);
    await before?.stop();
  };

  #startJobs({ admin }: Certifier): Jobs {
    const logger = this.#logger;
    return startJobs({
      admin,
      queue: this.#queue,
      logger,
      backup: scheduledBackup(this.#values, admin, logger),
    });
  }
}
