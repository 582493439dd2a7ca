import { randomUUID } from 'node:crypto';
import type { CertificationRequest, Verdict } from '../../certification.js';
import type {
  LaneClaim,
  LockClaim,
  Membership,
  PeerMessage,
  ReplicaHello,
  ReplicaPort,
  ReplicaProgress,
} from '../../links/certifier-link.js';
import type { Confirmation, DonorRequest } from '../../rebuild.js';
import type { Dispute, Hearing, Ruling, Subjects } from '../../witness.js';
import type { Refresh, Version } from '../../writeset.js';
import type { MembershipFacts, Seat } from './messages.js';
import { type CertifierRpc, endsLink, type Outbox } from './outbox.js';
import { ReadLease } from './read-lease.js';

/** A broadcast is repeated within seconds or not at all, so only the latest need remembering. */
const REMEMBERED_BROADCASTS = 10_000;

/** The id lets a receiver tell a broadcast that was repeated after a failover from a new one. */
type StampedMessage = PeerMessage & { readonly broadcastId?: string };

export interface Joined {
  readonly seat: Seat;
  readonly hello: ReplicaHello;
  readonly port: ReplicaPort;
  readonly facts: MembershipFacts;
}

/** A membership that outlasts links and certifiers. */
export class RemoteMembership implements Membership {
  readonly clusterId: string;
  readonly mode: Membership['mode'];
  readonly #joined: Joined;
  readonly #seat: Seat;
  readonly #outbox: Outbox;
  readonly #forget: () => void;
  /** Claims not yet answered or withdrawn. A withdrawn one, if repeated, would be held by nobody. */
  readonly #claims = new Set<LaneClaim | LockClaim>();
  readonly #broadcastsSeen = new Set<string>();
  readonly #lease = new ReadLease();
  #delivered: Version = 0;
  #following = false;
  #progress: ReplicaProgress | undefined;
  #latest: { readonly batch: object | undefined; readonly version: Promise<Version> } | undefined;
  #rpc: CertifierRpc | undefined;
  #left = false;

  constructor(joined: Joined, rpc: CertifierRpc, outbox: Outbox, forget: () => void) {
    this.clusterId = joined.facts.clusterId;
    this.mode = joined.facts.mode;
    this.#joined = joined;
    this.#seat = joined.seat;
    this.#rpc = rpc;
    this.#outbox = outbox;
    this.#forget = forget;
    outbox.connected(rpc);
  }

  async follow(after: Version): Promise<void> {
    this.#delivered = after;
    await this.#outbox.call((rpc) => rpc.call('follow', this.#seat, this.#delivered));
    this.#following = true;
  }

  certify(request: CertificationRequest): Promise<Verdict> {
    return this.#outbox.call((rpc) => rpc.call('certify', this.#seat, request), request.id);
  }

  foreseeLoss(request: CertificationRequest): ReturnType<Membership['foreseeLoss']> {
    return this.#outbox.call((rpc) => rpc.call('foreseeLoss', this.#seat, request));
  }

  addSlice(upload: string, slice: Uint8Array): Promise<Version> {
    return this.#outbox.call((rpc) => rpc.call('addSlice', this.#seat, upload, slice));
  }

  endUpload(upload: string): void {
    this.#outbox.rpc?.note('endUpload', this.#seat, upload);
  }

  readSlice(version: Version): Promise<Uint8Array> {
    return this.#outbox.call((rpc) => rpc.call('readSlice', this.#seat, version));
  }

  witness(request: CertificationRequest, subjects: Subjects): Promise<Hearing> {
    return this.#outbox.call((rpc) => rpc.call('witness', this.#seat, request, subjects));
  }

  dispute(dispute: Dispute): Promise<Ruling> {
    return this.#outbox.call((rpc) => rpc.call('dispute', this.#seat, dispute));
  }

  /** Shares only a question that has not left yet: an earlier one may be answered with too old a version. */
  latest(): Version | Promise<Version> {
    const leased = this.#lease.use();
    if (leased !== null) return leased;
    const batch = this.#outbox.rpc?.batch;
    if (!batch || batch !== this.#latest?.batch) {
      const ask = (rpc: CertifierRpc) =>
        this.#lease.ask((wantsLease) => rpc.call('latest', this.#seat, wantsLease));
      this.#latest = { batch, version: this.#outbox.call(ask) };
    }
    return this.#latest.version;
  }

  report(progress: ReplicaProgress): void {
    // It is sent again after a reconnection, and losses must be counted once.
    this.#progress = { ...progress, losses: [] };
    this.#outbox.rpc?.note('report', this.#seat, progress);
  }

  acquireLanes(claim: LaneClaim): Promise<Version> {
    return this.#claim(claim, this.#delivered, (rpc) => rpc.call('acquireLanes', this.#seat, claim));
  }

  releaseLanes(holder: string): void {
    for (const claim of this.#claims)
      if ('lanes' in claim && claim.holder === holder) this.#claims.delete(claim);
    this.#outbox.rpc?.note('releaseLanes', this.#seat, holder);
  }

  lock(claim: LockClaim, waitMs: number): Promise<Version | null> {
    const deadline = performance.now() + waitMs;
    const leftMs = (): number => Math.max(0, Math.ceil(deadline - performance.now()));
    return this.#claim(claim, null, (rpc) => rpc.call('lock', this.#seat, claim, Math.min(waitMs, leftMs())));
  }

  unlock(claim: LockClaim): void {
    for (const other of this.#claims) {
      const same = 'key' in other && other.key === claim.key && other.shared === claim.shared;
      if (same && other.holder === claim.holder) this.#claims.delete(other);
    }
    this.#outbox.rpc?.note('unlock', this.#seat, claim);
  }

  appliedEverywhere(version: Version): Promise<void> {
    return this.#outbox.call((rpc) => rpc.call('appliedEverywhere', this.#seat, version));
  }

  broadcast(message: PeerMessage): Promise<void> {
    const stamped: StampedMessage = { ...message, broadcastId: randomUUID() };
    return this.#outbox.call((rpc) => rpc.call('broadcast', this.#seat, stamped));
  }

  beginRebuild(): Promise<string> {
    return this.#outbox.call((rpc) => rpc.call('beginRebuild', this.#seat));
  }

  askDonor(donor: string, request: DonorRequest): Promise<unknown> {
    return this.#outbox.call((rpc) => rpc.call('askDonor', this.#seat, donor, request));
  }

  holdLog(ms: number): void {
    this.#outbox.rpc?.note('holdLog', this.#seat, ms);
  }

  rebuildFailed(reason: string): Promise<void> {
    return this.#outbox.call((rpc) => rpc.call('rebuildFailed', this.#seat, reason));
  }

  confirmRebuild(): Promise<Confirmation> {
    return this.#outbox.call((rpc) => rpc.call('confirmRebuild', this.#seat));
  }

  leave(): void {
    this.#left = true;
    this.#lease.drop();
    this.#outbox.close();
    this.#rpc?.note('leave', this.#seat);
    this.#forget();
  }

  refresh(entries: readonly Refresh[]): void {
    this.#delivered = entries.at(-1)?.version ?? this.#delivered;
    this.#joined.port.refresh(entries);
  }

  isRepeat({ broadcastId }: StampedMessage): boolean {
    const seen = this.#broadcastsSeen;
    if (broadcastId === undefined) return false;
    if (seen.has(broadcastId)) return true;
    if (seen.add(broadcastId).size > REMEMBERED_BROADCASTS) seen.delete(seen.values().next().value ?? '');
    return false;
  }

  recall(): void {
    this.#lease.drop();
  }

  disconnected(): void {
    this.#lease.drop();
    this.#rpc = undefined;
    this.#outbox.disconnected();
  }

  /** Takes up on a new link where the last one broke off. */
  async rejoin(rpc: CertifierRpc): Promise<void> {
    this.#rpc = rpc;
    try {
      await rpc.call('join', this.#seat, {
        ...this.#joined.hello,
        clusterId: this.clusterId,
        fresh: false,
        libraries: undefined,
      });
      if (this.#following && !this.#left) await rpc.call('follow', this.#seat, this.#delivered);
    } catch (error) {
      if (endsLink(error)) rpc.close(error.message);
      else this.expel(error as Error);
      return;
    }
    if (this.#left) rpc.note('leave', this.#seat);
    if (this.#left || this.#rpc !== rpc) return;
    if (this.#progress) rpc.note('report', this.#seat, this.#progress);
    // First, so that the agent drops the locks that it lost before any call can get it a new one.
    this.#joined.port.rejoined();
    if (!this.#left) this.#outbox.connected(rpc);
  }

  expel(error: Error): void {
    if (this.#left) return;
    this.leave();
    this.#joined.port.expelled(error);
  }

  #claim<Result>(
    claim: LaneClaim | LockClaim,
    withdrawn: Result,
    send: (rpc: CertifierRpc) => Promise<Result>,
  ): Promise<Result> {
    const entry = { ...claim };
    this.#claims.add(entry);
    return this.#outbox
      .call((rpc) => (this.#claims.has(entry) ? send(rpc) : Promise.resolve(withdrawn)))
      .finally(() => this.#claims.delete(entry));
  }
}
