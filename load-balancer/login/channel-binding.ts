import { createHash } from 'node:crypto';

/** By the object id of a certificate's signature algorithm. RFC 5929 puts SHA-256 in the place of SHA-1. */
const HASH_OF_SIGNATURE = new Map([
  ['2a864886f70d010105', 'sha256'], // RSA
  ['2a864886f70d01010b', 'sha256'],
  ['2a864886f70d01010c', 'sha384'],
  ['2a864886f70d01010d', 'sha512'],
  ['2a8648ce3d0401', 'sha256'], // ECDSA
  ['2a8648ce3d040302', 'sha256'],
  ['2a8648ce3d040303', 'sha384'],
  ['2a8648ce3d040304', 'sha512'],
]);

/** Where the content of the DER element at `at` starts and ends. */
function element(der: Buffer, at: number): { readonly start: number; readonly end: number } {
  const first = der.readUInt8(at + 1);
  const lengthBytes = first < 0x80 ? 0 : first - 0x80;
  const start = at + 2 + lengthBytes;
  return { start, end: start + (lengthBytes === 0 ? first : der.readUIntBE(at + 2, lengthBytes)) };
}

/**
 * The `tls-server-end-point` data of our own certificate, or null when its signature names no hash.
 * Node 20 does not tell the signature algorithm, which follows the signed part of the certificate.
 */
export function endPointOf(certificate: Buffer): Buffer | null {
  const signed = element(certificate, element(certificate, 0).start);
  const id = element(certificate, element(certificate, signed.end).start);
  const hash = HASH_OF_SIGNATURE.get(certificate.toString('hex', id.start, id.end));
  return hash ? createHash(hash).update(certificate).digest() : null;
}
