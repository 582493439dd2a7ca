import { Packr } from 'msgpackr';
import type { NetRows } from './writeset.js';

/** A slice is cut once it has this many characters of images. */
export const SLICE_BYTES = 2 ** 20;
export const HASH_BYTES = 8;

const packr = new Packr({ useRecords: false });

/** The certifier stores a slice unread. */
export function packSlice({ deleted, updated, inserted }: NetRows): Uint8Array {
  // The encoder goes on using its buffer.
  return Buffer.from(packr.pack([deleted, updated, inserted]));
}

export function unpackSlice(slice: Uint8Array): NetRows {
  const [deleted, updated, inserted] = packr.unpack(slice);
  return { deleted, updated, inserted };
}

/** Writes 64 bits that stand for a key. A collision could cause only a needless abort. */
export function hashKey(key: string, into: Buffer, at: number): void {
  let [first, second] = [0x811c9dc5, 0x9e3779b9];
  for (let index = 0; index < key.length; index += 1) {
    const code = key.charCodeAt(index);
    first = Math.imul(first ^ code, 0x01000193);
    second = Math.imul(second ^ code, 0x85ebca6b);
    second ^= second >>> 15;
  }
  into.writeInt32LE(first | 0, at);
  into.writeInt32LE(second | 0, at + 4);
}
