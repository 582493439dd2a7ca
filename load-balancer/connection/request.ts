import { Backend } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import { Frontend } from '../../shared/wire/frontend.js';

/**
 * Follows one request through the protocol, by message types alone, to know where it ends and when
 * the client is waiting for replies. Each Parse, Bind, Describe, Execute and Close has exactly one
 * closing reply, so counting them tells which message an error belongs to.
 */
export class Request {
  /** Messages of the extended protocol, and how many of them came before the last Flush. */
  #asked = 0;
  #flushed = 0;
  /** It has a Query or a FunctionCall. */
  #simple = false;
  /** It has a Sync that the server will answer. One that is read during a COPY is ignored. */
  #synced = false;
  #copiesEnded = 0;
  #copiesBegun = 0;
  #answered = 0;
  #failed = false;
  /** The two above, as of the last reply that went to the client. */
  #answeredAtRelease = 0;
  #failedAtRelease = false;

  get failed(): boolean {
    return this.#failed;
  }

  /** Whether the client's next message still belongs to this request. */
  get open(): boolean {
    if (this.#copying) return true;
    // After an error in the extended protocol the server skips all up to a Sync, even a Query.
    const skipping = this.#failed && this.#answered < this.#asked;
    return !this.#synced && (skipping || !this.#simple);
  }

  /** Whether the client may be waiting for what has been answered, and will send no more until it has it. */
  get awaited(): boolean {
    if (this.#failed) return this.open;
    return this.#copying || this.#answeredAtRelease < this.#flushed;
  }

  get #copying(): boolean {
    return this.#copiesBegun > this.#copiesEnded && !this.#failed;
  }

  sent(frame: Frame): void {
    switch (frame[0]) {
      case Frontend.CopyData:
        return;
      case Frontend.Flush:
        this.#flushed = this.#asked;
        return;
      case Frontend.Sync:
        this.#synced = !this.#copying;
        return;
      case Frontend.CopyDone:
      case Frontend.CopyFail:
        // Ahead of its prompt it can only follow an Execute. Any other is stray, and the server ignores it.
        if (this.#copying || this.#answered < this.#asked) this.#copiesEnded += 1;
        return;
    }
    // Any other message makes a COPY fail, and is used up by that.
    if (this.#copying) this.#copiesEnded += 1;
    else if (frame[0] === Frontend.Query || frame[0] === Frontend.FunctionCall) this.#simple = true;
    else this.#asked += 1;
  }

  received(frame: Frame): void {
    switch (frame[0]) {
      case Backend.ParseComplete:
      case Backend.BindComplete:
      case Backend.CloseComplete:
      case Backend.RowDescription:
      case Backend.NoData:
      case Backend.CommandComplete:
      case Backend.EmptyQueryResponse:
      case Backend.PortalSuspended:
        if (this.#answered < this.#asked) this.#answered += 1;
        return;
      case Backend.CopyInResponse:
        this.#copiesBegun += 1;
        if (this.#copying) this.#synced = false;
        return;
      case Backend.ErrorResponse:
        this.#failed = true;
    }
  }

  released(): void {
    this.#answeredAtRelease = this.#answered;
    this.#failedAtRelease = this.#failed;
  }

  /** Forgets the replies that the client has not had. */
  rewind(): void {
    this.#answered = this.#answeredAtRelease;
    this.#failed = this.#failedAtRelease;
  }
}
