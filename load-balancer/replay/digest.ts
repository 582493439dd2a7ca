import { createHash, type Hash } from 'node:crypto';
import { Backend } from '../../shared/wire/backend.js';
import { FieldReader, type Frame } from '../../shared/wire/frames.js';

/** A server may send these at any moment, so they say nothing about a transaction. */
export function isAsynchronous(frame: Frame): boolean {
  return frame[0] === Backend.NotificationResponse || frame[0] === Backend.ParameterStatus;
}

const ORIGIN_BYTES = 6;
const TYPE_AND_FORMAT_BYTES = 12;

/** The object id of a column's table, and its number there, differ between replicas. */
function withoutOrigins(rowDescription: Frame): Frame {
  const copy = Buffer.from(rowDescription);
  const reader = new FieldReader(copy);
  reader.list(() => {
    reader.string('latin1');
    reader.bytes(ORIGIN_BYTES).fill(0);
    reader.bytes(TYPE_AND_FORMAT_BYTES);
  });
  return copy;
}

/** Stands for a run of replies. Few are ever compared, so it only hashes them when asked to. */
export class Digest {
  count = 0;
  #kept: Frame[] = [];
  #hash: Hash | undefined;

  add(frame: Frame): void {
    this.count += 1;
    this.#kept.push(frame);
  }

  /** Lets go of the frames. */
  fold(): Hash {
    const hash = this.#hash ?? createHash('sha256');
    for (const frame of this.#kept) {
      hash.update(frame[0] === Backend.RowDescription ? withoutOrigins(frame) : frame);
    }
    this.#kept = [];
    this.#hash = hash;
    return hash;
  }

  equals(other: Digest): boolean {
    const same = (frame: Frame, at: number) => other.#kept[at]?.equals(frame);
    if (this.count !== other.count) return false;
    if (!this.#hash && !other.#hash && this.#kept.every(same)) return true;
    return this.fold().copy().digest().equals(other.fold().copy().digest());
  }
}
