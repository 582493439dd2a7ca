import { invariant, messageOf, OperatorError, SqlError } from '../shared/errors.js';
import type { AgentLink, AgentSession, Login, SessionPeer } from '../shared/links/agent-link.js';
import { BehindLog, NO_TOTALS, type ReplicaHello } from '../shared/links/certifier-link.js';
import { loadParser } from './analysis/analyzer.js';
import { Healer } from './copy/healer.js';
import { Rebuilder, type RebuildHost } from './copy/rebuilder.js';
import type { Databases } from './databases/databases.js';
import type { AgentOptions } from './options.js';
import type { Totals } from './services.js';
import { Tenure } from './tenure.js';

const RECONNECT_MS = 200;
/** A server that stays away is mentioned in the log this often. */
const COMPLAIN_EVERY_ATTEMPTS = 150;

const VERIFIER =
  'SELECT rolpassword FROM pg_authid WHERE rolname = $1 AND (rolvaliduntil > now()) IS NOT FALSE';

export interface Agent extends AgentLink {
  /** Resolves when the replica has first caught up. */
  readonly serving: Promise<void>;
  /** Resolves when the agent has stopped for good: with the cause, or with null after `stop`. */
  readonly stopped: Promise<Error | null>;
  stop(): Promise<void>;
}

/** Checks the server and joins the cluster. From then on it outlasts any restart of that server. */
export async function startAgent(options: AgentOptions): Promise<Agent> {
  await loadParser();
  const agent = new RunningAgent(options);
  await agent.start();
  return agent;
}

class RunningAgent implements Agent {
  readonly serving: Promise<void>;
  readonly stopped: Promise<Error | null>;
  readonly #options: AgentOptions;
  readonly #totals: Totals = { ...NO_TOTALS };
  readonly #rebuilder: Rebuilder | undefined;
  readonly #healer: Healer | undefined;
  #tenure: Tenure | null = null;
  #beginning: Promise<void> | undefined;
  #hello: ReplicaHello | undefined;
  #failure = '';
  /** While a rebuild has the server. */
  #suspended = false;
  #retry: NodeJS.Timeout | undefined;
  #over = false;
  #onServing = (): void => {};
  #onStopped = (_: Error | null): void => {};

  constructor(options: AgentOptions) {
    const { name, certifier, copying, logger } = options;
    this.#options = options;
    this.#rebuilder = copying && new Rebuilder({ ...copying, name, certifier }, this.#host());
    this.#healer = this.#rebuilder && new Healer(this.#rebuilder, logger.child({ replica: name }));
    this.serving = new Promise((resolve) => {
      this.#onServing = resolve;
    });
    this.stopped = new Promise((resolve) => {
      this.#onStopped = resolve;
    });
  }

  async start(): Promise<void> {
    try {
      const beginning = this.#begin();
      this.#beginning = beginning.catch(() => {});
      await beginning;
    } catch (error) {
      if (error instanceof BehindLog) return this.#recover(error, 0);
      await this.stop();
      if (error instanceof OperatorError) throw error;
      const { host, port } = this.#options.server;
      throw new OperatorError(
        `cannot start the replica on PostgreSQL at ${host}:${port}: ${messageOf(error)}`,
        { cause: error },
      );
    }
  }

  async verifier(user: string): Promise<string | null> {
    const replica = this.#serving().first;
    await replica.catchUp();
    const found = await replica.chores
      .query<{ rolpassword: string | null }>(VERIFIER, [user])
      .catch((error: unknown) => {
        throw this.#unavailable(error);
      });
    return found.rows[0]?.rolpassword ?? null;
  }

  async open(login: Login, peer: SessionPeer): Promise<AgentSession> {
    const databases = this.#serving();
    try {
      await databases.first.catchUp();
      const database = await databases.forLogin(login.database);
      return await database.use((replica) => replica.open(login, peer));
    } catch (error) {
      throw error instanceof SqlError && !error.code.startsWith('57') ? error : this.#unavailable(error);
    }
  }

  async stop(): Promise<void> {
    this.#finish(null);
    await this.#healer?.stop();
  }

  #host(): RebuildHost {
    return {
      suspend: async () => {
        this.#suspended = true;
        clearTimeout(this.#retry);
        await this.#beginning;
        this.#tenure?.stop();
        this.#tenure = null;
        invariant(this.#hello, 'a replica that is rebuilt has joined');
        return { hello: this.#hello, reason: this.#failure };
      },
      resume: () => {
        this.#suspended = false;
        this.#beginAgain(0);
      },
      expelled: (error) => this.#finish(error),
      confirm: async () => this.#serving().membership.confirmRebuild(),
    };
  }

  /** Returns whether a rebuild will follow. */
  #heal(reason: string): boolean {
    if (!this.#options.copying?.rebuilds) return false;
    this.#failure = reason;
    this.#healer?.unfit();
    return true;
  }

  #serving(): Databases {
    const tenure = this.#tenure;
    if (tenure?.databases && tenure.state === 'serving') return tenure.databases;
    throw new SqlError('57P03', `replica "${this.#options.name}" is not serving`);
  }

  #unavailable(cause: unknown): SqlError {
    return new SqlError('57P03', `replica "${this.#options.name}" is not serving`, {
      detail: messageOf(cause),
    });
  }

  async #begin(): Promise<void> {
    let begun = false;
    let endedEarly: Error | null = null;
    const tenure = new Tenure(this.#options, this.#totals, {
      joined: (hello) => {
        this.#hello = hello;
      },
      serving: () => {
        this.#onServing();
        this.#healer?.caughtUp();
        this.#options.onCaughtUp?.();
      },
      failed: (reason) => {
        this.#heal(reason);
        this.#options.onFailed?.();
      },
      ended: (cause) => {
        if (begun) this.#recover(cause, 0);
        else endedEarly = cause;
      },
    });
    try {
      await tenure.begin();
      if (endedEarly) throw endedEarly;
      if (this.#over) throw new Error('the agent has stopped');
    } catch (error) {
      tenure.stop();
      throw error;
    }
    begun = true;
    this.#tenure = tenure;
  }

  #recover(cause: Error, attempts: number): void {
    const { logger, name } = this.#options;
    this.#tenure = null;
    if (this.#over || this.#suspended) return;
    if (cause instanceof BehindLog && this.#heal(cause.message)) {
      logger.warn({ replica: name }, 'the replica is behind the log, and will be copied afresh');
      return;
    }
    if (cause instanceof OperatorError || cause instanceof BehindLog) {
      this.#finish(cause);
      return;
    }
    if (attempts % COMPLAIN_EVERY_ATTEMPTS === 0)
      logger.warn({ replica: name }, `out of service, and trying again: ${cause.message}`);
    this.#retry = setTimeout(() => this.#beginAgain(attempts + 1), RECONNECT_MS);
  }

  #beginAgain(attempts: number): void {
    if (this.#over) return;
    this.#beginning = this.#begin().catch((error: unknown) =>
      this.#recover(error instanceof Error ? error : new Error(String(error)), attempts),
    );
  }

  #finish(cause: Error | null): void {
    if (this.#over) return;
    this.#over = true;
    clearTimeout(this.#retry);
    this.#tenure?.stop();
    this.#tenure = null;
    void this.#healer?.stop();
    this.#rebuilder?.close();
    if (cause instanceof BehindLog) this.#options.onBehindLog();
    else if (cause)
      this.#options.logger.warn({ replica: this.#options.name }, `the agent has stopped: ${cause.message}`);
    this.#onStopped(cause);
  }
}
