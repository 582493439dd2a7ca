import { setTimeout as sleep } from 'node:timers/promises';
import type { Certifier } from '../../certifier/certifier.js';
import type { CopyReplica } from '../../certifier/jobs/model.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { AgentLink } from '../../shared/links/agent-link.js';
import type { ReplicaState } from '../../shared/links/certifier-link.js';
import type { Lifetime } from '../process/lifetime.js';
import { copyPhysically } from '../replica-copy/physical.js';
import { JOB_STORE_PORT } from './job-store.js';
import { LocalReplica } from './replica.js';
import type { Site } from './site.js';

const POLL_MS = 20;
/** The states of a replica that is still on its way into service. */
const STARTING: readonly (ReplicaState | undefined)[] = [undefined, 'offline', 'catching-up', 'lagging'];

export interface ReplicaSetOptions {
  readonly site: Site;
  readonly certifier: Certifier;
  readonly lifetime: Lifetime;
  readonly maxWritesetBytes: number;
  /** Has `copy` called for this replica, as a job. */
  requestCopy(name: string): void;
}

function rebuildHint(replica: string): string {
  return `"onecopy replica add ${replica}" rebuilds it`;
}

/** The replicas of `onecopy up`, kept in step with the certifier's list of members. */
export class ReplicaSet {
  readonly #options: ReplicaSetOptions;
  readonly #replicas = new Map<string, LocalReplica>();
  /** Replicas that are being copied or removed, with the end of that work. */
  readonly #busy = new Map<string, Promise<void>>();
  /** Replicas that need a copy as soon as another one serves. */
  readonly #lost = new Set<string>();

  constructor(options: ReplicaSetOptions) {
    this.#options = options;
  }

  agentFor(name: string): AgentLink | undefined {
    return this.#replicas.get(name)?.agent;
  }

  /** Resolves when every replica serves or is known not to. Rejects only if none could be started. */
  async start(): Promise<void> {
    const { site, certifier, lifetime } = this.#options;
    const stored = site.directories.replicaNames();
    for (const { name } of certifier.admin.status().replicas)
      if (!stored.includes(name)) this.#lost.add(name);

    const failures = new Map<string, unknown>();
    const attempt = (replica: LocalReplica, step: Promise<void>) =>
      step.catch((error) => {
        failures.set(replica.name, error);
        return replica.stop();
      });
    const replicas = stored.map((name) => this.#replica(name));
    await Promise.all(replicas.map((replica) => attempt(replica, replica.startServer(lifetime.signal))));
    // One by one, so that new members are listed in the order of their names.
    for (const replica of replicas) {
      lifetime.signal.throwIfAborted();
      if (!failures.has(replica.name)) await attempt(replica, this.#startAgent(replica));
    }
    lifetime.signal.throwIfAborted();
    if (failures.size === replicas.length) {
      throw failures.get(stored[0] ?? '') ?? new OperatorError('the data folder holds no replica');
    }
    for (const [replica, error] of failures) {
      const hint = rebuildHint(replica);
      lifetime.logger.error({ replica, hint }, `the replica is out of service: ${messageOf(error)}`);
    }
    await Promise.all(replicas.map((replica) => this.#settled(replica, lifetime.signal)));
  }

  /** Call it once jobs can run. */
  rebuildLost(): void {
    for (const name of this.#lost) this.#rebuild(name);
  }

  readonly copy: CopyReplica = (name, report, signal) =>
    this.#exclusively(name, async () => {
      const { site, certifier, lifetime } = this.#options;
      // A queue may deliver a job again after a restart.
      if (this.#stateOf(name) === 'serving') return;
      const source = [...this.#replicas.values()].find(
        (replica) => this.#stateOf(replica.name) === 'serving',
      );
      if (!source) throw new Error('no replica is serving, so there is none to copy');
      const target = this.#replica(name);
      await target.stop();
      await copyPhysically({
        runtime: site.runtime,
        source: { directory: source.server.directory, address: source.address },
        target: target.server,
        workFolder: site.directories.copyFolder(name),
        holdLog: (ms) => certifier.admin.holdLog(name, ms),
        report: ({ fraction, message }) => report({ fraction: 0.9 * fraction, message }),
        signal,
      });
      this.#lost.delete(name);
      await target.startServer(lifetime.signal);
      await this.#startAgent(target);
      report({ fraction: 0.95, message: 'catching up' });
      if ((await this.#settled(target, signal)) === 'drained') await certifier.admin.resume(name);
      const state = await this.#settled(target, signal);
      if (state !== 'serving') throw new Error(`the copy is ${state} instead of serving`);
      report({ fraction: 1, message: 'serving' });
    });

  /** Removes a member, and then its server and data. */
  remove(name: string): Promise<void> {
    return this.#exclusively(name, async () => {
      const { site, certifier } = this.#options;
      await certifier.admin.remove(name);
      this.#lost.delete(name);
      await this.#replicas.get(name)?.stop();
      await site.directories.remove(site.directories.replica(name));
    });
  }

  async stop(): Promise<void> {
    await Promise.allSettled(this.#busy.values());
    await Promise.all([...this.#replicas.values()].map((replica) => replica.stop()));
  }

  #replica(name: string): LocalReplica {
    const { site, lifetime } = this.#options;
    const port = JOB_STORE_PORT + 1 + this.#replicas.size;
    const replica = this.#replicas.get(name) ?? new LocalReplica(name, port, site, lifetime.logger);
    this.#replicas.set(name, replica);
    return replica;
  }

  #startAgent(replica: LocalReplica): Promise<void> {
    const { certifier, maxWritesetBytes, lifetime } = this.#options;
    const onBehindLog = () => {
      lifetime.logger.warn(
        { replica: replica.name },
        'the replica is behind the log, and will be copied afresh',
      );
      this.#rebuild(replica.name);
    };
    return replica.startAgent({ certifier: certifier.link, maxWritesetBytes, onBehindLog });
  }

  #rebuild(replica: string): void {
    this.#lost.add(replica);
    try {
      this.#options.requestCopy(replica);
    } catch (error) {
      this.#options.lifetime.logger.error({ replica, hint: rebuildHint(replica) }, messageOf(error));
    }
  }

  #stateOf(name: string): ReplicaState | undefined {
    return this.#options.certifier.admin.status().replicas.find((replica) => replica.name === name)?.state;
  }

  async #settled(replica: LocalReplica, signal: AbortSignal): Promise<ReplicaState | undefined> {
    const { name } = replica;
    while (replica.agent && !this.#lost.has(name) && STARTING.includes(this.#stateOf(name))) {
      await sleep(POLL_MS, undefined, { signal });
    }
    return this.#stateOf(name);
  }

  #exclusively(name: string, work: () => Promise<void>): Promise<void> {
    if (this.#busy.has(name)) {
      return Promise.reject(
        new OperatorError(`replica ${name} is being copied or removed; try again after that`),
      );
    }
    const done = work().finally(() => this.#busy.delete(name));
    this.#busy.set(name, done);
    return done;
  }
}
