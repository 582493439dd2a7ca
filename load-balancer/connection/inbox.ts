import type { Frame } from '../../shared/wire/frames.js';
import { Frontend } from '../../shared/wire/frontend.js';
import type { Request } from './request.js';

/** Past this much input that waits for its turn, the client is no longer read. */
const MAX_QUEUED_BYTES = 256 * 1024;

const MIN_PASSED = 64;
/** Between requests a server has nothing to flush, and ignores what is left of a failed COPY. */
const IGNORED_WHEN_IDLE = new Set<number | undefined>([
  Frontend.Flush,
  Frontend.CopyData,
  Frontend.CopyDone,
  Frontend.CopyFail,
]);

const FORWARDED = new Uint8Array(256);
for (const type of Object.values(Frontend)) FORWARDED[type] = 1;
FORWARDED[Frontend.Password] = 0;
FORWARDED[Frontend.Terminate] = 0;

/** A client's messages that have not gone to a session yet. */
export class Inbox {
  #frames: Frame[] = [];
  #head = 0;
  #bytes = 0;

  get full(): boolean {
    return this.#bytes > MAX_QUEUED_BYTES;
  }

  /** The type of the next message, if that is a Terminate or one that no client may send. */
  get stopper(): number | undefined {
    const type = this.#frames[this.#head]?.[0];
    return type === undefined || FORWARDED[type] ? undefined : type;
  }

  push(frames: readonly Frame[]): void {
    for (const frame of frames) {
      this.#frames.push(frame);
      this.#bytes += frame.length;
    }
  }

  /** Between requests: drops what means nothing there, and tells whether a request is next. */
  hasRequest(): boolean {
    for (let frame = this.#frames[this.#head]; frame; frame = this.#frames[this.#head]) {
      if (!IGNORED_WHEN_IDLE.has(frame[0])) return this.stopper === undefined;
      this.#pass(frame);
    }
    return false;
  }

  /** The messages at hand that belong to the request, which is told of each. */
  take(request: Request): Frame[] {
    const taken: Frame[] = [];
    while (request.open && this.stopper === undefined) {
      const frame = this.#frames[this.#head];
      if (!frame) break;
      request.sent(frame);
      taken.push(frame);
      this.#pass(frame);
    }
    return taken;
  }

  #pass(frame: Frame): void {
    this.#bytes -= frame.length;
    this.#head += 1;
    // Copying only once half has been passed keeps the cost for each message constant.
    if (this.#head < this.#frames.length && (this.#head < MIN_PASSED || this.#head * 2 < this.#frames.length))
      return;
    this.#frames = this.#frames.slice(this.#head);
    this.#head = 0;
  }
}
