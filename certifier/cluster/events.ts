import type { Logger } from 'pino';
import type { ClusterEvent } from '../admin.js';
import type { DurableState } from '../log/cluster-state.js';

/** They are part of the cluster's state, which is written whole. */
export const MAX_EVENTS = 100;
const MAX_MESSAGE_CHARACTERS = 500;

const PLAIN_KINDS: readonly ClusterEvent['kind'][] = [
  'takeover',
  'replica-left',
  'replica-returned',
  'witness-refused',
  'rebuild-begun',
  'rebuild-finished',
];

/** What has happened to the cluster. It outlasts the certifier. */
export class Events {
  readonly #state: DurableState;
  readonly #logger: Logger;

  constructor(state: DurableState, logger: Logger) {
    this.#state = state;
    this.#logger = logger;
  }

  /** Newest first. */
  get recent(): readonly ClusterEvent[] {
    return this.#state.current.events;
  }

  record(
    kind: ClusterEvent['kind'],
    replicas: readonly string[],
    message: string,
    level: 'warn' | 'info' = 'warn',
  ): void {
    const event = { atMs: Date.now(), kind, replicas, message: shortened(message) };
    this.#state.update({ events: [event, ...this.recent].slice(0, MAX_EVENTS) });
    // Other messages may quote a key, and values stay out of the process's log.
    this.#logger[level](
      { event: kind, replicas },
      PLAIN_KINDS.includes(kind) ? message : 'see GET /v1/events',
    );
  }
}

export function shortened(text: string): string {
  return text.length > MAX_MESSAGE_CHARACTERS ? `${text.slice(0, MAX_MESSAGE_CHARACTERS)}…` : text;
}
