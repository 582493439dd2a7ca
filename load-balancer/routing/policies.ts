import { createHash } from 'node:crypto';
import type { Replica } from './replica.js';

/** The weight of one sample in a replica's load, which thus spans about twenty ticks. */
const LOAD_SMOOTHING = 0.05;
/** A move must gain this much, in transactions and as a share, or noise would keep connections moving. */
const MIN_GAIN = 0.5;
const MIN_GAIN_SHARE = 0.2;

export function cheapest(
  replicas: readonly Replica[],
  cost: (replica: Replica) => number,
): Replica | undefined {
  let best: Replica | undefined;
  let lowest = Number.POSITIVE_INFINITY;
  for (const replica of replicas) {
    const price = cost(replica);
    if (price < lowest) [best, lowest] = [replica, price];
  }
  return best;
}

/** Rendezvous hashing: all balancers agree, and a change of members moves only the lanes that it must. */
export function replicaOfLane(lane: string, replicas: readonly Replica[]): Replica | undefined {
  const quick = replicas.filter((replica) => !replica.view.slow);
  return cheapest(quick.length > 0 ? quick : replicas, (replica) =>
    createHash('sha256').update(`${replica.name}\0${lane}`).digest().readUInt32BE(),
  );
}

/** Samples the load, and asks each replica that has long had too much to give up one connection. */
export function evenOut(replicas: readonly Replica[]): void {
  for (const replica of replicas) replica.load += (replica.busy - replica.load) * LOAD_SMOOTHING;
  const idlest = cheapest(replicas, (replica) => replica.cost(replica.load));
  for (const replica of replicas) {
    const here = replica.cost(replica.load - 1);
    const gain = idlest ? here - idlest.cost(idlest.load) : 0;
    replica.shedTo = idlest && gain > Math.max(MIN_GAIN, here * MIN_GAIN_SHARE) ? idlest : null;
  }
}

/** Books the move at once: the average would take seconds to show it, and too many would follow. */
export function shed(from: Replica, to: Replica): Replica {
  const share = Math.min(1, from.load);
  from.load -= share;
  to.load += share;
  from.shedTo = null;
  return to;
}
