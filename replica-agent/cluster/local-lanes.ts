/** Like the certifier's lease: after this long a transaction holds up nobody on its replica. */
export const TURN_LEASE_MS = 10_000;
/** A waiter goes ahead after this long, even if the queue moves. */
const MAX_WAIT_MS = 120_000;

/** One transaction's place in the queues of its lanes. */
export interface Turn {
  /** Null when it may go ahead at once. */
  readonly wait: Promise<void> | null;
  leave(): void;
}

interface Entry {
  readonly lanes: readonly string[];
  readonly optimistic: boolean;
  /** Null once it has gone ahead. */
  wake: (() => void) | null;
  timer?: NodeJS.Timeout;
}

/**
 * The order in which this replica's transactions came to their declared lanes. An optimistic one, which runs without the
 * certifier's grant, waits for all before it. Any other waits for the optimistic ones before it, and then asks for its
 * grant. So a holder never meets the row locks of an optimistic neighbour, which would be waiting for that holder's verdict.
 * A session has one entry at most, which bounds the queues.
 */
export class LocalLanes {
  readonly #queues = new Map<string, Set<Entry>>();

  enter(lanes: readonly string[], optimistic: boolean): Turn {
    const entry: Entry = { lanes, optimistic, wake: null };
    for (const lane of lanes) this.#queues.set(lane, (this.#queues.get(lane) ?? new Set()).add(entry));
    const leave = () => this.#leave(entry);
    if (this.#isDue(entry)) {
      this.#start(entry);
      return { wait: null, leave };
    }
    entry.timer = setTimeout(() => this.#start(entry), MAX_WAIT_MS).unref();
    const wait = new Promise<void>((resolve) => {
      entry.wake = resolve;
    });
    return { wait, leave };
  }

  #isDue(entry: Entry): boolean {
    for (const lane of entry.lanes) {
      for (const other of this.#queues.get(lane) ?? []) {
        if (other === entry) break;
        if (entry.optimistic || other.optimistic) return false;
      }
    }
    return true;
  }

  #start(entry: Entry): void {
    clearTimeout(entry.timer);
    entry.timer = setTimeout(() => this.#leave(entry), TURN_LEASE_MS).unref();
    entry.wake?.();
    entry.wake = null;
  }

  #leave(entry: Entry): void {
    clearTimeout(entry.timer);
    for (const lane of entry.lanes) {
      const queue = this.#queues.get(lane);
      if (!queue?.delete(entry)) continue;
      if (queue.size === 0) this.#queues.delete(lane);
      for (const other of queue) if (other.wake && this.#isDue(other)) this.#start(other);
    }
  }
}
