import type { Logger } from 'pino';
import type { CertificationMode, CertificationRequest, Verdict } from '../../shared/certification.js';
import { messageOf, OperatorError, SqlError } from '../../shared/errors.js';
import {
  BehindLog,
  type LaneClaim,
  type LockClaim,
  type Membership,
  type PeerMessage,
  type ReplicaPort,
  type ReplicaProgress,
} from '../../shared/links/certifier-link.js';
import type { Confirmation, DonorRequest } from '../../shared/rebuild.js';
import type { Dispute, Hearing, Ruling, Subjects } from '../../shared/witness.js';
import type { Version } from '../../shared/writeset.js';
import type { ConflictLog } from '../commit/conflict-log.js';
import type { Pipeline } from '../commit/pipeline.js';
import type { AdvisoryLocks } from '../coordination/advisory-locks.js';
import type { Lanes } from '../coordination/lanes.js';
import type { DurableState } from '../log/cluster-state.js';
import { type CommitLog, noCertifier } from '../log/commit-log.js';
import type { Feed } from '../log/feed.js';
import type { Uploads } from '../log/uploads.js';
import type { Healing } from '../upkeep/healing.js';
import type { LogCutter } from '../upkeep/log-cutter.js';
import { within } from './deadline.js';
import type { Events } from './events.js';
import type { Connection, Member } from './member.js';
import type { Quarantine } from './quarantine.js';
import { RefreshStream } from './refresh-stream.js';
import type { Roster } from './roster.js';
import type { Votes } from './votes.js';
import type { Witnesses } from './witnesses.js';

/** The lag ladder ends most waits far sooner. Whoever is still behind after this leaves service. */
const MAX_APPLY_WAIT_MS = 60_000;
/** A replica that hangs must not hold up a LISTEN or NOTIFY on the others for longer. */
const MAX_BROADCAST_WAIT_MS = 5000;

export interface ClusterParts {
  readonly mode: CertificationMode;
  readonly logger: Logger;
  readonly log: CommitLog;
  readonly feed: Feed;
  readonly state: DurableState;
  readonly pipeline: Pipeline;
  readonly roster: Roster;
  readonly lanes: Lanes;
  readonly locks: AdvisoryLocks;
  readonly conflicts: ConflictLog;
  readonly events: Events;
  readonly quarantine: Quarantine;
  readonly votes: Votes;
  readonly healing: Healing;
  readonly cutter: LogCutter;
  readonly witnesses: Witnesses;
  readonly uploads: Uploads;
}

/** The certifier's end of one agent's link. Once it has ended, calls are refused or ignored. */
export class MemberLink implements Membership, Connection {
  readonly clusterId: string;
  readonly mode: CertificationMode;
  readonly name: string;
  readonly port: ReplicaPort;
  stream: RefreshStream | null = null;
  fault: string | null = null;
  readonly #parts: ClusterParts;
  readonly #member: Member;
  readonly #stopWatching: () => void;
  #refusal: SqlError | null = null;

  constructor(parts: ClusterParts, member: Member, address: string | null, port: ReplicaPort) {
    this.clusterId = parts.state.current.clusterId;
    this.mode = parts.mode;
    this.name = member.name;
    this.port = port;
    this.#parts = parts;
    this.#member = member;
    member.connect(this, address);
    parts.roster.review();
    this.#stopWatching = parts.roster.watch((view) => port.view(view));
    if (member.condemned !== null) port.condemned(member.condemned);
  }

  async follow(after: Version): Promise<void> {
    const { log, feed } = this.#parts;
    if (this.#refusal) throw this.#refusal;
    this.stream?.stop();
    this.stream = null;
    try {
      if (after > log.durableVersion) throw aheadOfLog(this.name, after, log.durableVersion);
      feed.checkFollows(after);
    } catch (error) {
      this.#broke(error);
      throw error;
    }
    this.fault = null;
    // It may have lost what it once reported, and may not yet have applied all that it has been sent.
    const { progress } = this.#member;
    const [applied, durable] = [Math.min(progress.applied, after), Math.min(progress.durable, after)];
    this.#member.progress = { ...progress, applied, durable };
    this.stream = new RefreshStream(log, feed, after, {
      refresh: (entries) => this.port.refresh(entries),
      broke: (error) => {
        this.#broke(error);
        if (error instanceof BehindLog) this.expel(error);
      },
    });
    this.stream.pump();
  }

  certify(request: CertificationRequest): Promise<Verdict> {
    return this.#refusal ? Promise.reject(this.#refusal) : this.#parts.pipeline.certify(request, 'agents');
  }

  async foreseeLoss(request: CertificationRequest): ReturnType<Membership['foreseeLoss']> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.pipeline.foreseeLoss(request);
  }

  async addSlice(upload: string, slice: Uint8Array): Promise<Version> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.pipeline.addSlice(upload, this, slice);
  }

  endUpload(upload: string): void {
    this.#parts.uploads.end(upload);
  }

  async readSlice(version: Version): Promise<Uint8Array> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.log.readSlice(version);
  }

  async witness(request: CertificationRequest, subjects: Subjects): Promise<Hearing> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.witnesses.hear(this.#member, request, subjects);
  }

  async dispute(dispute: Dispute): Promise<Ruling> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.votes.dispute(this.#member, dispute);
  }

  latest(): Version | Promise<Version> {
    return this.#refusal ? Promise.reject(this.#refusal) : this.#parts.log.latest();
  }

  lease(recall: () => Promise<void>): Version | null {
    return this.#refusal ? null : this.#parts.log.lease(this, recall);
  }

  report(progress: ReplicaProgress): void {
    // The log is cut by these numbers, so one that the log cannot have given out is not believed.
    const believable =
      progress.durable <= progress.applied && progress.applied <= this.#parts.log.durableVersion;
    if (this.#refusal || !(believable || progress.state === 'failed')) return;
    const member = this.#member;
    // A failed replica says the same again whenever it reconnects.
    if (
      progress.state === 'failed' &&
      member.state !== 'failed' &&
      progress.reason !== member.progress.reason
    )
      this.#parts.events.record('replica-failed', [member.name], progress.reason ?? 'it gave no reason');
    member.progress = believable ? progress : { ...progress, applied: 0, durable: 0 };
    this.#parts.votes.advanced(member);
    for (const loss of progress.losses ?? []) this.#parts.conflicts.lostOn(member.name, loss);
    if (member.drain && progress.open.length === 0) member.drain = 'drained';
    this.stream?.acknowledge(progress.applied);
    this.#parts.roster.review();
  }

  acquireLanes(claim: LaneClaim): Promise<Version> {
    return new Promise((resolve, reject) => {
      if (this.#refusal) throw this.#refusal;
      this.#parts.lanes.acquire(claim, this, () => {
        if (this.#refusal) reject(this.#refusal);
        else resolve(this.#parts.pipeline.newest);
      });
    });
  }

  releaseLanes(holder: string): void {
    if (!this.#refusal) this.#parts.lanes.release(holder);
  }

  async lock(claim: LockClaim, waitMs: number): Promise<Version | null> {
    const { locks, log } = this.#parts;
    const held = !this.#refusal && (await locks.acquire(claim, this, waitMs));
    if (this.#refusal) throw this.#refusal;
    if (!held) return null;
    // The last holder may have lost its link with a commit still on its way to the disk.
    await log.synced();
    return this.latest();
  }

  unlock(claim: LockClaim): void {
    if (!this.#refusal) this.#parts.locks.release(claim, this);
  }

  async appliedEverywhere(version: Version): Promise<void> {
    const { roster, log } = this.#parts;
    if (this.#refusal) throw this.#refusal;
    const behind = () =>
      roster.members.filter(({ state, applied }) => state === 'serving' && applied < version);
    for (const member of behind()) member.connection?.port.reportAt?.(version);
    if (await roster.until(() => behind().length === 0, MAX_APPLY_WAIT_MS)) return;
    log.checkOpen();
    // The ladder puts the front one back if that leaves none.
    for (const member of behind()) member.lagging = true;
    roster.review();
  }

  async broadcast(message: PeerMessage): Promise<void> {
    if (this.#refusal) throw this.#refusal;
    const others = this.#parts.roster.members.filter((member) => member !== this.#member);
    const deliveries = others.map(async ({ connection }) => connection?.port.receive(message));
    await within(MAX_BROADCAST_WAIT_MS, Promise.allSettled(deliveries));
  }

  async beginRebuild(): Promise<string> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.healing.begin(this.#member);
  }

  async askDonor(donor: string, request: DonorRequest): Promise<unknown> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.healing.askDonor(donor, request);
  }

  holdLog(ms: number): void {
    if (!this.#refusal) this.#parts.cutter.hold(this.name, ms);
  }

  async rebuildFailed(reason: string): Promise<void> {
    if (this.#refusal) throw this.#refusal;
    this.#parts.healing.failed(this.name, reason);
  }

  async confirmRebuild(): Promise<Confirmation> {
    if (this.#refusal) throw this.#refusal;
    return this.#parts.healing.confirm(this.name);
  }

  leave(): void {
    this.end(noCertifier());
  }

  /** Tells the agent not to come back. */
  expel(reason: OperatorError | BehindLog): void {
    if (this.#refusal) return;
    this.end(new SqlError('57P03', reason.message));
    this.port.expelled(reason);
  }

  end(refusal: SqlError): void {
    if (this.#refusal) return;
    const { lanes, locks, roster } = this.#parts;
    this.#refusal = refusal;
    this.#stopWatching();
    this.stream?.stop();
    this.#member.connection = null;
    lanes.releaseAllOf(this);
    locks.releaseAllOf(this);
    this.#parts.uploads.endAllOf(this);
    roster.review();
  }

  #broke(error: unknown): void {
    if (error instanceof SqlError) return;
    this.fault = messageOf(error);
    this.#member.progress = { ...this.#member.progress, reason: this.fault };
    this.#parts.events.record('replica-failed', [this.name], this.fault);
    this.#parts.logger.error({ replica: this.name, reason: this.fault }, 'cannot send the log to a replica');
    this.#parts.roster.review();
  }
}

function aheadOfLog(name: string, applied: Version, end: Version): OperatorError {
  return new OperatorError(
    `${name} is at version ${applied}, ahead of the log, which ends at ${end}: ` +
      'the log is an old copy or has lost its end; find the current one, or start a new cluster from this replica',
  );
}
