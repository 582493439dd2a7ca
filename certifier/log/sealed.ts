import { hash } from 'node:crypto';
import { Packr } from 'msgpackr';
import { DamagedLog } from './store.js';

const CHECKSUM_BYTES = 8;

/** Plain maps: most chunks hold too few entries to repay the record definitions that each would need. */
const packr = new Packr({ useRecords: false });

/** A checksum, then the value in MessagePack. The bytes have a buffer to themselves. */
export function seal(value: unknown): Uint8Array {
  const packed = packr.pack(value);
  const sealed = new Uint8Array(CHECKSUM_BYTES + packed.length);
  const sum = checksum(packed);
  for (let at = 0; at < CHECKSUM_BYTES; at += 1) sealed[at] = sum.charCodeAt(at);
  sealed.set(packed, CHECKSUM_BYTES);
  return sealed;
}

export function unseal(sealed: Uint8Array, what: string): unknown {
  if (!(sealed instanceof Uint8Array) || sealed.length < CHECKSUM_BYTES) {
    throw new DamagedLog(`${what} is cut short`);
  }
  const packed = Buffer.from(
    sealed.buffer,
    sealed.byteOffset + CHECKSUM_BYTES,
    sealed.length - CHECKSUM_BYTES,
  );
  if (checksum(packed) !== String.fromCharCode(...sealed.subarray(0, CHECKSUM_BYTES))) {
    throw new DamagedLog(`${what} fails its checksum`);
  }
  return packr.unpack(packed);
}

/** A character for each byte, since making a buffer costs more than hashing a small chunk. */
function checksum(bytes: Uint8Array): string {
  return hash('sha256', bytes, 'binary').slice(0, CHECKSUM_BYTES);
}
