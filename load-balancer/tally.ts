import type { ClientCounts } from '../shared/links/certifier-link.js';

/** Counts what only a balancer sees, until the next batch goes to the certifier. */
export class Tally {
  replays = 0;
  rescued = 0;
  aborts = 0;

  /** Null when there is nothing to report. */
  take(): ClientCounts | null {
    const { replays, rescued, aborts } = this;
    this.replays = 0;
    this.rescued = 0;
    this.aborts = 0;
    return replays + rescued + aborts > 0 ? { replays, rescued, aborts } : null;
  }
}
