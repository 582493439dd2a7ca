import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { CertificationMode } from '../shared/certification.js';
import { messageOf, OperatorError } from '../shared/errors.js';
import { type Certifier, startCertifier } from './certifier.js';
import { checkSharedLog, openSharedLog, type SharedLogOptions } from './log/shared-log.js';
import type { LogStore } from './log/store.js';
import { Succession } from './succession.js';

/** Between attempts to reach the log, and after losing the lead. */
const RETRY_MS = 250;
const SUCCESSION_LOOK_MS = 5000;

export interface LeadershipOptions {
  readonly logUrl: string;
  readonly mode: CertificationMode;
  readonly logger: Logger;
  /** Must be the same for all certifiers of one log. */
  readonly leaseMs?: number;
  readonly node?: SharedLogOptions['node'];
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
 * Competes for a shared log: stands by, leads, and stands by again when deposed. Rejects with an
 * OperatorError if a log database is unfit. One that is merely down is waited for.
 */
export async function startLeadership(options: LeadershipOptions): Promise<Leadership> {
  await checkSharedLog(options.logUrl);
  return new Contender(options);
}

class Contender implements Leadership {
  readonly stopped: Promise<Error | null>;
  readonly #options: LeadershipOptions;
  readonly #stopping = new AbortController();
  readonly #succession: Succession | undefined;
  #certifier: Certifier | null = null;

  constructor(options: LeadershipOptions) {
    this.#options = options;
    this.#succession = options.node && new Succession(options.node.name);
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
    const { logUrl, leaseMs, mode, logger, node, onChange } = this.#options;
    const { signal } = this.#stopping;
    const store = await openSharedLog({ url: logUrl, signal, leaseMs, logger, node });
    const certifier = await startCertifier({ store, mode, logger, name: node?.name });
    try {
      if (signal.aborted) return null;
      this.#certifier = certifier;
      onChange(certifier);
      return await Promise.race([certifier.stopped, this.#handOverWhenDue(certifier, store)]);
    } finally {
      await certifier.stop();
      if (this.#certifier) {
        this.#certifier = null;
        onChange(null);
      }
    }
  }

  /** Resolves only to say why the lead should go. */
  async #handOverWhenDue(certifier: Certifier, store: LogStore): Promise<Error | null> {
    while (
      this.#succession &&
      (await sleep(SUCCESSION_LOOK_MS, true, { ref: false })) &&
      this.#certifier === certifier
    ) {
      const nodes = (await store.nodes?.().catch(() => [])) ?? [];
      const heir =
        this.#certifier === certifier &&
        this.#succession.look(certifier.admin.status(), nodes, performance.now());
      if (!heir) continue;
      store.bequeath?.(heir);
      return new Error(`${heir} has the busiest home, and is to lead`);
    }
    return certifier.stopped;
  }
}
