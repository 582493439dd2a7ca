import { type Database, type DatabaseId, FIRST } from '../../shared/databases.js';
import type { ClusterView, ReplicaView } from '../../shared/links/certifier-link.js';
import type { ClusterState } from '../log/cluster-state.js';
import { Home } from './home.js';

/** The home of each database. One that needs a new home gets the replica that has fewest. */
export class Homes {
  readonly #homes = new Map<DatabaseId, Home>();
  #databases: readonly Database[];
  #view: Required<Pick<ClusterView, 'home' | 'databases'>> | null = null;

  constructor({ home, homes, databases }: Pick<ClusterState, 'home' | 'homes' | 'databases'>, nowMs: number) {
    this.#databases = databases;
    this.#homes.set(FIRST, new Home(home, nowMs));
    for (const { id } of databases) this.#homes.set(id, new Home(homes[id] ?? null, nowMs));
  }

  /** The same object until a home or a database changes. */
  get view(): Required<Pick<ClusterView, 'home' | 'databases'>> {
    const homeOf = (id: DatabaseId) => this.#homes.get(id)?.name ?? null;
    this.#view ??= {
      home: homeOf(FIRST),
      databases: this.#databases.map((database) => ({ ...database, home: homeOf(database.id) })),
    };
    return this.#view;
  }

  setDatabases(databases: readonly Database[], nowMs: number): void {
    const ids = new Set([FIRST, ...databases.map(({ id }) => id)]);
    for (const id of this.#homes.keys()) if (!ids.has(id)) this.#homes.delete(id);
    for (const id of ids) if (!this.#homes.has(id)) this.#homes.set(id, new Home(null, nowMs));
    this.#databases = databases;
    this.#view = null;
  }

  move(database: DatabaseId, replica: string): void {
    this.#homes.get(database)?.move(replica);
    this.#view = null;
  }

  /** They move from that replica as soon as another serves, unless it is back by then. */
  giveUpOn(replica: string): void {
    for (const home of this.#homes.values()) if (home.name === replica) home.move(replica);
  }

  review(replicas: readonly ReplicaView[], nowMs: number): void {
    for (const [id, home] of this.#homes) {
      const next = home.mustMove(replicas, nowMs) ? this.#roomiest(replicas) : undefined;
      if (next) this.move(id, next.name);
    }
  }

  #roomiest(replicas: readonly ReplicaView[]): ReplicaView | undefined {
    const count = (replica: ReplicaView) =>
      [...this.#homes.values()].filter(({ name }) => name === replica.name).length;
    const serving = replicas.filter(({ state }) => state === 'serving');
    return serving.sort((a, b) => Number(a.slow) - Number(b.slow) || count(a) - count(b))[0];
  }
}
