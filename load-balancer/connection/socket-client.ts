import type { Socket } from 'node:net';
import { type Frame, FrameReader } from '../../shared/wire/frames.js';
import { TERMINATE } from '../../shared/wire/frontend.js';
import type { Client } from './client.js';
import type { Connection } from './connection.js';

/** A client that does not read its last messages cannot keep its socket. */
const LINGER_MS = 2000;

export function hangUp(socket: Socket): void {
  if (socket.destroyed) return;
  // Closing with input unread would send a reset, which can overtake the last error.
  socket.removeAllListeners('data').resume().end();
  const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
  socket.once('close', () => clearTimeout(timer));
}

/** A client at the other end of a socket. */
export class SocketClient implements Client {
  readonly remote: Client['remote'];
  readonly #socket: Socket;
  #paused = false;

  constructor(socket: Socket) {
    // As PostgreSQL shows it: without a zone, and IPv4 as such on a socket that takes both kinds.
    const address = socket.remoteAddress?.replace(/^::ffff:(?=.*\.)|%.*$/g, '') ?? null;
    this.remote = { address, port: socket.remotePort ?? null };
    this.#socket = socket;
  }

  /** Starts to hand the client's messages to the connection. */
  feed(connection: Connection, maxMessageBytes: number): void {
    const socket = this.#socket;
    const reader = new FrameReader(maxMessageBytes);
    socket.on('data', (chunk: Buffer) => {
      try {
        connection.receive(reader.push(chunk));
      } catch (error) {
        connection.end(error);
      }
    });
    socket.on('drain', () => connection.clientDrained());
    // As PostgreSQL does, run what a client sent before it closed its end.
    if (socket.readableEnded) connection.receive([TERMINATE]);
    else socket.once('end', () => connection.receive([TERMINATE]));
    socket.resume();
  }

  write(frames: readonly Frame[]): boolean {
    if (!this.#socket.writable) return true;
    return this.#socket.write((frames.length === 1 && frames[0]) || Buffer.concat(frames));
  }

  setPaused(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (paused) this.#socket.pause();
    else this.#socket.resume();
  }

  end(): void {
    hangUp(this.#socket);
  }
}
