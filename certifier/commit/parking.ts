import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import type { Lanes } from '../coordination/lanes.js';
import { isReadOnly, writtenTables } from '../core/footprint.js';

/** Past this a request is judged in spite of the fence, and the fence's holder may lose to it. */
export const MAX_PARKED_MS = 30_000;
/** One for each connection of a large cluster. Further requests are judged at once. */
const MAX_PARKED = 10_000;

interface Parked {
  readonly name: string;
  readonly request: CertificationRequest;
  readonly arrivedMs: number;
  readonly resume: () => void;
}

/** Writers that wait unjudged, for another's fence or for a pause of all admission. */
export class Parking {
  readonly #lanes: Lanes;
  readonly #parked = new Set<Parked>();
  #pauses = 0;

  constructor(lanes: Lanes) {
    this.#lanes = lanes;
  }

  mustWait(request: CertificationRequest, arrivedMs: number): boolean {
    return this.#blocked(request, arrivedMs) && this.#parked.size < MAX_PARKED;
  }

  park(
    name: string,
    request: CertificationRequest,
    arrivedMs: number,
    retry: () => Promise<Verdict>,
  ): Promise<Verdict> {
    return new Promise((resolve) => {
      this.#parked.add({ name, request, arrivedMs, resume: () => resolve(retry()) });
    });
  }

  /** Lets go, in order of arrival, those that need not wait any longer. */
  review(): void {
    this.#resume(({ request, arrivedMs }) => !this.#blocked(request, arrivedMs));
  }

  wake(name: string): void {
    this.#resume((parked) => parked.name === name);
  }

  /** Holds writers back until `until` settles. */
  async pause(until: Promise<unknown>): Promise<void> {
    this.#pauses += 1;
    try {
      await until;
    } finally {
      this.#pauses -= 1;
      this.review();
    }
  }

  close(): void {
    this.#resume(() => true);
  }

  #blocked({ holder, writeset, source }: CertificationRequest, arrivedMs: number): boolean {
    if (this.#pauses === 0 && !this.#lanes.anyFence) return false;
    if (isReadOnly(writeset) || performance.now() - arrivedMs >= MAX_PARKED_MS) return false;
    // Two holders of fences could otherwise wait for each other.
    if (holder !== undefined && this.#lanes.holdsFence(holder)) return false;
    return this.#pauses > 0 || this.#lanes.fenced(writtenTables(writeset), source?.replica);
  }

  #resume(ready: (parked: Parked) => boolean): void {
    if (this.#parked.size === 0) return;
    for (const parked of [...this.#parked]) {
      if (ready(parked) && this.#parked.delete(parked)) parked.resume();
    }
  }
}
