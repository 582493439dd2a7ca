import { setTimeout as sleep } from 'node:timers/promises';
import type { Outcome } from '../../shared/certification.js';
import { SqlError } from '../../shared/errors.js';
import type { SessionReset } from '../../shared/links/agent-link.js';
import { encodeError, type TransactionStatus } from '../../shared/wire/backend.js';
import type { Commit, Conversation } from '../connection/conversation.js';
import type { Context } from '../context.js';
import {
  canceled,
  cannotMove,
  cutShort,
  lostWithReplica,
  outcomeUnknown,
  outdatedByMove,
} from '../errors.js';
import type { Replica } from '../routing/replica.js';
import { isReplicaFault, Search } from '../routing/search.js';
import type { Placement } from '../sessions/placement.js';
import { Replay } from './replay.js';

/** An idle listener looks for a session until it has one, and replicas that are full refuse it at once. */
const LISTENER_PAUSE_MS = 500;

/** Why a request cannot simply go on with the session in use. */
export type Trouble =
  /** Between transactions. With `better` the connection would like to move; without, it must. */
  | { readonly kind: 'misplaced'; readonly better: Replica | null }
  /** The session has failed the request, with the error still held, and is now in `status`. */
  | { readonly kind: 'lost' | 'unavailable'; readonly status: TransactionStatus }
  /** The request belongs on the home, and its session has been told that it will run there. */
  | { readonly kind: 'homeward' }
  /** The session has gone, in the middle of a request or of a transaction. */
  | { readonly kind: 'died' };

/** The ways in which a recovery hands the connection back. It takes exactly one. */
export interface Recoverer {
  /** The session in use takes over. With `resend`, it has yet to get what was sent of the request. */
  resume(resend: boolean): void;
  /** No session takes part any more: the rest of the request is skipped, and it ends in `status`. */
  conclude(status: TransactionStatus): void;
  /** Not a way back: gives the client the held replies. */
  flush(): void;
}

const transactionIn = (status: TransactionStatus): SessionReset['transaction'] => ({
  kind: status === 'I' ? 'none' : 'failed',
});

/** Gets one connection out of one trouble. Meanwhile its input waits, and its replies go to `replay`. */
export class Recovery {
  readonly search: Search;
  readonly replay: Replay;
  readonly #context: Context;
  readonly #conversation: Conversation;
  readonly #placement: Placement;
  readonly #connection: Recoverer;

  constructor(context: Context, conversation: Conversation, placement: Placement, connection: Recoverer) {
    this.#context = context;
    this.#conversation = conversation;
    this.#placement = placement;
    this.#connection = connection;
    this.search = new Search(context, conversation.destination);
    this.replay = new Replay(conversation, placement, this.search);
  }

  cancel(): void {
    this.search.cancel();
    this.replay.interrupt('different');
  }

  /** Rejects when the connection has to end. */
  run(trouble: Trouble): Promise<void> {
    if (trouble.kind === 'misplaced') return this.#move(trouble.better);
    if (trouble.kind === 'homeward') return this.#goHome();
    return trouble.kind === 'died' ? this.#afterDeath() : this.#afterLoss(trouble.kind, trouble.status);
  }

  async #move(better: Replica | null): Promise<void> {
    const reset = this.#conversation.present({ kind: 'none' });
    if (better) await this.#placement.moveTo(better, reset).catch((error) => this.#stay(better, error));
    try {
      if (!better || !this.#placement.current) await this.#placement.find(this.search, reset);
      if (this.search.canceled) throw canceled();
    } catch (error) {
      const refusal = this.#refusalFor(error);
      if (this.#conversation.request) this.#conversation.hold(encodeError(refusal));
      else await sleep(LISTENER_PAUSE_MS, undefined, { ref: false });
      return this.#connection.conclude('I');
    }
    this.#connection.resume(false);
  }

  async #goHome(): Promise<void> {
    const status = this.#conversation.statusAfterError;
    const arrived = await this.replay.run(this.#caughtUp, true).catch(() => {
      // The home will not have it, as after a change of its password. It can still run where it is.
      if (!this.search.canceled) this.#placement.settle();
      return this.#replayed();
    });
    if (!arrived) await this.#fail(this.search.canceled ? canceled() : outdatedByMove(), status);
  }

  readonly #caughtUp = (resend: boolean): void => {
    this.#conversation.discard();
    this.#connection.resume(resend);
  };

  /** A move that was not needed has failed, at no cost to the client. */
  #stay(refuser: Replica, error: unknown): void {
    if (isReplicaFault(error)) this.#context.router.suspect(refuser);
    this.#placement.settle();
  }

  async #afterLoss(kind: 'lost' | 'unavailable', status: TransactionStatus): Promise<void> {
    const replica = this.#placement.current?.replica;
    if (kind === 'unavailable' && replica) this.search.avoid(replica);
    if (await this.#replayed()) return;
    // The first attempt's replies are still held: the client gets just what it would without replay.
    await this.#fail(null, status);
  }

  async #afterDeath(): Promise<void> {
    const conversation = this.#conversation;
    const { commit, request, belongings } = conversation;
    if (request?.failed && (commit || conversation.tookEffect)) {
      return this.#fail(null, conversation.statusAfterError);
    }
    if (commit && (await this.#settled(commit))) return;
    if (conversation.tookEffect) return this.#fail(cutShort(null), conversation.statusAfterError);

    const status = conversation.statusAfterError;
    conversation.discard();
    if (belongings.stateAtMark.settings.retry && (await this.#replayed())) return;
    conversation.rollBack();
    if (await this.#failedByAgent()) return;
    await this.#fail(request?.failed ? null : lostWithReplica(), status);
  }

  /** Tells the client what became of its commit, unless that is known to have been aborted. */
  async #settled(commit: Commit): Promise<boolean> {
    const conversation = this.#conversation;
    // A barrier is no proof of a commit: the agent also sends one when it cannot learn the outcome.
    const outcome = await this.#outcomeOf(commit.id);
    if (outcome.kind === 'aborted') return false;
    if (outcome.kind === 'unknown') {
      await this.#fail(outcomeUnknown(commit.id), 'I');
      return true;
    }
    conversation.belongings.seen = Math.max(outcome.version, conversation.belongings.seen);
    if (commit.completion) {
      for (const frame of commit.completion.slice(commit.replied)) conversation.hold(frame);
      this.#connection.conclude('I');
    } else await this.#fail(cutShort(commit.id), conversation.statusAfterError);
    return true;
  }

  /** A certifier that cannot be reached knows no more than one that has forgotten. */
  #outcomeOf(id: string): Promise<Outcome> {
    return this.#context.certifier.outcome(id).catch(() => ({ kind: 'unknown' }));
  }

  async #replayed(): Promise<boolean> {
    try {
      return await this.replay.run(this.#caughtUp);
    } catch (error) {
      this.#refusalFor(error);
      return false;
    }
  }

  /** Has a session fail the request, since only an agent can tell a ROLLBACK or a COMMIT from the rest. */
  async #failedByAgent(): Promise<boolean> {
    const conversation = this.#conversation;
    const { status, recording } = conversation;
    if (recording.current.answered || !recording.current.frames) return false;
    const lost = { kind: 'lost', error: encodeError(lostWithReplica()), inBlock: status === 'T' } as const;
    try {
      await this.#placement.find(
        this.search,
        conversation.present(status === 'E' ? { kind: 'failed' } : lost),
      );
    } catch (error) {
      const refusal = this.#refusalFor(error);
      if (status !== 'E') return false;
      // The client has heard of the loss before, so now it needs to hear why nothing moves.
      await this.#fail(refusal, status);
      return true;
    }
    this.#connection.resume(true);
    return true;
  }

  /** Ends the request with the held replies and then `error`, and leaves the session to match. */
  async #fail(error: SqlError | null, status: TransactionStatus): Promise<void> {
    const conversation = this.#conversation;
    conversation.recording.spoil();
    if (error) conversation.hold(encodeError(error));
    // First, so that the session gets the statements that these replies confirm.
    this.#connection.flush();
    await this.#placement.restore(conversation.present(transactionIn(status)));
    this.#connection.conclude(status);
  }

  /** What to tell a client for which no session was found. Throws if waiting cannot help it. */
  #refusalFor(error: unknown): SqlError {
    if (!(error instanceof SqlError)) throw error;
    if (this.#conversation.belongings.stateAtMark.mobility === 'bound') throw error;
    if (!isReplicaFault(error) && !this.search.canceled) throw cannotMove(error);
    return new SqlError(error.code, error.message, { detail: error.detail, hint: error.hint });
  }
}
