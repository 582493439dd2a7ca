import type { Socket } from 'node:net';
import { Packr } from 'msgpackr';
import type { WebSocket } from 'ws';
import { messageOf, SqlError } from '../errors.js';
import { sizeText } from '../size.js';
import { LARGE_MESSAGE_BYTES, Liveness, TICK_MS } from './liveness.js';
import { BATCH_BYTES, MAX_MESSAGE_BYTES } from './protocol.js';

/** Windows keep a reading peer far below this. Past it the link is dropped, and starts afresh. */
const MAX_UNSENT_BYTES = 2 ** 31;
const FRESH_BUFFER_BYTES = 8192;

const packr = new Packr({ useRecords: false });

export interface ChannelListener {
  messages(batch: readonly unknown[]): void;
  /** Called once. Whatever was unsent or unread is lost. */
  closed(reason: string): void;
}

export interface Channel {
  /** The same object for as long as messages join a batch that has not left. */
  readonly batch: object;
  /** The side that accepted a channel says nothing until it is asked, so no message comes before this. */
  listen(listener: ChannelListener): void;
  send(message: readonly unknown[]): void;
  close(reason: string): void;
}

/**
 * Carries arrays over a WebSocket, one write per turn of the event loop, and ends when the peer is
 * silent. A frame that holds a bare number is a heartbeat: the size of what its sender is busy with.
 */
export class SocketChannel implements Channel {
  /** They share one event loop, so a large message on one keeps all of them quiet. */
  static readonly #open = new Set<SocketChannel>();

  readonly #webSocket: WebSocket;
  readonly #liveness = new Liveness();
  readonly #ticker: NodeJS.Timeout;
  #listener: ChannelListener | undefined;
  #batch: Buffer[] = [];
  #batchBytes = 0;
  #spoke = false;
  #closedBecause: string | undefined;

  constructor(webSocket: WebSocket, socket: Socket) {
    this.#webSocket = webSocket;
    this.#ticker = setInterval(() => this.#tick(socket.bytesRead), TICK_MS);
    SocketChannel.#open.add(this);
    webSocket.on('message', (frame) => this.#receive(frame as Buffer));
    webSocket.on('error', (error) => this.close(error.message));
    webSocket.on('close', () => this.close('the connection closed'));
  }

  get batch(): object {
    return this.#batch;
  }

  listen(listener: ChannelListener): void {
    this.#listener = listener;
    const reason = this.#closedBecause;
    if (reason !== undefined) queueMicrotask(() => listener.closed(reason));
  }

  send(message: readonly unknown[]): void {
    if (this.#closedBecause !== undefined) return;
    const encoded = packr.pack(message);
    if (encoded.length >= LARGE_MESSAGE_BYTES) this.#sendingLarge(encoded.length);
    if (this.#batch.push(encoded) === 1) setImmediate(this.#flush);
    this.#batchBytes += encoded.length;
    if (this.#batchBytes >= BATCH_BYTES) this.#flush();
  }

  close(reason: string): void {
    if (this.#closedBecause !== undefined) return;
    this.#closedBecause = reason;
    clearInterval(this.#ticker);
    SocketChannel.#open.delete(this);
    this.#batch = [];
    this.#webSocket.terminate();
    this.#listener?.closed(reason);
  }

  readonly #flush = (): void => {
    const [first, second] = this.#batch;
    if (!first) return;
    this.#webSocket.send(second ? Buffer.concat(this.#batch, this.#batchBytes) : first);
    this.#batch = [];
    this.#batchBytes = 0;
    this.#spoke = true;
  };

  #sendingLarge(bytes: number): void {
    // The encoder would keep the buffer that it grew for ever.
    packr.useBuffer(Buffer.allocUnsafeSlow(FRESH_BUFFER_BYTES));
    if (bytes > MAX_MESSAGE_BYTES) {
      const detail = `It has ${bytes} bytes, and the limit is ${sizeText(MAX_MESSAGE_BYTES)}.`;
      throw new SqlError('54000', 'message is too large to send between components', { detail });
    }
    this.#flush();
    this.#busyWith(bytes);
  }

  #busyWith(bytes: number): void {
    this.#liveness.excuse(bytes);
    for (const channel of SocketChannel.#open) channel.#heartbeat(bytes);
  }

  #heartbeat(busyBytes: number): void {
    this.#webSocket.send(packr.pack(busyBytes));
  }

  #receive(frame: Buffer): void {
    if (this.#closedBecause !== undefined) return;
    if (frame.length >= LARGE_MESSAGE_BYTES) this.#busyWith(frame.length);
    let batch: unknown[];
    try {
      batch = packr.unpackMultiple(frame);
    } catch (error) {
      this.close(`the peer sent a malformed frame: ${messageOf(error)}`);
      return;
    }
    if (typeof batch[0] === 'number') this.#liveness.excuse(Math.min(batch[0], MAX_MESSAGE_BYTES));
    else this.#listener?.messages(batch);
  }

  #tick(bytesRead: number): void {
    if (!this.#liveness.tick(bytesRead)) this.close('the peer is silent');
    else if (this.#webSocket.bufferedAmount > MAX_UNSENT_BYTES) this.close('the peer is not reading');
    else if (!this.#spoke) this.#heartbeat(0);
    this.#spoke = false;
  }
}
