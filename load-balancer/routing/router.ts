import { LRUCache } from 'lru-cache';
import { findDatabase, MAX_DATABASES } from '../../shared/databases.js';
import type { AgentLink, SessionState } from '../../shared/links/agent-link.js';
import type { ClusterView, ReplicaView } from '../../shared/links/certifier-link.js';
import { cheapest, evenOut, replicaOfLane, shed } from './policies.js';
import { Replica, SLOW_FACTOR } from './replica.js';

export type Routing = 'least-busy' | 'round-robin' | 'home';

/** How often the owner calls `tick`. */
export const TICK_MS = 100;
/** A new certifier calls every replica offline until its agent has rejoined. Sessions sit that out. */
const OFFLINE_GRACE_TICKS = 10_000 / TICK_MS;
/** Long enough for the view to report a replica that has just died. */
const SUSPECT_TICKS = 1000 / TICK_MS;
/** Clients choose lane names, so the replicas that are remembered for them need a bound. */
const MAX_LANES = 4096;

/** Decides where transactions run. It has no clock and does no I/O. */
export class Router {
  readonly #routing: Routing;
  readonly #agentFor: (replica: ReplicaView) => AgentLink | undefined;
  /** The replica of this balancer's node. */
  readonly #own: string | undefined;
  readonly #byLane = new LRUCache<string, Replica>({ max: MAX_LANES });
  #replicas = new Map<string, Replica>();
  #serving: readonly Replica[] = [];
  /** Those that serve and are not suspect. */
  #trusted: readonly Replica[] = [];
  /** One round of round robin, in which a slow replica has fewer turns. */
  #round: readonly Replica[] = [];
  #turn = 0;
  #cluster: ClusterView = { replicas: [] };
  readonly #homes = new LRUCache<string, { readonly replica: Replica | undefined }>({ max: MAX_DATABASES });

  constructor(routing: Routing, agentFor: (replica: ReplicaView) => AgentLink | undefined, own?: string) {
    this.#own = own;
    this.#routing = routing;
    this.#agentFor = agentFor;
  }

  get replicas(): readonly Replica[] {
    return [...this.#replicas.values()];
  }

  get anyServing(): boolean {
    return this.#serving.length > 0;
  }

  get anyTrusted(): boolean {
    return this.#trusted.length > 0;
  }

  get followsHomes(): boolean {
    return this.#routing === 'home';
  }

  /** `database` is the name that a connection logged in to. */
  homeOf(database: string): Replica | undefined {
    const { home, databases = [] } = this.#cluster;
    if (databases.length === 0) return this.#replicas.get(home ?? '');
    let known = this.#homes.get(database);
    known ??= { replica: this.#replicas.get(findDatabase(database, databases)?.home ?? home ?? '') };
    this.#homes.set(database, known);
    return known.replica;
  }

  /** The home, for a connection in this state that belongs there. */
  homeFor(
    { place, settings }: Pick<SessionState, 'place' | 'settings'>,
    database: string,
  ): Replica | undefined {
    return place === 'home' && settings.replica === null ? this.homeOf(database) : undefined;
  }

  named(name: string): Replica | undefined {
    return this.#replicas.get(name);
  }

  agentOf(replica: Replica): AgentLink | undefined {
    return this.#agentFor(replica.view);
  }

  update(cluster: ClusterView): void {
    const before = this.#replicas;
    this.#replicas = new Map();
    for (const view of cluster.replicas) {
      const replica = before.get(view.name) ?? new Replica(view, view.name === this.#own);
      before.delete(view.name);
      replica.view = view;
      if (view.state !== 'offline') replica.offlineTicks = 0;
      this.#replicas.set(view.name, replica);
    }
    for (const removed of before.values()) {
      removed.view = { ...removed.view, state: 'drained' };
      removed.keepsSessions = false;
    }
    this.#cluster = cluster;
    this.#homes.clear();
    this.#classify();
  }

  tick(): void {
    let changed = false;
    for (const replica of this.#replicas.values()) {
      if (replica.view.state === 'offline' && ++replica.offlineTicks === OFFLINE_GRACE_TICKS) changed = true;
      if (replica.suspectTicks > 0 && --replica.suspectTicks === 0) changed = true;
    }
    if (changed) this.#classify();
    if (this.#routing !== 'round-robin') evenOut(this.#trusted);
  }

  suspect(replica: Replica): void {
    const known = replica.suspectTicks > 0;
    replica.suspectTicks = SUSPECT_TICKS;
    if (!known) this.#classify();
  }

  /**
   * Where a connection on `current` had best run its next transaction; null when it must not be there.
   * `origin` is the replica that it left to go home.
   */
  route(current: Replica, state: SessionState, origin?: Replica, database = ''): Replica | null {
    const { settings, mobility, channels } = state;
    if (mobility === 'bound') return current;
    if (!current.keepsSessions) return null;
    if (settings.replica !== null) return settings.replica === current.name ? current : null;
    const home = this.homeFor(state, database);
    if (home?.view.state === 'draining') return null;
    if (home) return home.serving && home.suspectTicks === 0 ? home : current;
    // A listener that moved could miss a notification, or get one twice.
    if (channels.length > 0 || !current.serving) return current;
    if (origin && current === this.homeOf(database) && this.#trusted.includes(origin) && !origin.view.slow)
      return origin;
    if (mobility === 'reluctant') return current;
    if (settings.lanes.length > 0) return this.#replicaOf(settings.lanes) ?? current;
    if (this.#routing === 'round-robin') return this.#round[this.#turn++ % this.#round.length] ?? current;
    if (current.shedTo) return shed(current, current.shedTo);
    if (!current.view.slow) return current;
    const idlest = cheapest(this.#trusted, (replica) => replica.cost(replica.busy));
    return idlest && !idlest.view.slow && idlest.cost(idlest.busy) < current.cost(current.busy)
      ? idlest
      : current;
  }

  /** The serving replica, outside `tried`, that has most room for one more connection. */
  choose(tried: ReadonlySet<Replica>): Replica | undefined {
    const untried = (replicas: readonly Replica[]) => replicas.filter((replica) => !tried.has(replica));
    const trusted = untried(this.#trusted);
    // A slow one may be frozen, and a login there would wait until it is given up.
    const quick = trusted.filter((replica) => !replica.view.slow);
    const candidates = [quick, trusted].find((list) => list.length > 0) ?? untried(this.#serving);
    const fewest = cheapest(candidates, (replica) => replica.cost(replica.connections));
    // Among equals, the one that has been least busy.
    return cheapest(
      candidates.filter((replica) => replica.cost(replica.connections) === fewest?.cost(fewest.connections)),
      (replica) => replica.load,
    );
  }

  /** The first lane by name stands for all, in whatever order a client lists them. */
  #replicaOf(lanes: readonly string[]): Replica | undefined {
    const [lane = ''] = lanes.toSorted();
    let replica = this.#byLane.get(lane);
    if (!replica) {
      replica = replicaOfLane(lane, this.#trusted);
      this.#byLane.set(lane, replica);
    }
    return replica;
  }

  #classify(): void {
    const { replicas } = this;
    this.#serving = replicas.filter((replica) => replica.serving);
    this.#trusted = this.#serving.filter((replica) => replica.suspectTicks === 0);
    this.#round = Array.from({ length: SLOW_FACTOR }, (_, pass) =>
      this.#trusted.filter((replica) => pass === 0 || !replica.view.slow),
    ).flat();
    this.#byLane.clear();
    for (const replica of replicas) {
      const excused = replica.offlineTicks < OFFLINE_GRACE_TICKS || !this.anyServing;
      replica.keepsSessions = replica.serving || (replica.view.state === 'offline' && excused);
      replica.shedTo = null;
    }
  }
}
