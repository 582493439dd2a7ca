import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../shared/errors.js';
import {
  type CertifierLink,
  type Membership,
  READ_LEASE_MS,
  type ReplicaHello,
  type ReplicaPort,
} from '../shared/links/certifier-link.js';
import type { CertifierAdmin } from './admin.js';
import { within } from './cluster/deadline.js';
import { LagLadder } from './cluster/lag-ladder.js';
import { ReclaimGrace } from './coordination/reclaim-grace.js';
import { adminOf } from './operations.js';
import { assembleParts, type CertifierOptions, type Parts } from './parts.js';

export type { CertifierOptions };

/** Every lease, wait and collection is looked at this often, so none needs a timer of its own. */
const TICK_MS = 100;
/** How long an orderly stop waits for the verdicts that are on their way to the disk. */
const MAX_FLUSH_MS = 5000;

export interface Certifier {
  readonly link: CertifierLink;
  readonly admin: CertifierAdmin;
  /** Resolves once the store is closed: with null after `stop`, else with what stopped it. */
  readonly stopped: Promise<Error | null>;
  stop(): Promise<void>;
}

/** Recovers from the store and leads the cluster. Rejects with an OperatorError if the log is damaged. */
export async function startCertifier(options: CertifierOptions): Promise<Certifier> {
  let certifier: LeadingCertifier | undefined;
  let abandon: (error: unknown) => void = () => {};
  const failedEarly = new Promise<never>((_, reject) => {
    abandon = reject;
  });
  const fail = (error: unknown) => (certifier ? certifier.fail(error) : abandon(error));
  void options.store.lost.then(fail);
  const { epoch, vacantMs = 0 } = options.store;
  // An agent may still trust a read lease of the last leader's.
  const lapsed = epoch > 1 && sleep(Math.max(0, READ_LEASE_MS - vacantMs));
  try {
    const parts = await Promise.race([assembleParts(options, fail), failedEarly]);
    // A new cluster's id must be durable before anybody hears it.
    await Promise.race([Promise.all([parts.log.synced(), lapsed]), failedEarly]);
    certifier = new LeadingCertifier(parts);
    return certifier;
  } catch (error) {
    await options.store.close();
    throw error;
  }
}

class LeadingCertifier implements Certifier {
  readonly link: CertifierLink;
  readonly admin: CertifierAdmin;
  readonly stopped: Promise<Error | null>;
  readonly #parts: Parts;
  readonly #ladder = new LagLadder();
  readonly #grace: ReclaimGrace;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS);
  #resolveStopped: (error: Error | null) => void = () => {};
  #running = true;

  constructor(parts: Parts) {
    const { roster, pipeline, statistics, state, log, logger, mode } = parts;
    this.#parts = parts;
    this.#grace = new ReclaimGrace(state.current.members, performance.now());
    this.admin = adminOf(parts);
    this.link = {
      join: (hello, port) => this.#join(hello, port),
      watch: (listener) => roster.watch(listener),
      outcome: (id) => pipeline.outcome(id, 'agents'),
      committedAs: (idempotencyKey) => pipeline.committedAs(idempotencyKey),
      count: (counts) => statistics.count(counts),
      attend: (report) => parts.balancers.hear(report, performance.now()),
    };
    this.stopped = new Promise((resolve) => {
      this.#resolveStopped = resolve;
    });
    logger.info({ version: log.durableVersion, epoch: log.store.epoch, mode }, 'certifier is leading');
    this.#tick();
  }

  async stop(): Promise<void> {
    await within(MAX_FLUSH_MS, Promise.allSettled([this.#parts.log.synced()]));
    this.#shutDown(null);
    await this.stopped;
  }

  fail(cause: unknown): void {
    if (!this.#running) return;
    this.#parts.logger.error({ reason: messageOf(cause) }, 'certifier stopped');
    this.#shutDown(cause instanceof Error ? cause : new Error(messageOf(cause)));
  }

  async #join(hello: ReplicaHello, port: ReplicaPort): Promise<Membership> {
    const membership = await this.#parts.membership.join(hello, port);
    this.#grace.joined(hello.name, performance.now());
    return membership;
  }

  #tick(): void {
    const { roster, log, lanes, locks, parking, collector, copyLoader, book, cutter } = this.#parts;
    const nowMs = performance.now();
    try {
      for (const member of roster.members) if (member.follows) member.seenAtMs = nowMs;
      log.pauseMs = this.#ladder.review(roster.members, nowMs);
      roster.review();
      lanes.expire();
      parking.review();
      if (this.#grace.isOver(nowMs)) locks.open();
      locks.expire();
      collector.collectIfDue();
      copyLoader.review();
      cutter.cutIfCrowded().catch((error: unknown) => this.fail(error));
      book.prune().catch((error: unknown) => this.fail(error));
    } catch (error) {
      this.fail(error);
    }
  }

  #shutDown(error: Error | null): void {
    if (!this.#running) return;
    const { log, feed, roster, membership, parking, copyLoader, core } = this.#parts;
    this.#running = false;
    clearInterval(this.#timer);
    log.close();
    roster.close();
    membership.close();
    parking.close();
    feed.close();
    void Promise.allSettled([log.store.close()]).then(() => {
      this.#resolveStopped(error);
      copyLoader.close();
      core.close();
    });
  }
}
