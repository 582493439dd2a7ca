import type { Channel, ChannelListener } from './channel.js';

/** One end of a channel inside a process. Messages arrive in a later turn, as over a socket, but are not copied. */
export class MemoryChannel implements Channel {
  #peer: MemoryChannel = this;
  #listener: ChannelListener | undefined;
  #batch: unknown[] = [];
  #closedBecause: string | undefined;

  static pair(): readonly [MemoryChannel, MemoryChannel] {
    const [one, other] = [new MemoryChannel(), new MemoryChannel()];
    one.#peer = other;
    other.#peer = one;
    return [one, other];
  }

  get batch(): object {
    return this.#batch;
  }

  get closed(): boolean {
    return this.#closedBecause !== undefined;
  }

  listen(listener: ChannelListener): void {
    this.#listener = listener;
    const reason = this.#closedBecause;
    if (reason !== undefined) queueMicrotask(() => listener.closed(reason));
  }

  send(message: readonly unknown[]): void {
    if (!this.closed && this.#batch.push(message) === 1) setImmediate(this.#flush);
  }

  close(reason: string): void {
    if (this.closed) return;
    this.#closedBecause = reason;
    setImmediate(() => this.#peer.close(reason));
    this.#listener?.closed(reason);
  }

  readonly #flush = (): void => {
    const batch = this.#batch;
    this.#batch = [];
    if (!this.closed && !this.#peer.closed) this.#peer.#listener?.messages(batch);
  };
}
