import { setTimeout as sleep } from 'node:timers/promises';
import type { Hearing } from '../../shared/witness.js';
import type { Uses } from '../services.js';
import type { Order } from './build.js';
import type { OrderStep } from './builds.js';

const PAUSE_MS = 20;
/** Between two questions that only renew the leases. */
const RENEW_MS = 2000;
/** A replica that serves and has not answered for this long is not waited for. */
const SILENCE_MS = 10_000;
/** Builds that are complete are kept this long for their transaction. */
const MAX_KEPT_MS = 600_000;

export type CanvassHost = Uses<'name' | 'view' | 'membership' | 'sequencer' | 'nextId'>;

/**
 * Has the other replicas build hidden indexes, and keeps asking until it is ended. So one that comes back meanwhile
 * starts too, and all give up if this one dies. One that fails is left to build the index when the log has it.
 */
export class Canvass {
  /** Resolves once no other replica is at work. */
  readonly ready: Promise<void>;
  readonly #replica: CanvassHost;
  readonly #orders: readonly Order[];
  readonly #over: Promise<void>;
  readonly #ended = new AbortController();

  /** `wanted` is called before each question, and ends it by returning false. */
  constructor(replica: CanvassHost, orders: readonly Order[], wanted: () => boolean) {
    this.#replica = replica;
    this.#orders = orders;
    let ready = (): void => {};
    this.ready = new Promise((resolve) => {
      ready = resolve;
    });
    this.#over = this.#run(wanted, ready).finally(ready);
  }

  /** What the log has not adopted is dropped. */
  end(): Promise<void> {
    this.#ended.abort();
    return this.#over;
  }

  async #run(wanted: () => boolean, ready: () => void): Promise<void> {
    const { signal } = this.#ended;
    const heardMs = new Map<string, number>();
    let readyMs = Number.POSITIVE_INFINITY;
    while (!signal.aborted && performance.now() - readyMs < MAX_KEPT_MS && wanted()) {
      const hearing = await this.#ask(false);
      if (hearing?.kind === 'heard' && this.#allDone(hearing, heardMs)) {
        readyMs = Math.min(readyMs, performance.now());
        ready();
      }
      const pauseMs = hearing === null || Number.isFinite(readyMs) ? RENEW_MS : PAUSE_MS;
      await sleep(pauseMs, undefined, { ref: false, signal }).catch(() => {});
    }
    await this.#ask(true);
  }

  #allDone({ testimonies }: Extract<Hearing, { kind: 'heard' }>, heardMs: Map<string, number>): boolean {
    const { name: own, view } = this.#replica;
    const nowMs = performance.now();
    let done = true;
    for (const { name, state } of view.replicas) {
      const testimony = testimonies.find(({ replica }) => replica === name);
      if (testimony || !heardMs.has(name)) heardMs.set(name, nowMs);
      if (testimony) done &&= testimony.kind !== 'applied' || testimony.digests.builds !== 'working';
      else if (name !== own && state === 'serving') done &&= nowMs - (heardMs.get(name) ?? 0) > SILENCE_MS;
    }
    return done;
  }

  #ask(end: boolean): Promise<Hearing | null> {
    const { membership, sequencer } = this.#replica;
    // As DDL, so that the certifier asks every replica.
    const steps = this.#orders.map(
      (order): OrderStep => ({ kind: 'ddl', sql: '', origin: null, order, end }),
    );
    const request = {
      id: this.#replica.nextId(),
      snapshot: sequencer.received,
      readset: { reads: [], joins: [] },
      guards: [],
      checks: [],
      depends: [],
      writeset: { steps, marks: [], altered: [] },
    };
    return membership.witness(request, { objects: [], tables: [] }).catch(() => null);
  }
}
