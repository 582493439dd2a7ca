import { Backend } from '../../shared/wire/backend.js';
import { isFrame, type Reply } from '../sessions/backend.js';
import { Digest, isAsynchronous } from './digest.js';
import { MAX_KEPT_BYTES } from './recording.js';

/** All but the first two say nothing about the replies, so another attempt may yet match. */
export type Finding = 'same' | 'different' | 'lost' | 'unavailable' | 'died' | 'left';

/** Checks the replies to a replayed request against those that the client was given the first time. */
export class Comparison {
  readonly #given: Digest;
  readonly #replayed = new Digest();
  #keptBytes = 0;
  #aside = false;

  constructor(given: Digest) {
    this.#given = given;
  }

  /** Undefined until it can tell. Notices are compared too, since they can carry what was read. */
  take(reply: Reply): Finding | undefined {
    const aside = this.#aside;
    this.#aside = !isFrame(reply) && reply.kind === 'aside';
    if (!isFrame(reply)) {
      if (reply.kind === 'lost' || reply.kind === 'unavailable') return reply.kind;
      // The first run had no effect at this point, or it would not have been replayed.
      return reply.kind === 'barrier' ? 'different' : undefined;
    }
    if (aside || isAsynchronous(reply)) return undefined;
    this.#replayed.add(reply);
    if (this.#replayed.count === this.#given.count) {
      return this.#replayed.equals(this.#given) ? 'same' : 'different';
    }
    this.#keptBytes += reply.length;
    if (this.#keptBytes > MAX_KEPT_BYTES) {
      this.#replayed.fold();
      this.#keptBytes = 0;
    }
    return reply[0] === Backend.ReadyForQuery ? 'different' : undefined;
  }
}
