import type { PendingCommit, SessionEvent, SessionReset } from '../../shared/links/agent-link.js';
import {
  Backend,
  decodeReadyForQuery,
  decodeReport,
  encodeCommandComplete,
  type TransactionStatus,
} from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import { SERIALIZATION_FAILURE } from '../errors.js';
import { isAsynchronous } from '../replay/digest.js';
import { Recording } from '../replay/recording.js';
import { isFrame, type Reply } from '../sessions/backend.js';
import type { Belongings } from '../sessions/belongings.js';
import type { Tally } from '../tally.js';
import { Request } from './request.js';

/** Replies up to this size wait for the end of their request, so that a replay can replace them unseen. */
const MAX_HELD_BYTES = 64 * 1024;

/**
 * For one request. Both are generous: the agent queues each attempt behind the transaction that
 * won, so a third is already rare, and giving up hands the client an error that it may not expect.
 */
const MAX_REPLAYS = 100;
const MAX_REPLAY_MS = 60_000;

const BEGIN = encodeCommandComplete('BEGIN');
const START_TRANSACTION = encodeCommandComplete('START TRANSACTION');

function opensBlock(frame: Frame): boolean {
  if (frame[0] !== Backend.CommandComplete) return false;
  const tag = frame.length === BEGIN.length ? BEGIN : START_TRANSACTION;
  return frame.length === tag.length && frame.equals(tag);
}

/** A commit that the agent has been allowed to ask for. */
export interface Commit extends PendingCommit {
  /** Replies since it was allowed, which are the first of its `completion`. */
  replied: number;
}

/**
 * What a client has asked and what it has been told. Replies are held first and released later,
 * and only a released reply changes the belongings or enters the recording. No I/O happens here.
 */
export class Conversation {
  readonly belongings: Belongings;
  /** As of the last ReadyForQuery that the client had. */
  status: TransactionStatus = 'I';
  recording = new Recording();
  /** This and the five fields below describe the present request, or the last. */
  request: Request | null = null;
  commit: Commit | null = null;
  /** A part of the request cannot be undone. */
  tookEffect = false;
  canceled = false;
  /** How often a replica that was behind has had the request taken elsewhere. */
  detours = 0;
  /** The one replica on which its transaction can run. */
  destination: string | null = null;
  readonly #tally: Tally;
  readonly #idempotencyKey: string | undefined;
  #held: Reply[] = [];
  #heldBytes = 0;
  #blockOpened = false;
  #replays = 0;
  #firstReplayMs = 0;

  constructor(belongings: Belongings, tally: Tally, idempotencyKey?: string) {
    this.belongings = belongings;
    this.#tally = tally;
    this.#idempotencyKey = idempotencyKey;
  }

  /** Whether the held replies must go out although their request has not ended. */
  get due(): boolean {
    if (this.#held.length === 0) return false;
    return !this.request || this.request.awaited || this.#heldBytes > MAX_HELD_BYTES;
  }

  /** The status that an error at this point of the request leaves, for when no server can say. */
  get statusAfterError(): TransactionStatus {
    return this.#blockOpened ? 'E' : 'I';
  }

  get replayable(): boolean {
    if (!this.recording.earlier || this.canceled || this.#replays >= MAX_REPLAYS) return false;
    return this.#replays === 0 || performance.now() - this.#firstReplayMs < MAX_REPLAY_MS;
  }

  countReplay(): void {
    if (this.#replays === 0) this.#firstReplayMs = performance.now();
    this.#replays += 1;
    this.#tally.replays += 1;
  }

  begin(): void {
    if (this.status === 'I') this.belongings.mark();
    this.request = new Request();
    this.commit = null;
    this.tookEffect = false;
    this.canceled = false;
    this.detours = 0;
    this.destination = null;
    this.#replays = 0;
    this.#blockOpened = this.status !== 'I';
  }

  committing({ id, completion }: PendingCommit): void {
    this.commit = { id, completion, replied: 0 };
    this.#blockOpened = false;
  }

  hold(frame: Frame): void {
    this.#held.push(frame);
    this.#heldBytes += frame.length;
    if (frame[0] === Backend.DataRow && !this.commit) return;
    this.request?.received(frame);
    if (this.commit && !isAsynchronous(frame)) this.commit.replied += 1;
    if (opensBlock(frame)) this.#blockOpened = true;
  }

  holdEvent(event: SessionEvent): void {
    if (event.kind === 'seen') {
      this.belongings.seen = event.version;
      return;
    }
    if (event.kind === 'needs') {
      // Asked again, so it could not be taken there.
      if (this.destination !== null) this.recording.spoil();
      this.destination = event.replica;
      return;
    }
    this.#held.push(event);
    // Turned off inside the transaction, which the state at its start does not show.
    if (event.kind === 'state' && !event.state.settings.retry) this.recording.spoil();
    if (event.kind !== 'barrier') return;
    this.tookEffect = true;
    this.recording.spoil();
  }

  /** Forgets the replies of an attempt that the client will never hear of. */
  discard(): void {
    this.#held = this.#held.filter((reply) => isFrame(reply) && reply[0] === Backend.NotificationResponse);
    this.#heldBytes = 0;
    this.commit = null;
    this.request?.rewind();
  }

  /** Returns the frames for the client. */
  release(): Frame[] {
    return this.#release(this.request !== null);
  }

  /** Ends the request, and returns the frames for the client. */
  finish(readyForQuery: Frame): Frame[] {
    this.status = decodeReadyForQuery(readyForQuery);
    if (this.#replays > 0 && !this.request?.failed) this.#tally.rescued += 1;
    this.#held.push(readyForQuery);
    const frames = this.#release(this.status !== 'I');
    if (this.status === 'I') this.recording = new Recording();
    else this.recording.next();
    // As after COMMIT AND CHAIN: a later rollback goes back no further than here.
    if (this.tookEffect) this.belongings.markSettings();
    this.request = null;
    return frames;
  }

  /** Notes that the transaction has gone with its session. */
  rollBack(): void {
    this.recording.spoil();
    for (const frame of this.belongings.rollBack()) this.hold(frame);
  }

  /** What makes a session carry on from what the client knows. */
  present(transaction: SessionReset['transaction']): SessionReset {
    const { state, statements, seen } = this.belongings;
    return { state, statements, seen, transaction, idempotencyKey: this.#idempotencyKey };
  }

  /** What takes a session back to the start of the transaction. */
  start(): SessionReset {
    const { stateAtMark: state, statementsAtMark: statements, seen } = this.belongings;
    return { state, statements, seen, transaction: { kind: 'none' }, idempotencyKey: this.#idempotencyKey };
  }

  #release(record: boolean): Frame[] {
    const frames: Frame[] = [];
    let aside = false;
    for (const reply of this.#held) {
      if (!isFrame(reply)) {
        aside = reply.kind === 'aside';
        this.#apply(reply);
        continue;
      }
      if (reply[0] === Backend.ParameterStatus && !this.belongings.report(reply)) continue;
      if (reply[0] === Backend.ErrorResponse) this.#noteError(reply);
      if (record && !aside && !isAsynchronous(reply)) this.recording.given(reply);
      aside = false;
      frames.push(reply);
    }
    this.#held = [];
    this.#heldBytes = 0;
    this.request?.released();
    return frames;
  }

  #apply(event: SessionEvent): void {
    if (event.kind === 'state') this.belongings.state = event.state;
    else if (event.kind === 'prepared') this.belongings.prepare(event.statement);
    else if (event.kind === 'deallocated') this.belongings.deallocate(event.name);
  }

  #noteError(frame: Frame): void {
    if (decodeReport(frame, 'latin1').C === SERIALIZATION_FAILURE) this.#tally.aborts += 1;
  }
}
