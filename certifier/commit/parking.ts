import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import type { Lanes } from '../coordination/lanes.js';
import { isReadOnly, writtenTables } from '../core/footprint.js';

/** Past this a request is judged in spite of the fence, and the fence's holder may lose to it. */
export const MAX_PARKED_MS = 30_000;
/** A request that ran without its grant keeps its row locks while it waits. Past this it is refused, and queues. */
export const MAX_BEHIND_HOLDER_MS = 2000;
/** One for each connection of a large cluster. Further requests are judged at once. */
const MAX_PARKED = 10_000;

interface Parked {
  readonly name: string;
  readonly request: CertificationRequest;
  readonly arrivedMs: number;
  readonly resume: () => void;
}

/** Writers that wait unjudged, for another's fence or lane, or for a pause of all admission. */
export class Parking {
  readonly #lanes: Lanes;
  readonly #parked = new Set<Parked>();
  /** Those of them that ran without their grant. Lanes change hands too often to look through all. */
  readonly #optimistic = new Set<Parked>();
  readonly #pausedUntil = new Set<Promise<unknown>>();

  constructor(lanes: Lanes) {
    this.#lanes = lanes;
  }

  mustWait(request: CertificationRequest, arrivedMs: number): boolean {
    return this.#blocked(request, arrivedMs) && this.#parked.size < MAX_PARKED;
  }

  /** Whether its commit could make the holder of one of its lanes lose. */
  isBehindHolder({ lanes, holder }: CertificationRequest): boolean {
    return lanes !== undefined && this.#lanes.heldByAnother(lanes, holder);
  }

  park(
    name: string,
    request: CertificationRequest,
    arrivedMs: number,
    retry: () => Promise<Verdict>,
  ): Promise<Verdict> {
    return new Promise((resolve) => {
      const parked = { name, request, arrivedMs, resume: () => resolve(retry()) };
      this.#parked.add(parked);
      if (request.lanes) this.#optimistic.add(parked);
    });
  }

  /** Lets go, in order of arrival, those that need not wait any longer. */
  review(): void {
    this.#resume(({ request, arrivedMs }) => !this.#blocked(request, arrivedMs));
  }

  reviewOptimistic(): void {
    this.#resume(({ request, arrivedMs }) => !this.#blocked(request, arrivedMs), this.#optimistic);
  }

  wake(name: string): void {
    this.#resume((parked) => parked.name === name);
  }

  /** Holds writers back until `until` settles. */
  async pause(until: Promise<unknown>): Promise<void> {
    const pause = until.then();
    this.#pausedUntil.add(pause);
    try {
      await pause;
    } finally {
      this.#pausedUntil.delete(pause);
      this.review();
    }
  }

  async unpaused(): Promise<void> {
    while (this.#pausedUntil.size > 0) await Promise.allSettled(this.#pausedUntil);
  }

  close(): void {
    this.#resume(() => true);
  }

  #blocked(request: CertificationRequest, arrivedMs: number): boolean {
    if (!this.isBehindHolder(request)) return this.#fenced(request, arrivedMs);
    // A holder of other lanes or fences would have to give them up in order to wait.
    return request.holder === undefined && performance.now() - arrivedMs < MAX_BEHIND_HOLDER_MS;
  }

  #fenced({ holder, writeset, source }: CertificationRequest, arrivedMs: number): boolean {
    if (this.#pausedUntil.size === 0 && !this.#lanes.anyFence) return false;
    if (isReadOnly(writeset) || performance.now() - arrivedMs >= MAX_PARKED_MS) return false;
    // Two holders of fences could otherwise wait for each other.
    if (holder !== undefined && this.#lanes.holdsFence(holder)) return false;
    return (
      this.#pausedUntil.size > 0 ||
      this.#lanes.fenced(writtenTables(writeset), source?.replica, writeset.database)
    );
  }

  #resume(ready: (parked: Parked) => boolean, among = this.#parked): void {
    if (among.size === 0) return;
    for (const parked of [...among]) {
      if (!ready(parked) || !this.#parked.delete(parked)) continue;
      this.#optimistic.delete(parked);
      parked.resume();
    }
  }
}
