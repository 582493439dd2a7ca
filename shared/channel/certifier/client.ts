import { setTimeout as delay } from 'node:timers/promises';
import type { Outcome } from '../../certification.js';
import { OperatorError } from '../../errors.js';
import type {
  BalancerReport,
  CertifierLink,
  ClientCounts,
  ClusterView,
  Membership,
  ReplicaHello,
  ReplicaPort,
} from '../../links/certifier-link.js';
import type { Version } from '../../writeset.js';
import type { Channel } from '../channel.js';
import { channelUrl } from '../dial.js';
import type { ClientOptions } from '../protocol.js';
import { Rpc } from '../rpc.js';
import { decodeError } from '../wire-error.js';
import { findLeader, REDIAL_MS } from './find-leader.js';
import { RemoteMembership } from './membership.js';
import type { FollowerApi, Seat } from './messages.js';
import { type CertifierRpc, Outbox, PATIENCE_MS } from './outbox.js';

export interface CertifierClientOptions extends ClientOptions {
  /** The HTTP addresses of the leader and its standbys, in any order, or a way to ask which leads now. */
  readonly urls: readonly string[] | (() => string | undefined);
  /** A channel to the certifier of this process, while it leads. */
  local?(): Channel | null;
  /** How long a call waits for a certifier. */
  readonly patienceMs?: number;
}

export interface CertifierClient extends CertifierLink {
  /** Resolves at the first link. Rejects with an OperatorError if a certifier refuses us before that. */
  readonly reached: Promise<void>;
  readonly connected: boolean;
  close(): void;
}

/** Returns at once, and keeps a link to whichever certifier leads until it is closed. */
export function connectCertifier(options: CertifierClientOptions): CertifierClient {
  if (Array.isArray(options.urls) && options.urls.length === 0)
    throw new OperatorError('no certifier address was given');
  return new Client(options);
}

class Client implements CertifierClient {
  readonly reached: Promise<void>;
  readonly #options: CertifierClientOptions;
  readonly #stop = new AbortController();
  readonly #outbox: Outbox;
  readonly #watchers = new Set<(view: ClusterView) => void>();
  readonly #ports = new Map<Seat, ReplicaPort>();
  readonly #members = new Map<Seat, RemoteMembership>();
  /** Kept through an outage, so that reads which need no certifier still find their replicas. */
  #view: ClusterView = { replicas: [] };
  #lastSeat = 0;

  constructor(options: CertifierClientOptions) {
    this.#options = options;
    this.#outbox = this.#newOutbox();
    const given = options.urls;
    const parse = (addresses: readonly string[]): URL[] =>
      addresses.map((url) => channelUrl(url, 'certifier'));
    const fixed = typeof given === 'function' ? [] : parse(given);
    const urls = (): URL[] => (typeof given === 'function' ? parse([given() ?? []].flat()) : fixed);
    this.reached = new Promise((resolve, reject) => void this.#stayLinked(urls, resolve, reject));
    // An agent learns of a refusal from `join`, and need not look here.
    this.reached.catch(() => {});
  }

  get connected(): boolean {
    return this.#outbox.rpc !== undefined;
  }

  join(hello: ReplicaHello, port: ReplicaPort): Promise<Membership> {
    this.#lastSeat += 1;
    const seat = this.#lastSeat;
    const forget = (): void => {
      this.#ports.delete(seat);
      this.#members.delete(seat);
    };
    this.#ports.set(seat, port);
    const joining = this.#outbox.call(async (rpc) => {
      const facts = await rpc.call('join', seat, hello);
      const member = new RemoteMembership({ seat, hello, port, facts }, rpc, this.#newOutbox(), forget);
      this.#members.set(seat, member);
      if (rpc !== this.#outbox.rpc) member.disconnected();
      return member;
    });
    joining.catch(forget);
    return joining;
  }

  watch(listener: (view: ClusterView) => void): () => void {
    this.#watchers.add(listener);
    this.#outbox.rpc?.note('watch');
    listener(this.#view);
    return () => this.#watchers.delete(listener);
  }

  outcome(id: string): Promise<Outcome> {
    return this.#outbox.call((rpc) => rpc.call('outcome', id));
  }

  committedAs(idempotencyKey: string): Promise<Version | null> {
    return this.#outbox.call((rpc) => rpc.call('committedAs', idempotencyKey));
  }

  /** Counts made during an outage are dropped: a new leader starts its totals from zero anyway. */
  count(counts: ClientCounts): void {
    this.#outbox.rpc?.note('count', counts);
  }

  attend(report: BalancerReport): void {
    this.#outbox.rpc?.note('attend', report);
  }

  close(): void {
    this.#stop.abort();
    this.#outbox.rpc?.close('the link is no longer needed');
    this.#outbox.close();
    for (const member of this.#members.values()) member.leave();
  }

  #newOutbox(): Outbox {
    return new Outbox(this.#options.patienceMs ?? PATIENCE_MS);
  }

  async #stayLinked(
    urls: () => readonly URL[],
    reached: () => void,
    refused: (error: Error) => void,
  ): Promise<void> {
    const { logger } = this.#options;
    const { signal } = this.#stop;
    const lastFailures = new Map<string, string>();
    let everLinked = false;
    const failed = (url: URL, error: Error): void => {
      const lasting = error instanceof OperatorError;
      if (lasting && !everLinked) {
        refused(error);
        this.#outbox.rejectAll(error);
      } else if (lastFailures.get(url.href) !== error.message)
        logger[lasting ? 'error' : 'info'](error.message);
      lastFailures.set(url.href, error.message);
    };
    while (!signal.aborted) {
      const leader = await findLeader(urls, this.#options, signal, failed);
      if (!leader || signal.aborted) return leader?.channel.close('the link is no longer needed');
      const certifier = leader.url?.origin ?? 'in this process';
      logger.info({ certifier }, 'linked to the certifier');
      everLinked = true;
      lastFailures.clear();
      const ended = this.#use(leader.channel);
      reached();
      // A leader whose machine has died falls silent, which takes longer to notice than a takeover does.
      const watch = setInterval(() => {
        const named = urls();
        if (leader.url && named.length > 0 && !named.some(({ href }) => href === leader.url?.href))
          leader.channel.close('another certifier has taken over');
      }, REDIAL_MS);
      const reason = await ended.finally(() => clearInterval(watch));
      if (!signal.aborted) logger.warn({ certifier, reason }, 'lost the certifier');
      await delay(REDIAL_MS, undefined, { signal }).catch(() => {});
    }
  }

  /** Resolves with the reason for which the channel ended. */
  #use(channel: Channel): Promise<string> {
    return new Promise((ended) => {
      const rpc: CertifierRpc = new Rpc(channel, this.#handlers(), (reason) => {
        this.#outbox.disconnected();
        for (const member of this.#members.values()) member.disconnected();
        ended(reason);
      });
      if (this.#watchers.size > 0) rpc.note('watch');
      for (const member of this.#members.values()) void member.rejoin(rpc);
      this.#outbox.connected(rpc);
    });
  }

  #handlers(): FollowerApi {
    const port = (seat: Seat): ReplicaPort => {
      const found = this.#ports.get(seat);
      if (!found) throw new OperatorError('the replica has left');
      return found;
    };
    return {
      watched: (view) => {
        this.#view = view;
        for (const watcher of this.#watchers) watcher(view);
      },
      refresh: (seat, entries) => this.#members.get(seat)?.refresh(entries),
      recall: (seat) => this.#members.get(seat)?.recall(),
      view: (seat, view) => this.#ports.get(seat)?.view(view),
      reportAt: (seat, version) => this.#ports.get(seat)?.reportAt?.(version),
      expelled: (seat, error) => this.#members.get(seat)?.expel(decodeError(error)),
      receive: async (seat, message) => {
        if (!this.#members.get(seat)?.isRepeat(message)) await port(seat).receive(message);
      },
      condemned: (seat, reason) => this.#ports.get(seat)?.condemned(reason),
      witness: (seat, trial) => port(seat).witness(trial),
      activity: async (seat) => (await port(seat).activity?.()) ?? { clients: [], count: 0 },
      donate: async (seat, request) => {
        const answer = port(seat).donate?.(request);
        if (!answer) throw new OperatorError('the replica cannot be copied');
        return answer;
      },
      openSnapshot: (seat, version, database) => port(seat).openSnapshot(version, database ?? undefined),
      digest: (seat, snapshot) => port(seat).digest(snapshot),
      readTable: (seat, table, maxBytes) => port(seat).readTable(table, maxBytes),
      describe: (seat, table) => port(seat).describe(table),
    };
  }
}
