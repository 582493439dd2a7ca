import { READ_LEASE_MS } from '../../shared/links/certifier-link.js';
import { within } from '../cluster/deadline.js';

/** Resolves once the holder has stopped counting on its lease. */
type Recall = () => Promise<void>;

/** The agents that have been promised that nobody will learn of a newer version before they are told. */
export class ReadLeases {
  readonly #granted = new Map<object, { readonly recall: Recall; readonly untilMs: number }>();

  grant(holder: object, recall: Recall): void {
    this.#granted.set(holder, { recall, untilMs: performance.now() + READ_LEASE_MS });
  }

  /** Resolves once each has been given up or has lapsed. Returns no promise when there is none. */
  recall(): Promise<unknown> | undefined {
    if (this.#granted.size === 0) return undefined;
    const live = [...this.#granted.values()].filter(({ untilMs }) => untilMs > performance.now());
    this.#granted.clear();
    // A broken link says nothing of what its other end believes.
    return Promise.all(
      live.map(({ recall, untilMs }) =>
        within(
          untilMs - performance.now(),
          recall().catch(() => new Promise(() => {})),
        ),
      ),
    );
  }
}
