import { createHash, createHmac } from 'node:crypto';

/** The arithmetic of SCRAM-SHA-256 (RFC 5802) that both ends of a pass-through login need. */
export const SCRAM_SHA_256 = 'SCRAM-SHA-256';

export function storedKeyOf(clientKey: Buffer): Buffer {
  return createHash('sha256').update(clientKey).digest();
}

export function sign(key: Buffer, text: string): Buffer {
  return createHmac('sha256', key).update(text).digest();
}

/** Turns a ClientKey into a ClientProof and, being an exclusive or, a proof back into the key. */
export function maskClientKey(keyOrProof: Buffer, storedKey: Buffer, authMessage: string): Buffer {
  const signature = sign(storedKey, authMessage);
  return Buffer.from(signature.map((byte, at) => byte ^ (keyOrProof[at] ?? 0)));
}
