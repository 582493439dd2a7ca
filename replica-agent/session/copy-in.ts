import type { Size } from '../../shared/size.js';
import { type Frame, protocolViolation } from '../../shared/wire/frames.js';
import { encodeCopyFail, FLUSH, Frontend } from '../../shared/wire/frontend.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { writesetTooLarge } from '../writeset/changes.js';
import type { Inbox } from './inbox.js';
import type { Outbox } from './outbox.js';
import type { Relay } from './relay.js';

/** Text can be longer than the image of its row, as when it is padded. Past this it is surely too long. */
const LONGEST_TEXT_PER_IMAGE = 2;

export interface CopyInOptions {
  readonly inbox: Inbox;
  readonly outbox: Pick<Outbox, 'flush'>;
  readonly backend: ClientBackend;
  readonly maxWriteset: Size;
}

/** Feeds a client's COPY data to its backend, at the pace of the slower of the two. */
export class CopyIn {
  readonly #options: CopyInOptions;
  /** Why we broke the copy off, if we did. */
  #failure: Error | null = null;
  #bytesLeft = 0;
  #flowing = false;
  #blocked = false;

  constructor(options: CopyInOptions) {
    this.#options = options;
  }

  /** Sends what is queued, which ends in a COPY FROM STDIN, and sees that through. */
  async run(relay: Relay, budgetBytes: number): Promise<void> {
    const { backend } = this.#options;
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
    const { inbox, outbox } = this.#options;
    this.#flowing = true;
    inbox.onPush = () => this.#feed();
    outbox.flush();
    this.#feed();
  }

  /** Whatever data still comes is ignored, as PostgreSQL would ignore it. */
  #stop(): void {
    this.#flowing = false;
    this.#options.inbox.onPush = null;
  }

  /** A backend that waits for data takes no notice of a cancel. */
  fail(cause: Error): void {
    if (!this.#flowing) return;
    this.#failure = cause;
    this.#finish([encodeCopyFail('the agent ended the copy')]);
  }

  #feed(): void {
    const { inbox, backend, maxWriteset } = this.#options;
    const frames: Frame[] = [];
    for (let frame = inbox.peek(); frame && this.#flowing && !this.#blocked; frame = inbox.peek()) {
      inbox.take();
      if (frame[0] === Frontend.CopyData) {
        frames.push(frame);
        this.#bytesLeft -= frame.length;
        if (this.#bytesLeft < 0) this.fail(writesetTooLarge(maxWriteset));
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
    this.#options.backend.connection.copy([...frames, FLUSH], () => {});
  }
}
