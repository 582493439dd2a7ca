import { SqlError } from '../../shared/errors.js';
import { TOO_MANY_CONNECTIONS } from '../errors.js';

/** Each running request has a backend to itself, and SQL clients need some too. */
const MAX_RUNNING = 32;
/** Each waiting request holds its body. */
const MAX_WAITING = 512;

/** Lets a bounded number of requests run at once, in their order of arrival. */
export class Turnstile {
  readonly #waiting: (() => void)[] = [];
  #running = 0;

  async pass<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#waiting.length >= MAX_WAITING) {
      throw new SqlError(TOO_MANY_CONNECTIONS, 'too many transactions are waiting to run');
    }
    if (this.#running < MAX_RUNNING) this.#running += 1;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running -= 1;
    }
  }
}
