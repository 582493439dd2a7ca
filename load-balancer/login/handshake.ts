import type { Socket } from 'node:net';
import { type SecureContext, TLSSocket } from 'node:tls';
import { type Frame, HEADER_BYTES, protocolViolation } from '../../shared/wire/frames.js';
import { Frontend } from '../../shared/wire/frontend.js';

/** PostgreSQL's limit on a startup packet, which is ample for a SCRAM message too. */
const MAX_PACKET_BYTES = 10_000;
const LENGTH_BYTES = 4;
export const ALPN_PROTOCOL = 'postgresql';

/** The peer has hung up, so there is nobody to tell. */
export class PeerGone extends Error {}

/** A socket until its client has logged in. It reads only what it is asked for, and leaves the rest unread. */
export class Handshake {
  #socket: Socket;
  #wake: (() => void) | undefined;
  readonly #onChange = () => this.#wake?.();

  constructor(socket: Socket) {
    this.#socket = socket;
    this.#listen();
  }

  get socket(): Socket {
    return this.#socket;
  }

  get tls(): TLSSocket | undefined {
    return this.#socket instanceof TLSSocket ? this.#socket : undefined;
  }

  get hasUnread(): boolean {
    return this.#socket.readableLength > 0;
  }

  async peek(): Promise<number> {
    const first = await this.#read(1);
    this.#socket.unshift(first);
    return first.readUInt8();
  }

  /** The body of a packet that has a length but no type. */
  async readPacket(): Promise<Buffer> {
    const length = (await this.#read(LENGTH_BYTES)).readInt32BE();
    // A driver that is closed while it connects may say goodbye before it has said hello.
    if (length === Frontend.Terminate << 24) throw new PeerGone();
    if (length < 2 * LENGTH_BYTES || length > MAX_PACKET_BYTES) {
      throw protocolViolation('invalid length of startup packet');
    }
    return this.#read(length - LENGTH_BYTES);
  }

  async readFrame(): Promise<Frame> {
    const header = await this.#read(HEADER_BYTES);
    if (header[0] === Frontend.Terminate) throw new PeerGone();
    const length = header.readInt32BE(1);
    if (length < LENGTH_BYTES || length > MAX_PACKET_BYTES) throw protocolViolation('invalid message length');
    return length === LENGTH_BYTES
      ? header
      : Buffer.concat([header, await this.#read(length - LENGTH_BYTES)]);
  }

  write(bytes: Buffer | string): void {
    if (this.#socket.writable) this.#socket.write(bytes);
  }

  /** From here on, all is read and written through TLS. */
  encrypt(secureContext: SecureContext): void {
    const options = { isServer: true, secureContext, ALPNProtocols: [ALPN_PROTOCOL] };
    this.#socket = new TLSSocket(this.release(), options);
    this.#listen();
  }

  /** Hands the socket over, with whatever the client has sent ahead. */
  release(): Socket {
    return this.#socket
      .off('readable', this.#onChange)
      .off('end', this.#onChange)
      .off('close', this.#onChange);
  }

  #listen(): void {
    const socket = this.#socket;
    socket.on('readable', this.#onChange).on('end', this.#onChange).on('close', this.#onChange);
    // A reset or a failed TLS handshake concerns nobody else, and `close` tells whoever owns the socket.
    socket.on('error', () => socket.destroy());
  }

  async #read(bytes: number): Promise<Buffer> {
    for (;;) {
      const socket = this.#socket;
      const data: Buffer | null = socket.destroyed ? null : socket.read(bytes);
      if (data?.length === bytes) return data;
      if (data || socket.destroyed || socket.readableEnded) throw new PeerGone();
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
  }
}
