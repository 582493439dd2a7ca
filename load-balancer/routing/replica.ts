import type { ReplicaView } from '../../shared/links/certifier-link.js';

/** A slow replica gets about this many times less work than each of the others. */
export const SLOW_FACTOR = 4;

/** A hop costs more than a short read, so a node keeps this many more connections than it gives to each of the others. */
const OWN_WORK = 8;

/** One member of the cluster, with what this balancer has placed on it. */
export class Replica {
  readonly name: string;
  view: ReplicaView;
  /** Whether sessions that are already there may start transactions. */
  keepsSessions = false;
  /** Ticks for which the view has said `offline`. */
  offlineTicks = 0;
  /** Ticks for which it stays a last resort, after it failed a session that the view says it can serve. */
  suspectTicks = 0;
  /** Connections that are here, or on their way. */
  connections = 0;
  /** Those of them that are in a transaction. */
  busy = 0;
  /** A moving average of `busy`. */
  load = 0;
  /** Where the next free connection that starts a transaction here should go, to even out the load. */
  shedTo: Replica | null = null;

  /** So much work is better done here than sent to another process. */
  readonly #free: number;

  /** `own` says that its agent is in the balancer's process, and the others are not. */
  constructor(view: ReplicaView, own = false) {
    this.#free = own ? OWN_WORK : 0;
    this.name = view.name;
    this.view = view;
  }

  get serving(): boolean {
    return this.view.state === 'serving';
  }

  /** What one more unit of work would cost on top of `work`. */
  cost(work: number): number {
    return this.view.slow ? (work + 1) * SLOW_FACTOR : work + 1 - this.#free;
  }
}
