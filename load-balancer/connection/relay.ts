import type { PendingCommit, SessionEvent } from '../../shared/links/agent-link.js';
import {
  Backend,
  decodeReadyForQuery,
  READY_FOR_QUERY,
  type TransactionStatus,
} from '../../shared/wire/backend.js';
import { type Frame, protocolViolation } from '../../shared/wire/frames.js';
import { Frontend, SYNC } from '../../shared/wire/frontend.js';
import type { Context } from '../context.js';
import { boundStateLost, shuttingDown } from '../errors.js';
import { type Recoverer, Recovery, type Trouble } from '../replay/recovery.js';
import { isFrame, type Reply } from '../sessions/backend.js';
import type { Placement } from '../sessions/placement.js';
import type { Client } from './client.js';
import type { Conversation } from './conversation.js';
import { Inbox } from './inbox.js';
import { Outlet } from './outlet.js';
import type { Request } from './request.js';

/** Each replica makes a request wait before it turns it away, so only this many others are tried. */
const MAX_DETOURS = 2;

type Phase =
  | { readonly kind: 'relaying' }
  /** The session has reported a loss. Its replies are held until its ReadyForQuery, and then replayed. */
  | { readonly kind: 'lost' | 'unavailable' }
  | { readonly kind: 'recovering'; readonly recovery: Recovery }
  /** The request has had its last reply but ReadyForQuery, and what is left of its input is dropped. */
  | { readonly kind: 'skipping'; readonly status: TransactionStatus }
  | { readonly kind: 'ended' };

const RELAYING: Phase = { kind: 'relaying' };

/**
 * Passes requests to the session in use, one at a time, and replies back. All of that is
 * synchronous; whatever needs to wait is a `Recovery`.
 */
export class Relay implements Recoverer {
  readonly #context: Context;
  readonly #client: Client;
  readonly #conversation: Conversation;
  readonly #placement: Placement;
  readonly #end: (cause: unknown) => void;
  readonly #inbox = new Inbox();
  readonly #outlet: Outlet;
  #phase = RELAYING;
  #pumping = false;
  #stopping = false;

  /** `end` must end the connection and call `halt`. Its cause is null when the client has said goodbye. */
  constructor(
    context: Context,
    client: Client,
    conversation: Conversation,
    placement: Placement,
    end: (cause: unknown) => void,
  ) {
    this.#context = context;
    this.#client = client;
    this.#conversation = conversation;
    this.#placement = placement;
    this.#end = end;
    const flushNotice = () => this.#phase.kind === 'relaying' && this.flush();
    this.#outlet = new Outlet(client, conversation, () => this.#pauseSession(), flushNotice);
  }

  receive(frames: readonly Frame[]): void {
    this.#inbox.push(frames);
    this.pump();
  }

  clientDrained(): void {
    this.#outlet.full = false;
    this.#placement.current?.session.setPaused(false);
    this.pump();
  }

  cancel(): void {
    if (!this.#conversation.request) return;
    this.#conversation.canceled = true;
    if (this.#phase.kind === 'recovering') this.#phase.recovery.cancel();
    else if (this.#phase.kind === 'relaying') this.#placement.current?.session.cancel();
  }

  /** Ends the connection as soon as it is between transactions. */
  stop(): void {
    this.#stopping = true;
    this.pump();
  }

  halt(): void {
    if (this.#phase.kind === 'recovering') this.#phase.recovery.cancel();
    this.#phase = { kind: 'ended' };
    this.#outlet.stopTimer();
  }

  replies(replies: readonly Reply[]): void {
    for (const reply of replies) {
      const phase = this.#phase;
      if (phase.kind === 'recovering' || phase.kind === 'skipping') this.#divert(reply, phase);
      else if (phase.kind === 'ended') return;
      else if (isFrame(reply)) this.#frame(reply);
      else this.#event(reply);
    }
    this.pump();
  }

  committing(commit: PendingCommit): boolean {
    // A replay that has not caught up has not shown that the client saw what it is about to commit.
    if (this.#phase.kind === 'recovering') this.#phase.recovery.replay.interrupt('different');
    if (this.#phase.kind !== 'relaying') return false;
    this.#conversation.committing(commit);
    return true;
  }

  leaving(): boolean {
    const phase = this.#phase;
    const { request, belongings, replayable } = this.#conversation;
    const stays = belongings.stateAtMark.mobility === 'bound' || this.#placement.settled;
    const { current, database } = this.#placement;
    if (!request || !replayable || stays || current?.replica === this.#context.router.homeOf(database))
      return false;
    if (phase.kind !== 'relaying' && phase.kind !== 'recovering') return false;
    belongings.goHome();
    if (phase.kind === 'recovering') return phase.recovery.replay.interrupt('left');
    this.#recover({ kind: 'homeward' });
    return true;
  }

  /** The session in use has gone, and the placement knows. */
  sessionDied(): void {
    const phase = this.#phase;
    if (phase.kind === 'recovering') phase.recovery.replay.interrupt('died');
    else if (phase.kind === 'skipping' || !this.#conversation.request) this.pump();
    else if (phase.kind !== 'ended') this.#recover({ kind: 'died' });
  }

  resume(resend: boolean): void {
    if (this.#phase.kind === 'ended') return;
    this.#phase = RELAYING;
    const backend = this.#placement.current;
    if (!backend) {
      this.sessionDied();
      return;
    }
    this.#outlet.write(this.#conversation.belongings.arrive(backend.session.greeting));
    if (this.#outlet.full) this.#pauseSession();
    const { frames } = this.#conversation.recording.current;
    if (resend && frames?.length) backend.send([...frames]);
    this.pump();
  }

  conclude(status: TransactionStatus): void {
    if (this.#phase.kind === 'ended') return;
    this.#phase = this.#conversation.request ? { kind: 'skipping', status } : RELAYING;
    this.pump();
  }

  flush(): void {
    if (this.#phase.kind !== 'ended') this.#outlet.flush();
  }

  /** Does all that can be done now. A session may reply from within `send`, hence the guard. */
  pump(): void {
    if (this.#pumping) return;
    this.#pumping = true;
    try {
      while (this.#step());
    } finally {
      this.#pumping = false;
    }
    this.#client.setPaused(this.#inbox.full);
  }

  #step(): boolean {
    const phase = this.#phase;
    const { request, status } = this.#conversation;
    if (phase.kind === 'ended') return false;
    if (phase.kind === 'relaying' && this.#conversation.due) this.flush();
    else if (this.#stopping && !request && status === 'I') this.#end(shuttingDown());
    else if (phase.kind === 'skipping' && request) return this.#skip(request, phase.status);
    else return phase.kind === 'relaying' && (request ? this.#forward(request) : this.#begin());
    return true;
  }

  #begin(): boolean {
    const conversation = this.#conversation;
    const { state } = conversation.belongings;
    const replica = this.#placement.current?.replica;
    if (!replica && state.mobility === 'bound') {
      this.#end(boundStateLost());
      return false;
    }
    if (this.#outlet.full) return false;
    if (!this.#inbox.hasRequest()) {
      if (this.#endIfAsked()) return false;
      const deaf = !replica && state.channels.length > 0 && conversation.status === 'I';
      if (deaf) this.#recover({ kind: 'misplaced', better: null });
      return false;
    }
    conversation.begin();
    if (conversation.status === 'I') {
      const better = replica
        ? this.#context.router.route(replica, state, this.#placement.origin, this.#placement.database)
        : null;
      this.#placement.setBusy(true);
      if (!better || (better !== replica && !this.#placement.settled)) {
        this.#recover({ kind: 'misplaced', better });
      }
    } else if (!replica) this.#recover({ kind: 'died' });
    return true;
  }

  #forward(request: Request): boolean {
    const backend = this.#placement.current;
    if (!request.open || !backend || backend.full) return false;
    const frames = this.#inbox.take(request);
    if (frames.length === 0) return this.#endIfAsked();
    this.#conversation.recording.sent(frames);
    backend.send(frames);
    return true;
  }

  #skip(request: Request, status: TransactionStatus): boolean {
    this.#inbox.take(request);
    if (request.open) {
      this.flush();
      return this.#endIfAsked();
    }
    this.#phase = RELAYING;
    this.#finish(READY_FOR_QUERY[status]);
    return true;
  }

  #endIfAsked(): boolean {
    const type = this.#inbox.stopper;
    if (type === undefined) return false;
    this.#end(
      type === Frontend.Terminate ? null : protocolViolation(`invalid frontend message type ${type}`),
    );
    return true;
  }

  #frame(frame: Frame): void {
    const { kind } = this.#phase;
    const losing = kind === 'lost' || kind === 'unavailable';
    if (frame[0] === Backend.ReadyForQuery) {
      if (this.#placement.current) this.#placement.current.full = false;
      if (losing) this.#recover({ kind, status: decodeReadyForQuery(frame) });
      else this.#finish(frame);
      return;
    }
    this.#conversation.hold(frame);
    if (frame[0] === Backend.NoticeResponse) this.#outlet.noticeHeld();
    // The status that the error leaves is needed now, in case the replay does not match.
    else if (losing && frame[0] === Backend.ErrorResponse && this.#conversation.request?.open) {
      this.#placement.current?.send([SYNC]);
    }
  }

  #event(event: SessionEvent): void {
    const conversation = this.#conversation;
    if (event.kind !== 'lost' && event.kind !== 'unavailable') {
      conversation.holdEvent(event);
      return;
    }
    conversation.commit = null;
    if (this.#mayReplay(event.kind)) this.#phase = { kind: event.kind };
    // The client will see this error, which no replay would bring about again.
    else conversation.recording.spoil();
  }

  #mayReplay(cause: 'lost' | 'unavailable'): boolean {
    const { request, belongings, replayable } = this.#conversation;
    const { settings, mobility } = belongings.stateAtMark;
    if (!request || !replayable) return false;
    if (cause === 'lost') return settings.retry;
    const replica = this.#placement.current?.replica;
    if (!replica || mobility === 'bound' || settings.replica !== null) return false;
    this.#context.router.suspect(replica);
    return this.#context.router.anyTrusted && this.#conversation.detours++ < MAX_DETOURS;
  }

  /** While no request is being relayed, only notifications are for the client. */
  #divert(reply: Reply, phase: Phase): void {
    if (isFrame(reply) && reply[0] === Backend.NotificationResponse) this.#outlet.write([reply]);
    else if (phase.kind === 'recovering') phase.recovery.replay.take(reply);
  }

  #recover(trouble: Trouble): void {
    const recovery = new Recovery(this.#context, this.#conversation, this.#placement, this);
    this.#phase = { kind: 'recovering', recovery };
    if (this.#conversation.request && this.#conversation.canceled) recovery.cancel();
    recovery.run(trouble).catch(this.#end);
  }

  #finish(readyForQuery: Frame): void {
    this.#outlet.finish(readyForQuery);
    if (this.#conversation.status === 'I') this.#placement.setBusy(false);
  }

  #pauseSession(): void {
    // A replay's replies go nowhere, and a reset must not wait for the client.
    if (this.#phase.kind !== 'recovering') this.#placement.current?.session.setPaused(true);
  }
}
