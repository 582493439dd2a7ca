import { SqlError } from '../../shared/errors.js';
import type { Login, PendingCommit, SessionPeer } from '../../shared/links/agent-link.js';
import { DEFAULT_SETTINGS } from '../../shared/settings.js';
import { encodeError } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Version } from '../../shared/writeset.js';
import type { Context } from '../context.js';
import { asFatal, internalFault, outcomeUnknown, shuttingDown } from '../errors.js';
import { Search } from '../routing/search.js';
import type { Reply } from '../sessions/backend.js';
import { Belongings } from '../sessions/belongings.js';
import { Placement } from '../sessions/placement.js';
import type { Client } from './client.js';
import { Conversation } from './conversation.js';
import { Relay } from './relay.js';

/** What an HTTP request asks of its connection beyond what a login can say. */
export interface Errand {
  /** For routing only: the agent has them from the login. */
  readonly lanes?: readonly string[];
  /** It is likely to be sent to the home, so a login elsewhere would be wasted. */
  readonly homeward?: boolean;
  readonly idempotencyKey?: string;
}

export interface Greeting {
  readonly parameters: readonly Frame[];
}

/** One logged-in client, from its first session to its end. A fault in here ends only this connection. */
export class Connection implements SessionPeer {
  /** Resolves when the connection has ended. */
  readonly ended: Promise<void>;
  readonly #context: Context;
  readonly #client: Client;
  readonly #placement: Placement;
  readonly #firstSearch: Search;
  #conversation: Conversation | undefined;
  #relay: Relay | undefined;
  #resolveEnded: (() => void) | undefined;

  constructor(context: Context, login: Login, client: Client) {
    this.#context = context;
    this.#client = client;
    this.#placement = new Placement(context, login, this);
    this.#firstSearch = new Search(context);
    this.ended = new Promise((resolve) => {
      this.#resolveEnded = resolve;
    });
  }

  get seen(): Version {
    return this.#conversation?.belongings.seen ?? 0;
  }

  /** The id under which the present or last request asked to commit, unless that attempt lost. */
  get commitId(): string | null {
    return this.#conversation?.commit?.id ?? null;
  }

  /** Finds the first session. On failure the client has had the error, and the result is null. */
  async open({ lanes, homeward, idempotencyKey }: Errand = {}): Promise<Greeting | null> {
    try {
      const placement = this.#placement;
      const { router } = this.#context;
      const place = homeward && router.followsHomes ? 'home' : 'any';
      const home = () => router.homeFor({ place, settings: DEFAULT_SETTINGS }, placement.database);
      const first = await placement.logIn(this.#firstSearch, { home });
      const { state, greeting } = first.session;
      const settings = lanes ? { ...state.settings, lanes } : state.settings;
      const belongings = new Belongings({ ...state, settings }, greeting);
      if (place === 'home') belongings.goHome();
      const conversation = new Conversation(belongings, this.#context.tally, idempotencyKey);
      // Before the greeting, so that the client is told the process id of its real backend.
      if (idempotencyKey || (settings.replica ?? first.replica.name) !== first.replica.name) {
        await placement.find(this.#firstSearch, conversation.present({ kind: 'none' }));
      }
      if (!this.#resolveEnded) return null;
      const { session } = placement.current ?? first;
      belongings.arrive(session.greeting);
      this.#conversation = conversation;
      this.#relay = new Relay(this.#context, this.#client, conversation, placement, (cause) =>
        this.end(cause),
      );
      return { parameters: belongings.parameters };
    } catch (error) {
      this.end(error);
      return null;
    }
  }

  /** Only once `open` has succeeded. */
  receive(frames: readonly Frame[]): void {
    try {
      this.#relay?.receive(frames);
    } catch (error) {
      this.end(error);
    }
  }

  clientDrained(): void {
    this.#guarded((relay) => relay.clientDrained());
  }

  cancel(): void {
    this.#guarded((relay) => relay.cancel());
  }

  /** Ends the connection once it is between transactions. */
  stop(): void {
    if (this.#relay) this.#guarded((relay) => relay.stop());
    else this.end(shuttingDown());
  }

  /** Ends the connection now. The client is told of any `cause` but null. */
  end(cause: unknown): void {
    const resolveEnded = this.#resolveEnded;
    if (!resolveEnded) return;
    this.#resolveEnded = undefined;
    this.#firstSearch.cancel();
    this.#relay?.halt();
    this.#placement.close();
    if (cause !== null) this.#client.write([encodeError(asFatal(this.#lastWord(cause)))]);
    this.#client.end();
    resolveEnded();
  }

  replies(replies: readonly Reply[]): void {
    try {
      this.#relay?.replies(replies);
    } catch (error) {
      this.end(error);
    }
  }

  committing(commit: PendingCommit): boolean {
    return this.#relay?.committing(commit) ?? false;
  }

  leaving(): boolean {
    return this.#relay?.leaving() ?? false;
  }

  drained(): void {
    this.#guarded((relay) => relay.pump());
  }

  closed(fatal: SqlError | null): void {
    this.#placement.drop();
    if (fatal) this.end(fatal);
    else this.#guarded((relay) => relay.sessionDied());
  }

  #guarded(action: (relay: Relay) => void): void {
    try {
      if (this.#relay) action(this.#relay);
    } catch (error) {
      this.end(error);
    }
  }

  #lastWord(cause: unknown): SqlError {
    if (!(cause instanceof SqlError)) this.#context.logger.error({ err: cause }, 'a connection failed');
    // Any other error would let the client believe that its transaction was rolled back.
    const commit = this.#conversation?.request ? this.#conversation.commit : null;
    if (commit) return outcomeUnknown(commit.id);
    return cause instanceof SqlError ? cause : internalFault();
  }
}
