import type { Socket } from 'node:net';
import { invariant, type SqlError } from '../../shared/errors.js';
import {
  Backend,
  decodeError,
  decodeReadyForQuery,
  decodeReport,
  type TransactionStatus,
} from '../../shared/wire/backend.js';
import { type Frame, FrameReader } from '../../shared/wire/frames.js';
import { FLUSH, SYNC, TERMINATE } from '../../shared/wire/frontend.js';
import type { LoggedIn } from './login.js';

/** Receives the replies to one message, but for an error. */
export type Sink = (frame: Frame) => void;

export const IGNORE: Sink = () => {};

/** The backend is gone. `fatal` is what it said last, if anything. */
export class BackendLost extends Error {
  readonly fatal: SqlError | null;

  constructor(fatal: SqlError | null) {
    super(fatal?.message ?? 'the connection to PostgreSQL was lost');
    this.fatal = fatal;
  }
}

/** An ErrorResponse, kept as PostgreSQL sent it. */
export class BackendError extends Error {
  readonly frame: Frame;
  readonly code: string;

  constructor(frame: Frame) {
    const { C = 'XX000', M } = decodeReport(frame);
    super(M);
    this.frame = frame;
    this.code = C;
  }
}

export interface ConnectionListener {
  /** A ParameterStatus, a NotificationResponse, or a notice outside any exchange. */
  unprompted(frame: Frame): void;
  /** Returns whether this notice was a question for the agent, which nobody else is to see. */
  question?(notice: Frame): boolean;
  /** Every frame that has arrived has been handed out. */
  caughtUp(): void;
  lost(cause: BackendLost): void;
}

/** Each of these is the last reply to one message of the extended protocol. */
const ENDS_MESSAGE = new Uint8Array(256);
for (const type of [
  Backend.ParseComplete,
  Backend.BindComplete,
  Backend.CloseComplete,
  Backend.RowDescription,
  Backend.NoData,
  Backend.CommandComplete,
  Backend.EmptyQueryResponse,
  Backend.PortalSuspended,
]) {
  ENDS_MESSAGE[type] = 1;
}

interface Exchange {
  /** `flush` ends with the last reply or the first error; the others end with ReadyForQuery. */
  readonly kind: 'sync' | 'query' | 'flush';
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

/**
 * One PostgreSQL backend, spoken to in frames. Messages are queued, go out in one write, and make
 * up one exchange; there is never more than one exchange at a time.
 */
export class Connection {
  readonly pid: number;
  status: TransactionStatus = 'I';
  /** Sees each notice first, and returns what is to be passed on. */
  filterNotice: ((frame: Frame) => Frame | null) | null = null;
  readonly #socket: Socket;
  readonly #listener: ConnectionListener;
  readonly #reader = new FrameReader();
  #outgoing: Frame[] = [];
  #sinks: Sink[] = [];
  #answered = 0;
  #exchange: Exchange | null = null;
  #error: Frame | null = null;
  #lost: BackendLost | null = null;

  constructor({ socket, pid }: LoggedIn, listener: ConnectionListener) {
    this.pid = pid;
    this.#socket = socket;
    this.#listener = listener;
    socket.on('data', (chunk: Buffer) => this.#receive(chunk));
    socket.on('close', () => this.#lose(new BackendLost(null)));
    socket.resume();
  }

  get lost(): boolean {
    return this.#lost !== null;
  }

  get busy(): boolean {
    return this.#exchange !== null;
  }

  /** Nothing is running, and nothing is queued. */
  get idle(): boolean {
    return this.#exchange === null && this.#outgoing.length === 0;
  }

  send(frame: Frame, sink: Sink): void {
    this.#outgoing.push(frame);
    this.#sinks.push(sink);
  }

  /** Queues a message that has no reply. */
  tell(frame: Frame): void {
    this.#outgoing.push(frame);
  }

  /** Forgets what is queued and has not been sent. */
  discard(): void {
    if (this.#exchange) return;
    this.#outgoing = [];
    this.#sinks = [];
  }

  /** Sends what is queued. Rejects with the first BackendError, after which PostgreSQL skipped the rest. */
  sync(): Promise<void> {
    return this.#begin('sync', SYNC);
  }

  /** Like `sync` for COPY, during which PostgreSQL may or may not answer a Sync. A `sync` must follow. */
  flush(): Promise<void> {
    return this.#begin('flush', FLUSH);
  }

  query(query: Frame, sink: Sink): Promise<void> {
    invariant(this.#sinks.length === 0, 'a Query follows no other message');
    this.#sinks.push(sink);
    return this.#begin('query', query);
  }

  /** Writes COPY messages at once. If the socket is full, returns false and calls `drained` later. */
  copy(frames: readonly Frame[], drained: () => void): boolean {
    const accepted = this.#socket.write(Buffer.concat(frames));
    if (!accepted) this.#socket.once('drain', drained);
    return accepted;
  }

  setPaused(paused: boolean): void {
    if (paused) this.#socket.pause();
    else this.#socket.resume();
  }

  close(): void {
    if (!this.busy && this.#socket.writable) this.#socket.write(TERMINATE);
    this.#lose(new BackendLost(null));
  }

  #begin(kind: Exchange['kind'], last: Frame): Promise<void> {
    if (this.#lost) return Promise.reject(this.#lost);
    invariant(!this.#exchange, 'a backend has one exchange at a time');
    const outgoing = this.#outgoing;
    if (outgoing.length === 0) {
      this.#socket.write(last);
    } else {
      outgoing.push(last);
      this.#outgoing = [];
      this.#socket.write(Buffer.concat(outgoing));
    }
    return new Promise((resolve, reject) => {
      this.#exchange = { kind, resolve, reject };
    });
  }

  #receive(chunk: Buffer): void {
    try {
      for (const frame of this.#reader.push(chunk)) {
        if (frame[0] === Backend.NoticeResponse && this.#listener.question?.(frame)) continue;
        const kept =
          this.filterNotice && frame[0] === Backend.NoticeResponse ? this.filterNotice(frame) : frame;
        if (kept) this.#route(kept);
      }
      this.#listener.caughtUp();
    } catch (error) {
      this.#exchange?.reject(error instanceof Error ? error : new Error(String(error)));
      this.#lose(new BackendLost(null));
    }
  }

  #route(frame: Frame): void {
    const type = frame[0] ?? 0;
    const sink = this.#sinks[this.#answered];
    if (type === Backend.ReadyForQuery) {
      this.status = decodeReadyForQuery(frame);
      this.#finish();
    } else if (type === Backend.ErrorResponse) {
      const error = decodeError(frame);
      if (error.severity === 'FATAL') this.#lose(new BackendLost(error));
      this.#error ??= frame;
      if (this.#exchange?.kind === 'flush') this.#finish();
    } else if (!sink || type === Backend.ParameterStatus || type === Backend.NotificationResponse) {
      this.#listener.unprompted(frame);
    } else {
      sink(frame);
      if (!ENDS_MESSAGE[type] || this.#exchange?.kind === 'query') return;
      this.#answered += 1;
      if (this.#exchange?.kind === 'flush' && this.#answered === this.#sinks.length) this.#finish();
    }
  }

  #finish(): void {
    const exchange = this.#exchange;
    const error = this.#error;
    this.#exchange = null;
    this.#error = null;
    this.#sinks = [];
    this.#answered = 0;
    if (error) exchange?.reject(new BackendError(error));
    else exchange?.resolve();
  }

  #lose(cause: BackendLost): void {
    if (this.#lost) return;
    this.#lost = cause;
    this.#socket.destroy();
    this.#exchange?.reject(cause);
    this.#exchange = null;
    this.#listener.lost(cause);
  }
}
