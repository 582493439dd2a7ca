import { randomBytes } from 'node:crypto';
import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { SqlError } from '../../shared/errors.js';
import type { Login } from '../../shared/links/agent-link.js';
import { Backend, encodeError, READY_FOR_QUERY } from '../../shared/wire/backend.js';
import { type Frame, FrameWriter, HEADER_BYTES } from '../../shared/wire/frames.js';
import type { Connection } from '../connection/connection.js';
import type { Connections } from '../connection/connections.js';
import { hangUp, SocketClient } from '../connection/socket-client.js';
import type { Context } from '../context.js';
import { asFatal, internalFault } from '../errors.js';
import type { Authenticator } from './authenticator.js';
import { Handshake, PeerGone } from './handshake.js';
import { isLoopback, readOpening } from './startup.js';

const CANCEL_SECRET_BYTES = 4;

/** Takes a new socket as far as a working connection, or a cancel request to its target. */
export class Reception {
  readonly #context: Context;
  readonly #authenticator: Authenticator;
  readonly #connections: Connections;
  readonly #tls: SecureContext | undefined;
  /** Sockets that have not logged in, oldest first. */
  readonly #pending = new Set<Socket>();
  /** By process id and secret together. */
  readonly #byCancelKey = new Map<string, Connection>();

  constructor(context: Context, authenticator: Authenticator, connections: Connections, tls?: SecureContext) {
    this.#context = context;
    this.#authenticator = authenticator;
    this.#connections = connections;
    this.#tls = tls;
  }

  /** Never rejects. */
  async accept(socket: Socket): Promise<void> {
    const handshake = new Handshake(socket);
    const loggedIn = this.#limit(socket);
    try {
      const login = await this.#logIn(handshake, socket.remoteAddress ?? '');
      if (!login) return hangUp(handshake.release());
      await this.#connect(handshake, login, loggedIn);
    } catch (error) {
      if (error instanceof SqlError) handshake.write(encodeError(asFatal(error)));
      else if (!(error instanceof PeerGone)) {
        this.#context.logger.error({ err: error }, 'a login ended on a fault');
        handshake.write(encodeError(internalFault()));
      }
      hangUp(handshake.release());
    }
  }

  /** Drops the sockets that have not logged in. */
  stop(): void {
    for (const socket of this.#pending) socket.destroy();
  }

  /** Puts the socket under the limits on pending logins. Returns a function that lifts them. */
  #limit(socket: Socket): () => void {
    const { maxPendingLogins, loginTimeoutMs } = this.#context.limits;
    const [oldest] = this.#pending;
    if (oldest && this.#pending.size >= maxPendingLogins) this.#pending.delete(oldest.destroy());
    this.#pending.add(socket);
    const timer = setTimeout(() => socket.destroy(), loginTimeoutMs);
    const lift = () => {
      clearTimeout(timer);
      this.#pending.delete(socket);
    };
    socket.once('close', lift);
    return lift;
  }

  /** Null for a cancel request, which gets no reply. */
  async #logIn(handshake: Handshake, address: string): Promise<Login | null> {
    const opening = await readOpening(handshake, this.#tls);
    if (opening.kind === 'cancel') {
      this.#byCancelKey.get(opening.key.toString('hex'))?.cancel();
      return null;
    }
    if (this.#tls && !handshake.tls && !isLoopback(address)) {
      throw new SqlError('28000', 'connections from other machines must use TLS', {
        hint: 'Connect with sslmode=require, or verify-full.',
      });
    }
    const { user, database, parameters } = opening;
    const clientKey = await this.#authenticator.byScram({ user, address }, handshake);
    return { user, database, parameters, clientKey };
  }

  async #connect(handshake: Handshake, login: Login, loggedIn: () => void): Promise<void> {
    const socket = handshake.release();
    if (socket.destroyed) return;
    const client = new SocketClient(socket);
    const { connection, pid } = this.#connections.admit(login, client);
    loggedIn();
    socket.once('close', () => connection.end(null));
    const greeting = await connection.open();
    if (!greeting) return;
    client.write([...greeting.parameters, this.#issueCancelKey(connection, pid), READY_FOR_QUERY.I]);
    client.feed(connection, this.#context.limits.maxMessageBytes);
  }

  #issueCancelKey(connection: Connection, pid: number): Frame {
    for (;;) {
      const frame = new FrameWriter(Backend.BackendKeyData)
        .int32(pid)
        .bytes(randomBytes(CANCEL_SECRET_BYTES))
        .end();
      const key = frame.toString('hex', HEADER_BYTES);
      if (this.#byCancelKey.has(key)) continue;
      this.#byCancelKey.set(key, connection);
      void connection.ended.then(() => this.#byCancelKey.delete(key));
      return frame;
    }
  }
}
