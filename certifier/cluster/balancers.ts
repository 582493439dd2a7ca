import type { BalancerReport } from '../../shared/links/certifier-link.js';
import type { BalancerStatus } from '../admin.js';

const MAX_BALANCERS = 256;
/** They report each second. */
const SILENT_MS = 3500;
/** One that died may have been replaced under another name. */
const FORGET_MS = 3_600_000;

/** The balancers that have reported to this certifier. They hold no data, so this is only for people to see. */
export class Balancers {
  /** The one that has been silent for longest comes first. */
  readonly #reports = new Map<string, { readonly connections: number; readonly atMs: number }>();

  hear({ name, connections, leaving }: BalancerReport, atMs: number): void {
    this.#reports.delete(name);
    if (!leaving) this.#reports.set(name, { connections, atMs });
    const [oldest = ''] = this.#reports.keys();
    if (this.#reports.size > MAX_BALANCERS) this.#reports.delete(oldest);
  }

  status(nowMs: number): BalancerStatus[] {
    return [...this.#reports]
      .filter(([, { atMs }]) => nowMs - atMs < FORGET_MS)
      .map(([name, { connections, atMs }]) => {
        const answers = nowMs - atMs < SILENT_MS;
        return { name, answers, connections: answers ? connections : 0 };
      })
      .sort((a, b) => a.name.localeCompare(b.name));
  }
}
