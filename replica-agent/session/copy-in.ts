import { type Frame, protocolViolation } from '../../shared/wire/frames.js';
import { encodeCopyFail, FLUSH, Frontend } from '../../shared/wire/frontend.js';
import { writesetTooLarge } from '../transaction/footprint.js';
import type { SessionParts } from './parts.js';

/** Text can be longer than the image of its row, as when it is padded. Past this it is surely too long. */
const LONGEST_TEXT_PER_IMAGE = 2;

/** Feeds a client's COPY data to its backend, at the pace of the slower of the two. */
export class CopyIn {
  /** Why we broke the copy off, if we did. */
  failure: Error | null = null;
  readonly #parts: SessionParts;
  #bytesLeft: number;
  #flowing = false;
  #blocked = false;

  constructor(parts: SessionParts, budgetBytes: number) {
    this.#parts = parts;
    this.#bytesLeft = budgetBytes * LONGEST_TEXT_PER_IMAGE;
  }

  /** The backend has asked for data. */
  start(): void {
    const { inbox, outbox } = this.#parts;
    this.#flowing = true;
    inbox.onPush = () => this.#feed();
    outbox.flush();
    this.#feed();
  }

  /** The backend has answered. Whatever data still comes is ignored, as PostgreSQL would ignore it. */
  stop(): void {
    this.#flowing = false;
    this.#parts.inbox.onPush = null;
  }

  /** A backend that waits for data takes no notice of a cancel. */
  fail(cause: Error): void {
    if (!this.#flowing) return;
    this.failure = cause;
    this.#finish([encodeCopyFail('the agent ended the copy')]);
  }

  #feed(): void {
    const { inbox, backend, replica } = this.#parts;
    const frames: Frame[] = [];
    for (let frame = inbox.peek(); frame && this.#flowing && !this.#blocked; frame = inbox.peek()) {
      inbox.take();
      if (frame[0] === Frontend.CopyData) {
        frames.push(frame);
        this.#bytesLeft -= frame.length;
        if (this.#bytesLeft < 0) this.fail(writesetTooLarge(replica.maxWritesetBytes));
      } else if (frame[0] === Frontend.CopyDone || frame[0] === Frontend.CopyFail) {
        this.#finish([...frames, frame]);
      } else if (frame[0] !== Frontend.Sync && frame[0] !== Frontend.Flush) {
        this.fail(protocolViolation('unexpected message type during COPY from stdin'));
      }
    }
    if (!this.#flowing || this.#blocked) return;
    this.#blocked = frames.length > 0 && !backend.connection.copy(frames, this.#unblock);
    if (!this.#blocked) queueMicrotask(() => inbox.starved());
  }

  readonly #unblock = (): void => {
    this.#blocked = false;
    this.#feed();
  };

  #finish(frames: readonly Frame[]): void {
    this.stop();
    this.#parts.backend.connection.copy([...frames, FLUSH], () => {});
  }
}
