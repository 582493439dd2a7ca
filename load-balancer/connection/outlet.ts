import type { Frame } from '../../shared/wire/frames.js';
import type { Client } from './client.js';
import type { Conversation } from './conversation.js';

/** A notice may report the progress of a long statement, so it is held no longer than this. */
const NOTICE_DELAY_MS = 200;

/** Writes a conversation's replies to its client, and knows when the client has fallen behind. */
export class Outlet {
  /** The client has not read what it was given. Its owner clears this. */
  full = false;
  readonly #client: Client;
  readonly #conversation: Conversation;
  readonly #onFull: () => void;
  readonly #onOverdue: () => void;
  #noticeTimer: NodeJS.Timeout | undefined;

  /** `onOverdue` is called when a notice has been held for long enough. */
  constructor(client: Client, conversation: Conversation, onFull: () => void, onOverdue: () => void) {
    this.#client = client;
    this.#conversation = conversation;
    this.#onFull = onFull;
    this.#onOverdue = onOverdue;
  }

  write(frames: readonly Frame[]): void {
    if (frames.length === 0 || this.#client.write(frames) || this.full) return;
    this.full = true;
    this.#onFull();
  }

  flush(): void {
    this.stopTimer();
    this.write(this.#conversation.release());
  }

  finish(readyForQuery: Frame): void {
    this.stopTimer();
    this.write(this.#conversation.finish(readyForQuery));
  }

  noticeHeld(): void {
    this.#noticeTimer ??= setTimeout(() => {
      this.#noticeTimer = undefined;
      this.#onOverdue();
    }, NOTICE_DELAY_MS);
  }

  stopTimer(): void {
    if (!this.#noticeTimer) return;
    clearTimeout(this.#noticeTimer);
    this.#noticeTimer = undefined;
  }
}
