import { hash } from 'node:crypto';

const STAMPED = /^([0-9a-z]{8,9})-[!-~]{1,64}-[0-9a-z]{1,16}$/;
/** Short, printable and without a space, so it fits any index and cannot be taken for a digest's name. */
const PLAIN = /^[!-~]{1,200}$/;

/** Whether the id has the form of an agent's: `<ms since the epoch, base 36>-<random>-<counter>`. */
export function isStamped(id: string): boolean {
  return STAMPED.test(id);
}

export function stampMsOf(id: string): number | null {
  const stamp = STAMPED.exec(id)?.[1];
  return stamp === undefined ? null : Number.parseInt(stamp, 36);
}

export function memoNameOfId(id: string): string {
  return PLAIN.test(id) ? id : `id ${digest(id)}`;
}

export function memoNameOfKey(idempotencyKey: string): string {
  return `key ${digest(idempotencyKey)}`;
}

function digest(text: string): string {
  // UTF-8 would give all unpaired surrogates the same bytes.
  return hash('sha256', Buffer.from(text, 'utf16le'), 'base64url');
}
