import type { Socket } from 'node:net';
import { Backend, decodeError, NO_DATA } from '../../../shared/wire/backend.js';
import { FieldReader, type Frame, FrameReader, HEADER_BYTES } from '../../../shared/wire/frames.js';
import { Frontend } from '../../../shared/wire/frontend.js';
import type { Log } from './log.js';
import {
  BEGIN,
  BEGUN,
  COMMITTED,
  commitAs,
  PREPARE_OWN,
  REPLIES_TO_BEGIN,
  type Role,
  rewrite,
} from './statements.js';

/** In a Bind to the unnamed portal. */
const STATEMENT_OFFSET = HEADER_BYTES + 1;
/** In a DataRow. */
const FIRST_VALUE_OFFSET = HEADER_BYTES + 2;

/** One client and its backend at home. It relies on the client to await each reply. */
export class Session {
  readonly #client: Socket;
  readonly #backend: Socket;
  readonly #log: Log;
  readonly #roles = new Map<string, Role>();
  readonly #rows = { account: '', history: '' };
  #loggedIn = false;
  #request: Frame[] = [];
  #reply: Frame[] = [];
  /** Of the request that is being read or answered. */
  #role: Role = 'other';
  #owesBegin = false;
  #framesToDrop = 0;
  /** Set while the backend answers a request of the relay's own. */
  #afterOwn: (() => void) | undefined;

  constructor(client: Socket, backend: Socket, log: Log) {
    this.#client = client;
    this.#backend = backend;
    this.#log = log;
    const [requests, replies] = [new FrameReader(), new FrameReader()];
    client.on('data', (chunk) => {
      if (!this.#loggedIn) backend.write(chunk);
      else for (const frame of requests.push(chunk)) this.#fromClient(frame);
    });
    backend.on('data', (chunk) => {
      for (const frame of replies.push(chunk)) this.#fromBackend(frame);
    });
    for (const socket of [client, backend]) socket.on('error', () => socket.destroy());
    client.on('close', () => backend.end());
    backend.on('close', () => client.end());
  }

  #fromClient(frame: Frame): void {
    const type = frame[0];
    if (type === Frontend.Parse) {
      const { name, role, parse } = rewrite(frame);
      this.#roles.set(name, role);
      this.#request.push(parse);
      return;
    }
    if (type === Frontend.Bind)
      this.#role = this.#roles.get(new FieldReader(frame, STATEMENT_OFFSET).string('latin1')) ?? 'other';
    this.#request.push(frame);
    if (type === Frontend.Sync || type === Frontend.Query) this.#dispatch();
  }

  #dispatch(): void {
    const request = this.#request;
    this.#request = [];
    if (this.#role === 'begin') {
      this.#owesBegin = true;
      this.#answer(BEGUN);
    } else if (this.#role === 'commit') {
      this.#log.append({ ...this.#rows, commit: (version, done) => this.#commit(version, done) });
    } else {
      if (this.#owesBegin) {
        this.#owesBegin = false;
        this.#framesToDrop = REPLIES_TO_BEGIN;
        request.unshift(BEGIN);
      }
      this.#backend.write(Buffer.concat(request));
    }
  }

  #commit(version: number, done: () => void): void {
    this.#sendOwn(commitAs(version), () => {
      this.#answer(COMMITTED);
      done();
    });
  }

  #sendOwn(request: Buffer, after: () => void): void {
    this.#afterOwn = after;
    this.#backend.write(request);
  }

  #fromBackend(frame: Frame): void {
    const after = this.#afterOwn;
    if (after) {
      if (frame[0] === Backend.ErrorResponse) throw decodeError(frame);
      if (frame[0] !== Backend.ReadyForQuery) return;
      this.#afterOwn = undefined;
      after();
    } else if (!this.#loggedIn) this.#relayLogin(frame);
    else if (this.#framesToDrop > 0) this.#framesToDrop -= 1;
    else this.#relayReply(frame);
  }

  #relayLogin(frame: Frame): void {
    this.#loggedIn = frame[0] === Backend.ReadyForQuery;
    if (this.#loggedIn) this.#sendOwn(PREPARE_OWN, () => this.#answer(frame));
    else this.#client.write(frame);
  }

  #relayReply(frame: Frame): void {
    const [type, role] = [frame[0], this.#role];
    const captures = role === 'account' || role === 'history';
    if (captures && type === Backend.DataRow) {
      this.#rows[role] = String(new FieldReader(frame, FIRST_VALUE_OFFSET).value());
      return;
    }
    this.#reply.push(captures && type === Backend.RowDescription ? NO_DATA : frame);
    if (type !== Backend.ReadyForQuery) return;
    this.#answer(Buffer.concat(this.#reply));
    this.#reply = [];
  }

  #answer(reply: Buffer): void {
    this.#role = 'other';
    this.#client.write(reply);
  }
}
