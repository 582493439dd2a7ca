import { type Frame, protocolViolation } from '../../shared/wire/frames.js';
import { encodeCopyFail, FLUSH, Frontend } from '../../shared/wire/frontend.js';
import { writesetTooLarge } from '../transaction/footprint.js';
import type { SessionParts } from './parts.js';
import type { Relay } from './relay.js';

/** Text can be longer than the image of its row, as when it is padded. Past this it is surely too long. */
const LONGEST_TEXT_PER_IMAGE = 2;

/** Feeds a client's COPY data to its backend, at the pace of the slower of the two. */
export class CopyIn {
  readonly #parts: SessionParts;
  /** Why we broke the copy off, if we did. */
  #failure: Error | null = null;
  #bytesLeft = 0;
  #flowing = false;
  #blocked = false;

  constructor(parts: SessionParts) {
    this.#parts = parts;
  }

  /** Sends what is queued, which ends in a COPY FROM STDIN, and sees that through. */
  async run(relay: Relay, budgetBytes: number): Promise<void> {
    const { backend } = this.#parts;
    this.#failure = null;
    this.#blocked = false;
    this.#bytesLeft = budgetBytes * LONGEST_TEXT_PER_IMAGE;
    relay.onCopyIn = () => this.#start();
    try {
      await backend.relay(() => backend.connection.flush()).finally(() => this.#stop());
    } catch (error) {
      await backend.sync();
      throw this.#failure ?? error;
    }
  }

  #start(): void {
    const { inbox, outbox } = this.#parts;
    this.#flowing = true;
    inbox.onPush = () => this.#feed();
    outbox.flush();
    this.#feed();
  }

  /** Whatever data still comes is ignored, as PostgreSQL would ignore it. */
  #stop(): void {
    this.#flowing = false;
    this.#parts.inbox.onPush = null;
  }

  /** A backend that waits for data takes no notice of a cancel. */
  fail(cause: Error): void {
    if (!this.#flowing) return;
    this.#failure = cause;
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
    this.#stop();
    this.#parts.backend.connection.copy([...frames, FLUSH], () => {});
  }
}
