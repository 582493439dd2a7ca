import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { BaseSink } from '../../certifier/backup/frames.js';
import type { Certifier } from '../../certifier/certifier.js';
import { MAX_COPIES } from '../../certifier/jobs/jobs.js';
import type { CopyReplica, Jobs, Progress } from '../../certifier/jobs/model.js';
import { Healer } from '../../replica-agent/copy/healer.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { AgentLink } from '../../shared/links/agent-link.js';
import type { ReplicaState } from '../../shared/links/certifier-link.js';
import type { Size } from '../../shared/size.js';
import type { Lifetime } from '../process/lifetime.js';
import { copyPhysically } from '../replica-copy/physical.js';
import { sendFiles } from './base-copy.js';
import { JOB_STORE_PORT } from './job-store.js';
import { LocalReplica } from './replica.js';
import type { Site } from './site.js';

const POLL_MS = 20;
/** The states of a replica that is still on its way into service. */
const STARTING: readonly (ReplicaState | undefined)[] = [undefined, 'offline', 'catching-up', 'lagging'];
/** Those of one that is connected, with no fault found in it. */
const SOUND: readonly (ReplicaState | undefined)[] = ['serving', 'draining', 'drained', 'lagging'];

export interface ReplicaSetOptions {
  readonly site: Site;
  readonly certifier: Certifier;
  readonly lifetime: Lifetime;
  readonly maxWriteset: Size;
  readonly acceptedCollations: readonly string[] | undefined;
  /** Whether a replica that has failed or is lost is copied afresh without being asked for. */
  readonly rebuilds: boolean;
  /** Null while they cannot run yet. A copy job calls `copy`. */
  jobs(): Jobs | null;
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
  readonly #healers = new Map<string, Healer>();
  /** Replicas that are being copied without the operator having asked. */
  readonly #healing = new Set<string>();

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
      if (!stored.includes(name)) this.#unfit(name, 'its directory is gone');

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

  readonly copy: CopyReplica = (name, report, signal) =>
    this.#exclusively(name, async () => {
      const { admin } = this.#options.certifier;
      const state = this.#stateOf(name);
      // A queue may deliver a job again after a restart.
      if (state === 'serving') return;
      const source = this.#source();
      if (!source) throw new Error('no replica is serving, so there is none to copy');
      if (state) admin.rebuildBegun(name, source.name);
      try {
        await this.#copy(source, this.#replica(name), report, signal);
      } catch (error) {
        if (state && !signal.aborted) admin.rebuildFailed(name, messageOf(error));
        throw error;
      }
    });

  sendFiles(name: string, sink: BaseSink): Promise<void> {
    return sendFiles(this.#replica(name), sink);
  }

  /** Removes a member, and then its server and data. */
  remove(name: string, force?: boolean): Promise<void> {
    return this.#exclusively(name, async () => {
      const { site, certifier } = this.#options;
      await certifier.admin.remove(name, force);
      await this.#healers.get(name)?.stop();
      this.#healers.delete(name);
      await this.#replicas.get(name)?.stop();
      await site.directories.remove(site.directories.replica(name));
      await site.directories.remove(site.directories.setAside(name));
    });
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#healers.values()].map((healer) => healer.stop()));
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

  async #copy(
    source: LocalReplica,
    target: LocalReplica,
    report: (progress: Progress) => void,
    signal: AbortSignal,
  ): Promise<void> {
    const { site, certifier, lifetime } = this.#options;
    const { name } = target;
    await target.stop();
    await copyPhysically({
      runtime: site.runtime,
      source: { directory: source.server.directory, address: source.address },
      target: target.server,
      workFolder: site.directories.copyFolder(name),
      setAside: site.directories.setAside(name),
      checkSource: () => {
        if (!SOUND.includes(this.#stateOf(source.name)))
          throw new Error(`${source.name} left service while it was being copied`);
      },
      holdLog: (ms) => certifier.admin.holdLog(name, ms),
      report: ({ fraction, message }) => report({ fraction: 0.9 * fraction, message }),
      signal,
    });
    await target.startServer(lifetime.signal);
    await this.#startAgent(target);
    report({ fraction: 0.95, message: 'catching up' });
    if ((await this.#settled(target, signal)) === 'drained') {
      // Only the operator undoes a drain.
      if (this.#healing.has(name)) return;
      await certifier.admin.resume(name);
    }
    const state = await this.#settled(target, signal);
    if (state !== 'serving') throw new Error(`the copy is ${state} instead of serving`);
    report({ fraction: 1, message: 'serving' });
  }

  #source(): LocalReplica | undefined {
    return [...this.#replicas.values()].find(({ name }) => this.#stateOf(name) === 'serving');
  }

  #startAgent(replica: LocalReplica): Promise<void> {
    const { certifier, maxWriteset, acceptedCollations } = this.#options;
    const { name } = replica;
    return replica.startAgent({
      certifier: certifier.link,
      maxWriteset,
      acceptedCollations,
      onBehindLog: () => this.#unfit(name, 'it is behind the log'),
      onFailed: () => this.#unfit(name, 'it has failed'),
      onCaughtUp: () => this.#healer(name).caughtUp(),
    });
  }

  #unfit(replica: string, why: string): void {
    const { rebuilds, lifetime } = this.#options;
    if (rebuilds) {
      lifetime.logger.warn({ replica }, `the replica will be copied afresh: ${why}`);
      this.#healer(replica).unfit();
    } else
      lifetime.logger.error({ replica, hint: rebuildHint(replica) }, `the replica is out of service: ${why}`);
  }

  #healer(name: string): Healer {
    const { site, certifier, lifetime, jobs } = this.#options;
    const old = site.directories.setAside(name);
    const healer =
      this.#healers.get(name) ??
      new Healer(
        {
          canRebuild: () =>
            Boolean(jobs() && this.#source()) && !this.#busy.has(name) && this.#busy.size < MAX_COPIES,
          rebuild: async () => {
            this.#healing.add(name);
            await jobs()
              ?.run({ kind: 'copy-replica', replica: name })
              .finally(() => this.#healing.delete(name));
          },
          hasOldData: async () => existsSync(old),
          confirm: () => certifier.admin.confirmRebuild(name),
          discardOldData: () => site.directories.remove(old),
        },
        lifetime.logger.child({ replica: name }),
      );
    this.#healers.set(name, healer);
    return healer;
  }

  #stateOf(name: string): ReplicaState | undefined {
    return this.#options.certifier.admin.status().replicas.find((replica) => replica.name === name)?.state;
  }

  async #settled(replica: LocalReplica, signal: AbortSignal): Promise<ReplicaState | undefined> {
    const { name } = replica;
    while (replica.agent && STARTING.includes(this.#stateOf(name))) {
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
