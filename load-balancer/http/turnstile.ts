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
  #aside = 0;

  /** Counts a request that waits elsewhere, until the result is called. */
  waitAside(): () => void {
    this.#requireRoom();
    this.#aside += 1;
    return () => {
      this.#aside -= 1;
    };
  }

  async pass<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#running < MAX_RUNNING) this.#running += 1;
    else {
      this.#requireRoom();
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running -= 1;
    }
  }

  #requireRoom(): void {
    if (this.#waiting.length + this.#aside < MAX_WAITING) return;
    throw new SqlError(TOO_MANY_CONNECTIONS, 'too many transactions are waiting to run');
  }
}
