import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { CertificationMode } from '../shared/certification.js';
import { messageOf, OperatorError } from '../shared/errors.js';
import { type Certifier, startCertifier } from './certifier.js';
import { logPool, prepareLogDatabase } from './log/postgres-database.js';
import { openPostgresLog } from './log/postgres-log.js';

/** Between attempts to reach the log database, and after losing the lead. */
const RETRY_MS = 500;

export interface LeadershipOptions {
  readonly logUrl: string;
  readonly mode: CertificationMode;
  readonly logger: Logger;
  /** Must be the same for all certifiers of one log. */
  readonly leaseMs?: number;
  /** Called with the certifier on taking the lead, and with null on losing it. */
  onChange(certifier: Certifier | null): void;
}

export interface Leadership {
  /** Null while standing by. */
  current(): Certifier | null;
  /** Resolves with null after `stop`, or with a fault that no retry will mend, such as a damaged log. */
  readonly stopped: Promise<Error | null>;
  /** Hands the lead over at once, if it has it. */
  stop(): Promise<void>;
}

/**
 * Competes for a PostgreSQL log: stands by, leads, and stands by again when deposed. Rejects with an
 * OperatorError if the database is unfit. One that is merely down is waited for.
 */
export async function startLeadership(options: LeadershipOptions): Promise<Leadership> {
  const pool = logPool(options.logUrl, 1);
  try {
    await prepareLogDatabase(pool);
  } catch (error) {
    if (error instanceof OperatorError) throw error;
  } finally {
    await pool.end();
  }
  return new Contender(options);
}

class Contender implements Leadership {
  readonly stopped: Promise<Error | null>;
  readonly #options: LeadershipOptions;
  readonly #stopping = new AbortController();
  #certifier: Certifier | null = null;

  constructor(options: LeadershipOptions) {
    this.#options = options;
    this.stopped = this.#run();
  }

  current(): Certifier | null {
    return this.#certifier;
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#certifier?.stop();
    await this.stopped;
  }

  async #run(): Promise<Error | null> {
    const { signal } = this.#stopping;
    let lastReason = '';
    while (!signal.aborted) {
      const error = await this.#serveOneTerm().catch((cause: unknown) => cause);
      if (error instanceof OperatorError) return error;
      if (signal.aborted) break;
      const reason = messageOf(error);
      if (reason !== lastReason) this.#options.logger.warn({ reason }, 'certifier is standing by');
      lastReason = reason;
      await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
    }
    return null;
  }

  async #serveOneTerm(): Promise<Error | null> {
    const { logUrl, leaseMs, mode, logger, onChange } = this.#options;
    const { signal } = this.#stopping;
    const store = await openPostgresLog({ url: logUrl, signal, leaseMs });
    const certifier = await startCertifier({ store, mode, logger });
    try {
      if (signal.aborted) return null;
      this.#certifier = certifier;
      onChange(certifier);
      return await certifier.stopped;
    } finally {
      await certifier.stop();
      if (this.#certifier) {
        this.#certifier = null;
        onChange(null);
      }
    }
  }
}
