import { messageOf, OperatorError } from '../../shared/errors.js';
import {
  type CertifierLink,
  type Membership,
  NO_TOTALS,
  type ReplicaHello,
  type ReplicaPort,
} from '../../shared/links/certifier-link.js';
import type { Confirmation } from '../../shared/rebuild.js';
import { withServer } from './connect.js';
import type { Rebuildable } from './healer.js';
import { rebuildFromDonor } from './rebuild.js';
import type { ServerUrl } from './server-url.js';
import { discardOldData, hasOldData } from './set-aside.js';

/** What a rebuild needs of the agent whose server it works on. */
export interface RebuildHost {
  /** Leaves the cluster and the database. Resolves with how it had joined, and why it failed. */
  suspend(): Promise<{ readonly hello: ReplicaHello; readonly reason: string }>;
  resume(): void;
  expelled(error: Error): void;
  confirm(): Promise<Confirmation>;
}

export interface RebuilderOptions {
  readonly name: string;
  readonly certifier: CertifierLink;
  readonly url: ServerUrl;
  readonly pgBin: string | undefined;
}

/** Rebuilds a replica on a server of the operator's. Meanwhile it holds the replica's place in the cluster. */
export class Rebuilder implements Rebuildable {
  readonly #options: RebuilderOptions;
  readonly #host: RebuildHost;
  readonly #stopWatching: () => void;
  #membership: Membership | null = null;
  #anotherServes = false;

  constructor(options: RebuilderOptions, host: RebuildHost) {
    this.#options = options;
    this.#host = host;
    this.#stopWatching = options.certifier.watch(({ replicas }) => {
      this.#anotherServes = replicas.some(({ name, state }) => name !== options.name && state === 'serving');
    });
  }

  canRebuild(): boolean {
    return this.#anotherServes;
  }

  async rebuild(signal: AbortSignal): Promise<void> {
    const { url: target, pgBin } = this.#options;
    const link = this.#membership ?? (await this.#join());
    try {
      signal.throwIfAborted();
      await rebuildFromDonor({ target, pgBin, link, signal });
    } catch (error) {
      if (!signal.aborted) await link.rebuildFailed(messageOf(error)).catch(() => {});
      throw error;
    }
    this.#leave();
    this.#host.resume();
  }

  hasOldData(): Promise<boolean> {
    return withServer('target', this.#options.url.config, hasOldData);
  }

  confirm(): Promise<Confirmation> {
    return this.#host.confirm();
  }

  discardOldData(): Promise<void> {
    return withServer('target', this.#options.url.outside.config, discardOldData);
  }

  close(): void {
    this.#stopWatching();
    this.#leave();
  }

  async #join(): Promise<Membership> {
    const { hello, reason } = await this.#host.suspend();
    const port = absentPort((error) => this.#host.expelled(error));
    const membership = await this.#options.certifier.join(hello, port).catch((error: Error) => {
      if (error instanceof OperatorError) this.#host.expelled(error);
      throw error;
    });
    this.#membership = membership;
    membership.report({
      state: 'failed',
      reason,
      applied: 0,
      durable: 0,
      open: [],
      sessions: 0,
      totals: NO_TOTALS,
    });
    return membership;
  }

  #leave(): void {
    this.#membership?.leave();
    this.#membership = null;
  }
}

function absentPort(expelled: ReplicaPort['expelled']): ReplicaPort {
  const ignore = async (): Promise<void> => {};
  const refuse = () => Promise.reject(new OperatorError('the replica is being rebuilt'));
  return {
    expelled,
    refresh: ignore,
    view: ignore,
    receive: ignore,
    rejoined: ignore,
    condemned: ignore,
    witness: refuse,
    openSnapshot: refuse,
    digest: refuse,
    readTable: refuse,
    describe: refuse,
  };
}
