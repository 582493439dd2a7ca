import type { Conversation } from '../connection/conversation.js';
import type { Search } from '../routing/search.js';
import type { Reply } from '../sessions/backend.js';
import type { Placement } from '../sessions/placement.js';
import { Comparison, type Finding } from './comparison.js';
import type { Exchange } from './recording.js';

/** Runs a recorded transaction again, up to the last reply that the client has had. */
export class Replay {
  readonly #conversation: Conversation;
  readonly #placement: Placement;
  readonly #search: Search;
  #pending: { readonly comparison: Comparison; settle(finding: Finding): void } | null = null;

  constructor(conversation: Conversation, placement: Placement, search: Search) {
    this.#conversation = conversation;
    this.#placement = placement;
    this.#search = search;
  }

  /**
   * Tells whether the replies matched. If so it has called `caughtUp`, and has done that before the
   * session's next reply, which is for the client. `resend` says that the present request is yet to be sent.
   * A `move` counts as no replay, since nothing was lost.
   */
  async run(caughtUp: (resend: boolean) => void, move = false): Promise<boolean> {
    const { earlier, current } = this.#conversation.recording;
    for (
      let counts = !move;
      earlier && this.#conversation.replayable && !this.#search.canceled;
      counts = true
    ) {
      if (counts) this.#conversation.countReplay();
      await this.#placement.find(this.#search, this.#conversation.start());
      const finding = await this.#attempt(earlier, current, caughtUp);
      if (finding === 'same' || finding === 'different') return finding === 'same';
      const replica = this.#placement.current?.replica;
      if (finding === 'unavailable' && !(replica && this.#search.avoid(replica))) return false;
    }
    return false;
  }

  take(reply: Reply): void {
    const finding = this.#pending?.comparison.take(reply);
    if (finding) this.interrupt(finding);
  }

  /** Ends the comparison that is under way, and tells whether one was. */
  interrupt(finding: Finding): boolean {
    const pending = this.#pending;
    this.#pending = null;
    pending?.settle(finding);
    return pending !== null;
  }

  async #attempt(
    earlier: readonly Exchange[],
    current: Exchange,
    caughtUp: (resend: boolean) => void,
  ): Promise<Finding> {
    for (const exchange of earlier) {
      const finding = await this.#compare(exchange);
      if (finding !== 'same') return finding;
    }
    if (current.answered) return this.#compare(current, () => caughtUp(false));
    if (this.#search.canceled) return 'different';
    if (!this.#placement.current) return 'died';
    caughtUp(true);
    return 'same';
  }

  async #compare({ frames, given }: Exchange, onSame?: () => void): Promise<Finding> {
    const backend = this.#placement.current;
    if (!frames || this.#search.canceled) return 'different';
    if (!backend) return 'died';
    return new Promise((resolve) => {
      const settle = (finding: Finding) => {
        if (finding === 'same') onSame?.();
        resolve(finding);
      };
      this.#pending = { comparison: new Comparison(given), settle };
      backend.send([...frames]);
    });
  }
}
