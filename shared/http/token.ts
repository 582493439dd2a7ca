import { createHash, timingSafeEqual } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { HttpError } from './errors.js';

/** Wrong tokens from one address in one window, after which it is told to back off. */
export const MAX_TOKEN_FAILURES = 10;
export const FAILURE_WINDOW_SECONDS = 60;
/** Bounds the memory that failures from many addresses can take. */
const MAX_ADDRESSES = 10_000;

const digest = (text: string) => createHash('sha256').update(text).digest();

/** Checks bearer tokens in constant time. The right token always passes: many clients share one address. */
export class TokenGate {
  readonly #expected: Buffer;
  readonly #failures = new LRUCache<string, number>({
    max: MAX_ADDRESSES,
    ttl: FAILURE_WINDOW_SECONDS * 1000,
    noUpdateTTL: true,
  });

  constructor(token: string) {
    this.#expected = digest(token);
  }

  /** Null when the header holds the token, else the answer to give. */
  refusal(authorization: string | undefined, address: string): HttpError | null {
    const hint = 'Send "Authorization: Bearer TOKEN", with the value of ONECOPY_TOKEN.';
    const offered = /^bearer +(.+)$/i.exec(authorization ?? '')?.[1];
    if (offered === undefined)
      return new HttpError(401, 'unauthorized', 'no bearer token was sent', { hint });
    if (timingSafeEqual(digest(offered), this.#expected)) return null;

    const failures = (this.#failures.get(address) ?? 0) + 1;
    this.#failures.set(address, failures);
    return failures > MAX_TOKEN_FAILURES
      ? new HttpError(429, 'too_many_failures', 'too many wrong tokens came from this address', { hint })
      : new HttpError(401, 'unauthorized', 'the bearer token is wrong', { hint });
  }
}
