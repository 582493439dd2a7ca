import { LRUCache } from 'lru-cache';
import type { PeerMessage } from '../../shared/links/certifier-link.js';

const MAX_KINDS = 2000;
/** A kind is taken to only read once this many of its blocks have, and none has done more. */
const READS_TO_TRUST = 8;
/** It is said again after this many more, for replicas that have joined since. */
const REPEAT_EVERY = 256;
const DOES_MORE = Number.NEGATIVE_INFINITY;

/** Learns which kinds of block only read, and so may run anywhere. A kind is known by the shape of its first statement. */
export class BlockKinds {
  readonly #tell: (message: PeerMessage) => void;
  readonly #reads = new LRUCache<string, number>({ max: MAX_KINDS });

  constructor(tell: (message: PeerMessage) => void) {
    this.#tell = tell;
  }

  onlyReads(shape: string): boolean {
    return (this.#reads.get(shape) ?? 0) >= READS_TO_TRUST;
  }

  seen(shape: string, onlyRead: boolean): void {
    const before = this.#reads.get(shape) ?? 0;
    const reads = onlyRead ? before + 1 : DOES_MORE;
    this.#reads.set(shape, reads);
    if (onlyRead ? reads % REPEAT_EVERY === READS_TO_TRUST : before >= READS_TO_TRUST)
      this.#tell({ kind: 'block', shape, onlyReads: onlyRead });
  }

  heard(shape: string, onlyReads: boolean): void {
    if (this.#reads.get(shape) !== DOES_MORE) this.#reads.set(shape, onlyReads ? READS_TO_TRUST : DOES_MORE);
  }
}
