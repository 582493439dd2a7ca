import type { Overview, Point } from '../overview.js';
import { call } from './api.js';

const REFRESH_MS = 1000;
/** A frozen server neither answers nor hangs up. */
const TIMEOUT_MS = 5000;
/** The longest range that the charts offer. */
const KEPT_MS = 3_600_000;

export interface FeedListener {
  update(overview: Overview, points: readonly Point[]): void;
  failed(error: unknown): void;
}

/** Asks for the overview each second while the tab is in view, with one request in flight at most. */
export class Feed {
  readonly #listener: FeedListener;
  #points: readonly Point[] = [];
  #timer: number | undefined;
  #request: AbortController | null = null;

  constructor(listener: FeedListener) {
    this.#listener = listener;
    document.addEventListener('visibilitychange', () => {
      if (!document.hidden && this.#request) void this.refresh();
    });
  }

  /** Asks now, and goes on asking until `stop`. */
  async refresh(): Promise<void> {
    this.stop();
    const request = new AbortController();
    this.#request = request;
    try {
      const signal = AbortSignal.any([request.signal, AbortSignal.timeout(TIMEOUT_MS)]);
      const since = this.#points.at(-1)?.atMs ?? 0;
      const overview = await call<Overview>('GET', `dashboard/overview?since=${since}`, undefined, signal);
      const { nowMs, points } = overview;
      this.#points = [...this.#points, ...points].filter(
        ({ atMs }) => atMs > nowMs - KEPT_MS && atMs <= nowMs,
      );
      this.#listener.update(overview, this.#points);
    } catch (error) {
      if (!request.signal.aborted) this.#listener.failed(error);
    }
    if (request.signal.aborted || document.hidden) return;
    this.#timer = window.setTimeout(() => this.refresh(), REFRESH_MS);
  }

  stop(): void {
    window.clearTimeout(this.#timer);
    this.#request?.abort();
    this.#request = null;
  }
}
