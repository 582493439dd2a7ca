import { createHash, timingSafeEqual } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { HttpError } from './errors.js';

/** Wrong tokens from one address in one window, after which it is told to back off. */
export const MAX_TOKEN_FAILURES = 10;
export const FAILURE_WINDOW_SECONDS = 60;
/** Bounds the memory that failures from many addresses can take. */
const MAX_ADDRESSES = 10_000;

const digest = (text: string) => createHash('sha256').update(text).digest();

export interface Tokens {
  readonly token: string;
  /** As good as `token`, so that processes can change over to a new one one at a time. */
  readonly extraToken?: string | undefined;
  /** For monitoring. */
  readonly readToken?: string | undefined;
}

export function tokensOf({ token, extraToken, readToken }: Tokens): Tokens {
  return { token, extraToken, readToken };
}

/** Checks bearer tokens in constant time. The right token always passes: many clients share one address. */
export class TokenGate {
  readonly #full: readonly Buffer[];
  readonly #reading: readonly Buffer[];
  readonly #failures = new LRUCache<string, number>({
    max: MAX_ADDRESSES,
    ttl: FAILURE_WINDOW_SECONDS * 1000,
    noUpdateTTL: true,
  });

  constructor({ token, extraToken, readToken }: Tokens) {
    this.#full = [token, extraToken ?? []].flat().map(digest);
    this.#reading = [readToken ?? []].flat().map(digest);
  }

  /** Null when the header holds the token, else the answer to give. */
  refusal(authorization: string | undefined, address: string, onlyReads = false): HttpError | null {
    const hint = 'Send "Authorization: Bearer TOKEN", with the value of ONECOPY_TOKEN.';
    const offered = /^bearer +(.+)$/i.exec(authorization ?? '')?.[1];
    if (offered === undefined)
      return new HttpError(401, 'unauthorized', 'no bearer token was sent', { hint });
    const matches = (expected: Buffer): boolean => timingSafeEqual(digest(offered), expected);
    if (this.#full.some(matches)) return null;
    if (this.#reading.some(matches))
      return onlyReads
        ? null
        : new HttpError(403, 'read_only_token', 'this token is only for monitoring', { hint });

    const failures = (this.#failures.get(address) ?? 0) + 1;
    this.#failures.set(address, failures);
    return failures > MAX_TOKEN_FAILURES
      ? new HttpError(429, 'too_many_failures', 'too many wrong tokens came from this address', { hint })
      : new HttpError(401, 'unauthorized', 'the bearer token is wrong', { hint });
  }
}
