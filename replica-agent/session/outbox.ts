import type { PendingCommit, SessionEvent, SessionPeer } from '../../shared/links/agent-link.js';
import { Backend } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Version } from '../../shared/writeset.js';

/** Replies go out in mid-request once there is this much, so that a large result streams. */
const FLUSH_BYTES = 32 * 1024;

/** Replies and events on their way to the balancer, gathered so that most requests make one call. */
export class Outbox {
  /** The newest version that the connection has seen. */
  seen: Version = 0;
  /** While a reset is pending, all that the session says belongs to the past. */
  muted = false;
  /** Asked before replies go out in mid-statement. Whoever says yes must flush them later. */
  holdsBack: (() => boolean) | null = null;
  /** Says of each reply whether it has taken it out of the stream. */
  intercept: ((frame: Frame) => boolean) | null = null;
  readonly #peer: SessionPeer;
  #items: (Frame | SessionEvent)[] = [];
  #bytes = 0;

  constructor(peer: SessionPeer) {
    this.#peer = peer;
  }

  readonly push = (frame: Frame): void => {
    if (this.intercept?.(frame)) return;
    this.#items.push(frame);
    this.#bytes += frame.length;
  };

  event(event: SessionEvent): void {
    this.#items.push(event);
  }

  /** Something has taken effect that must not run twice. */
  readonly barrier = (): void => this.event({ kind: 'barrier' });

  saw(version: Version): void {
    if (version <= this.seen) return;
    this.seen = version;
    this.event({ kind: 'seen', version });
  }

  flush(): void {
    if (this.#items.length === 0) return;
    const items = this.#items;
    this.#items = [];
    this.#bytes = 0;
    if (!this.muted) this.#peer.replies(items);
  }

  flushIfFull(): void {
    if (this.#bytes >= FLUSH_BYTES && !this.holdsBack?.()) this.flush();
  }

  /** Drops the rows of the last statement that have not gone out. */
  retractRows(): void {
    const isType = (item: Frame | SessionEvent, ...types: number[]) =>
      Buffer.isBuffer(item) && types.includes(item[0] ?? 0);
    const last = this.#items.findLastIndex((item) =>
      isType(item, Backend.CommandComplete, Backend.PortalSuspended),
    );
    this.#items = this.#items.filter(
      (item, at) => at <= last || !isType(item, Backend.DataRow, Backend.CopyData),
    );
  }

  /** Asks the balancer to run the request on the home. If it will, it has given this session up. */
  leaving(): boolean | Promise<boolean> {
    this.flush();
    return !this.muted && this.#peer.leaving();
  }

  committing(commit: PendingCommit): boolean | Promise<boolean> {
    this.flush();
    return !this.muted && this.#peer.committing(commit);
  }
}
