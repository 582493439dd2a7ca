import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { setImmediate as nextTurn } from 'node:timers/promises';

/** Proxies drop a connection that is silent for half a minute or more. */
const HEARTBEAT_MS = 15_000;
/** A reader that takes nothing for this long gives up its place. It can resume where it was. */
const STALL_TIMEOUT_MS = 60_000;

export interface StreamFormat {
  readonly mediaType: string;
  /** What a reader passes over. */
  readonly beat: string | Uint8Array;
}

/** Writes events no faster than they are read. */
export class StreamSender {
  readonly #format: StreamFormat;
  readonly #response: ServerResponse;
  readonly #closed = new AbortController();
  readonly #heartbeat: NodeJS.Timeout;
  #insideEvent = false;

  constructor(response: ServerResponse, format: StreamFormat) {
    this.#format = format;
    this.#response = response;
    this.#heartbeat = setInterval(() => this.#beat(), HEARTBEAT_MS);
    response.once('close', () => this.end());
    response.writeHead(200, { 'content-type': format.mediaType, 'x-accel-buffering': 'no' });
    this.#beat();
  }

  /** Aborts when the stream has ended, from either side. */
  get signal(): AbortSignal {
    return this.#closed.signal;
  }

  /** Rejects once the stream has ended. */
  async send(pieces: Iterable<string | Uint8Array> | AsyncIterable<string>): Promise<void> {
    this.#insideEvent = true;
    for await (const piece of pieces) {
      this.signal.throwIfAborted();
      if (!this.#response.write(piece)) await this.#drained();
    }
    this.#insideEvent = false;
  }

  end(): void {
    clearInterval(this.#heartbeat);
    this.#closed.abort();
    // Half of an event must not look like a stream that ended well.
    if (this.#insideEvent) this.#response.destroy();
    else this.#response.end();
  }

  #beat(): void {
    if (!this.#insideEvent) this.#response.write(this.#format.beat);
  }

  async #drained(): Promise<void> {
    const stalled = setTimeout(() => this.end(), STALL_TIMEOUT_MS);
    await once(this.#response, 'drain', { signal: this.signal }).finally(() => clearTimeout(stalled));
    // A fast local reader drains at once, and would otherwise keep commits from their turn.
    await nextTurn();
  }
}
