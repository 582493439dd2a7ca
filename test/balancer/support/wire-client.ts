import { pbkdf2Sync } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Backend, decodeError, decodeReport, type ReportFields } from '../../../shared/wire/backend.js';
import { type Frame, FrameReader, FrameWriter, HEADER_BYTES } from '../../../shared/wire/frames.js';
import { CANCEL_REQUEST, encodeQuery, encodeStartup, Frontend } from '../../../shared/wire/frontend.js';
import { maskClientKey, SCRAM_SHA_256, sign, storedKeyOf } from '../../../shared/wire/scram.js';
import { showReply } from './messages.js';

export interface Credentials {
  readonly port: number;
  readonly user: string;
  readonly password: string;
}

/** A packet of the startup phase, which has a length but no type. */
export function packet(code: number, body: Buffer = Buffer.alloc(0)): Buffer {
  return new FrameWriter(0).int32(code).bytes(body).end().subarray(1);
}

/** Speaks raw messages to a server on loopback, and reads its replies as a transcript. */
export class WireClient {
  readonly socket: Socket;
  /** Every message that has been read, login included. */
  readonly frames: Frame[] = [];
  readonly #unread: Frame[] = [];
  #wake = () => {};

  constructor(socket: Socket) {
    const reader = new FrameReader();
    this.socket = socket;
    socket.on('data', (chunk: Buffer) => {
      for (const frame of reader.push(chunk)) this.#unread.push(frame);
      this.#wake();
    });
    socket.on('error', () => {}).on('close', () => this.#wake());
  }

  static open(port: number): WireClient {
    return new WireClient(connect({ host: '127.0.0.1', port, noDelay: true }));
  }

  static async logIn(credentials: Credentials, parameters: Record<string, string> = {}): Promise<WireClient> {
    const client = WireClient.open(credentials.port);
    await client.logIn(credentials, parameters);
    return client;
  }

  get lastError(): ReportFields | undefined {
    const frame = this.frames.findLast(([type]) => type === Backend.ErrorResponse);
    return frame && decodeReport(frame);
  }

  /** The process id and the secret. */
  get cancelKey(): Buffer {
    const frame = this.frames.find(([type]) => type === Backend.BackendKeyData);
    return frame?.subarray(HEADER_BYTES) ?? Buffer.alloc(0);
  }

  /** Rejects with the server's error. */
  async logIn({ user, password }: Credentials, parameters: Record<string, string> = {}): Promise<void> {
    this.send(encodeStartup({ user, database: 'postgres', ...parameters }));
    await this.#expect(Backend.Authentication);
    const first = 'n=,r=nonce';
    this.send(new FrameWriter(Frontend.Password).string(SCRAM_SHA_256).value(`n,,${first}`).end());
    const challenge = (await this.#expect(Backend.Authentication)).toString('utf8', HEADER_BYTES + 4);
    const [nonce, salt = '', iterations] = challenge.split(',').map((field) => field.slice(2));
    const salted = pbkdf2Sync(password, Buffer.from(salt, 'base64'), Number(iterations), 32, 'sha256');
    const key = sign(salted, 'Client Key');
    const final = `c=biws,r=${nonce}`;
    const proof = maskClientKey(key, storedKeyOf(key), `${first},${challenge},${final}`).toString('base64');
    this.send(new FrameWriter(Frontend.Password).bytes(Buffer.from(`${final},p=${proof}`)).end());
    await this.#expect(Backend.ReadyForQuery);
  }

  send(...frames: readonly Buffer[]): void {
    this.socket.write(Buffer.concat(frames));
  }

  /** Up to the first line that starts with `last`, or else up to `closed`. */
  async read(last = 'ready'): Promise<string[]> {
    const lines: string[] = [];
    while (!lines.at(-1)?.startsWith(last)) {
      const frame = await this.#next();
      if (!frame) return [...lines, 'closed'];
      lines.push(showReply(frame));
    }
    return lines;
  }

  ask(sql: string): Promise<string[]> {
    this.send(encodeQuery(sql));
    return this.read();
  }

  /** Resolves once the server has dealt with the cancel request. */
  async cancel(key = this.cancelKey): Promise<void> {
    const socket = connect({ host: '127.0.0.1', port: this.socket.remotePort ?? 0 });
    socket.write(packet(CANCEL_REQUEST, key));
    await once(socket.resume(), 'close');
  }

  close(): void {
    this.socket.destroy();
  }

  async #expect(type: number): Promise<Frame> {
    for (let frame = await this.#next(); frame; frame = await this.#next()) {
      if (frame[0] === Backend.ErrorResponse) throw decodeError(frame);
      if (frame[0] === type) return frame;
    }
    throw new Error('the server hung up');
  }

  async #next(): Promise<Frame | undefined> {
    while (this.#unread.length === 0 && !this.socket.closed) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    const frame = this.#unread.shift();
    if (frame) this.frames.push(frame);
    return frame;
  }
}
