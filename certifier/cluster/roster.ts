import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import { type Database, type DatabaseId, FIRST } from '../../shared/databases.js';
import { OperatorError } from '../../shared/errors.js';
import type { ClusterView } from '../../shared/links/certifier-link.js';
import type { ClusterState } from '../log/cluster-state.js';
import { Homes } from './homes.js';
import { Member } from './member.js';

interface Wait {
  readonly met: () => boolean;
  readonly deadlineMs: number;
  readonly resolve: (met: boolean) => void;
}

/** The members as they are now, and those who want to hear when that changes. */
export class Roster {
  readonly #logger: Logger;
  readonly #members = new Map<string, Member>();
  readonly #listeners = new Set<(view: ClusterView) => void>();
  readonly #waits = new Set<Wait>();
  readonly #homes: Homes;
  #view: ClusterView;

  constructor(state: ClusterState, logger: Logger, gone?: string) {
    this.#logger = logger;
    for (const name of state.members)
      this.ensure(name).drain = state.drained.includes(name) ? 'draining' : null;
    for (const { name, reason } of state.condemned) this.get(name).condemned = reason;
    this.#homes = new Homes(state, performance.now());
    if (gone !== undefined) this.#homes.giveUpOn(gone);
    this.#view = { replicas: this.members.map((member) => member.view()), ...this.#homes.view };
  }

  get members(): Member[] {
    return [...this.#members.values()];
  }

  get homes(): Homes['view'] {
    return this.#homes.view;
  }

  moveHome(name: string, database: DatabaseId = FIRST): void {
    const { state } = this.get(name);
    if (state !== 'serving') throw new OperatorError(`${name} cannot be the home while it is ${state}`);
    this.#homes.move(database, name);
    this.review();
  }

  setDatabases(databases: readonly Database[]): void {
    this.#homes.setDatabases(databases, performance.now());
    this.review();
  }

  find(name: string): Member | undefined {
    return this.#members.get(name);
  }

  get(name: string): Member {
    const member = this.#members.get(name);
    if (!member) throw new OperatorError(`the cluster has no replica named ${JSON.stringify(name)}`);
    return member;
  }

  ensure(name: string): Member {
    const member = this.#members.get(name) ?? new Member(name, performance.now());
    this.#members.set(name, member);
    return member;
  }

  delete(name: string): void {
    this.#members.delete(name);
  }

  isLastServing(member: Member): boolean {
    return this.members.every((other) => (other.state === 'serving') === (other === member));
  }

  /** The connected replica best placed to answer for the cluster. */
  freshest(): Member | undefined {
    return this.members.filter(({ current }) => current).sort((a, b) => b.applied - a.applied)[0];
  }

  watch(listener: (view: ClusterView) => void): () => void {
    const own = (view: ClusterView) => listener(view);
    this.#listeners.add(own);
    this.#tell(own);
    return () => this.#listeners.delete(own);
  }

  /** Resolves with true once `met` holds, or with false when time is up or the certifier stops. */
  until(met: () => boolean, timeoutMs: number): Promise<boolean> {
    if (met()) return Promise.resolve(true);
    return new Promise((resolve) =>
      this.#waits.add({ met, deadlineMs: performance.now() + timeoutMs, resolve }),
    );
  }

  /** To be called after any member may have changed, and as time passes. */
  review(): void {
    const replicas = this.members.map((member) => member.view());
    const nowMs = performance.now();
    this.#homes.review(replicas, nowMs);
    const view = { replicas, ...this.#homes.view };
    if (!isDeepStrictEqual(view, this.#view)) {
      if (view.home !== this.#view.home) this.#logger.info({ replica: view.home }, 'the home moved');
      for (const { name, state } of replicas) {
        if (this.#view.replicas.find((replica) => replica.name === name)?.state === state) continue;
        const level = state === 'failed' || state === 'lagging' ? 'warn' : 'info';
        this.#logger[level]({ replica: name, state }, 'replica changed state');
      }
      this.#view = view;
      for (const listener of [...this.#listeners]) this.#tell(listener);
    }
    for (const wait of this.#waits) {
      const met = wait.met();
      if (!met && nowMs < wait.deadlineMs) continue;
      this.#waits.delete(wait);
      wait.resolve(met);
    }
  }

  /** Watchers keep the last view: replicas go on serving reads without a certifier. */
  close(): void {
    this.#listeners.clear();
    for (const wait of this.#waits) wait.resolve(false);
    this.#waits.clear();
  }

  #tell(listener: (view: ClusterView) => void): void {
    try {
      listener(this.#view);
    } catch (error) {
      this.#logger.error({ err: error }, 'a watcher of the cluster failed');
    }
  }
}
