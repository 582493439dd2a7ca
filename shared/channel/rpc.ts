import { messageOf } from '../errors.js';
import type { Channel } from './channel.js';
import { decodeError, encodeError, type WireError } from './wire-error.js';

/** What one end offers, as functions by name. */
export type Methods<Api> = { readonly [Name in keyof Api]: (...args: never[]) => unknown };

/** The channel ended before the answer came: the call may or may not have run. */
export class LinkLost extends Error {}

const NOTE = 0;
const CALL = 1;
const RESULT = 2;
const FAILURE = 3;

type Message =
  | readonly [kind: typeof NOTE, method: string, args: unknown[]]
  | readonly [kind: typeof CALL, method: string, args: unknown[], id: number]
  | readonly [kind: typeof RESULT, id: number, value: unknown]
  | readonly [kind: typeof FAILURE, id: number, error: WireError];

interface Waiting {
  resolve(value: unknown): void;
  reject(error: Error): void;
}

/** Calls and one-way notes in both directions of a channel, handled in the order sent. */
export class Rpc<Remote extends Methods<Remote>> {
  readonly #channel: Channel;
  readonly #handlers: ReadonlyMap<string, (...args: unknown[]) => unknown>;
  readonly #waiting = new Map<number, Waiting>();
  #lastId = 0;
  #lost: LinkLost | undefined;
  /** Messages that wait for the callers of earlier results to resume. */
  #held: Message[] | undefined;

  constructor(channel: Channel, handlers: object, closed: (reason: string) => void) {
    this.#channel = channel;
    this.#handlers = new Map(Object.entries(handlers));
    channel.listen({
      messages: (batch) => this.#receive(batch as Message[]),
      closed: (reason) => {
        this.#lost = new LinkLost(reason);
        closed(reason);
        for (const waiting of this.#waiting.values()) waiting.reject(this.#lost);
        this.#waiting.clear();
      },
    });
  }

  get batch(): object {
    return this.#channel.batch;
  }

  call<Name extends keyof Remote>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.#lost) throw this.#lost;
      this.#lastId += 1;
      this.#channel.send([CALL, method, args, this.#lastId]);
      this.#waiting.set(this.#lastId, { resolve, reject });
    });
  }

  note<Name extends keyof Remote>(method: Name, ...args: Parameters<Remote[Name]>): void {
    try {
      this.#channel.send([NOTE, method, args]);
    } catch (error) {
      // Nobody waits to hear that a note failed, and going on without it would leave a gap.
      this.close(messageOf(error));
    }
  }

  close(reason: string): void {
    this.#channel.close(reason);
  }

  #receive(batch: readonly Message[]): void {
    if (this.#held) {
      this.#held = this.#held.concat(batch);
      return;
    }
    try {
      let settled = false;
      for (let at = 0; at < batch.length && !this.#lost; at += 1) {
        const message = batch[at] as Message;
        const settles = message[0] >= RESULT;
        if (settled && !settles) {
          this.#hold(batch.slice(at));
          return;
        }
        settled = settles;
        this.#dispatch(message);
      }
      if (settled) this.#hold([]);
    } catch (error) {
      this.close(`a message could not be handled: ${messageOf(error)}`);
    }
  }

  /** A caller resumes later than its promise settles, and a note sent after the result must not overtake it. */
  #hold(messages: Message[]): void {
    this.#held = messages;
    // A tick queued from a microtask runs once all microtasks have.
    queueMicrotask(this.#releaseSoon);
  }

  readonly #releaseSoon = (): void => process.nextTick(this.#release);

  readonly #release = (): void => {
    const held = this.#held ?? [];
    this.#held = undefined;
    this.#receive(held);
  };

  #dispatch(message: Message): void {
    switch (message[0]) {
      case NOTE:
        this.#handler(message[1])(...message[2]);
        return;
      case CALL:
        void this.#answer(message[1], message[2], message[3]);
        return;
      case RESULT:
        this.#take(message[1])?.resolve(message[2]);
        return;
      case FAILURE: {
        const error = decodeError(message[2]);
        this.#take(message[1])?.reject(error);
        return;
      }
      default:
        throw new Error('it is of no known kind');
    }
  }

  async #answer(method: string, args: unknown[], id: number): Promise<void> {
    try {
      this.#channel.send([RESULT, id, await this.#handler(method)(...args)]);
    } catch (error) {
      this.#channel.send([FAILURE, id, encodeError(error)]);
    }
  }

  #handler(method: string): (...args: unknown[]) => unknown {
    const handler = this.#handlers.get(method);
    if (!handler) throw new Error(`there is no method "${method}"`);
    return handler;
  }

  #take(id: number): Waiting | undefined {
    const waiting = this.#waiting.get(id);
    this.#waiting.delete(id);
    return waiting;
  }
}
