import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, OperatorError } from '../../../shared/errors.js';
import type { EtcdAddress } from './address.js';

/**
 * How long each attempt waits for a sign of life. etcd drops what is proposed during an election and says so only after seconds,
 * so the first ones are short.
 */
const ATTEMPTS_MS = [400, 400, 400, 400, 600, 1000, 2000, 4000];
/** The slowest rate at which we expect etcd to store a request. */
const BYTES_PER_MS = 1024;
/** After each round of the endpoints, when they refuse at once. */
const PAUSE_MS = 50;
const MAX_SOCKETS = 16;

/** gRPC's codes for what another attempt cannot mend. */
const [INVALID, DENIED, EXHAUSTED, PRECONDITION, OUT_OF_RANGE, UNAUTHENTICATED] = [3, 7, 8, 9, 11, 16];
const TLS_FAULT = /CERT|SIGNATURE|ERR_SSL_|EPROTO/;

export class EtcdError extends Error {
  readonly code: number;

  constructor(code: number, message: string) {
    super(message.replace(/^etcdserver: (mvcc: )?/, 'etcd: '));
    this.code = code;
  }

  get outOfSpace(): boolean {
    return this.code === EXHAUSTED && this.message.includes('space');
  }
}

/** etcd's JSON gateway. A request may be sent twice and may arrive late, so each must be harmless then. */
export class Gateway {
  readonly address: EtcdAddress;
  readonly #agent: http.Agent;
  #current = 0;
  #token: string | undefined;
  #closed = false;

  constructor(address: EtcdAddress) {
    const options = { keepAlive: true, maxSockets: MAX_SOCKETS, noDelay: true };
    this.address = address;
    this.#agent =
      address.endpoints[0]?.protocol === 'https:'
        ? new https.Agent({ ...options, ...address.tls })
        : new http.Agent(options);
  }

  /** Tries one member after another, for some 9 seconds. Rejects with an OperatorError if only a change of configuration can help. */
  async call<Reply>(method: string, request: object): Promise<Reply> {
    const { endpoints } = this.address;
    const body = JSON.stringify(request);
    let failure: unknown;
    for (const waitMs of ATTEMPTS_MS) {
      const endsAtMs = performance.now() + waitMs;
      for (let tried = 1; performance.now() < endsAtMs; tried += 1) {
        const at = this.#current;
        try {
          return await this.#ask<Reply>(
            endpoints[at] as URL,
            method,
            body,
            waitMs + body.length / BYTES_PER_MS,
          );
        } catch (error) {
          if (this.#closed || isFinal(error)) throw error;
          failure = error;
        }
        if (this.#current === at) this.#current = (at + 1) % endpoints.length;
        if (tried % endpoints.length === 0) await sleep(PAUSE_MS);
      }
    }
    throw new Error(`etcd has no quorum, or cannot be reached: ${messageOf(failure)}`);
  }

  /** One attempt, for what concerns one member. */
  callAt<Reply>(endpoint: URL, method: string, request: object, waitMs: number): Promise<Reply> {
    return this.#ask(endpoint, method, JSON.stringify(request), waitMs);
  }

  close(): void {
    this.#closed = true;
    this.#agent.destroy();
  }

  async #ask<Reply>(endpoint: URL, method: string, body: string, waitMs: number): Promise<Reply> {
    const { login } = this.address;
    try {
      if (login && this.#token === undefined) {
        // Checking a password takes etcd a tenth of a second.
        const reply = await this.#post<{ token: string }>(
          endpoint,
          'auth/authenticate',
          JSON.stringify(login),
          waitMs + 1000,
        );
        this.#token = reply.token;
      }
      return await this.#post(endpoint, method, body, waitMs);
    } catch (error) {
      if (!(error instanceof EtcdError)) throw error;
      if (error.code === UNAUTHENTICATED || error.message.includes('revision of auth store')) {
        this.#token = undefined;
        throw new Error(error.message);
      }
      const lasting =
        error.code === DENIED ||
        /authentication|user name is empty|too large|too many operations/.test(error.message);
      throw lasting ? new OperatorError(`cannot use the log: ${error.message}`) : error;
    }
  }

  async #post<Reply>(endpoint: URL, method: string, body: string, waitMs: number): Promise<Reply> {
    if (this.#closed) throw new Error('the link to etcd is closed');
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      const headers = this.#token === undefined ? {} : { authorization: this.#token };
      const options = { method: 'POST', agent: this.#agent, headers, timeout: waitMs };
      const request = (endpoint.protocol === 'https:' ? https : http).request(
        new URL(`/v3/${method}`, endpoint),
        options,
        resolve,
      );
      request.on('timeout', () => request.destroy(new Error(`${endpoint.host} did not answer`)));
      request.on('error', (error: NodeJS.ErrnoException) => {
        const lasting = TLS_FAULT.test(error.code ?? '');
        reject(
          lasting
            ? new OperatorError(`cannot use the log at ${endpoint.host}: ${error.message.trim()}`)
            : error,
        );
      });
      request.end(body);
    });
    const content = await text(response);
    if (response.statusCode === 200) return JSON.parse(content);
    if (!content.startsWith('{')) {
      const said = `${endpoint.host} answered ${response.statusCode}: ${content.trim().slice(0, 200)}`;
      throw Number(response.statusCode) < 500
        ? new OperatorError(`cannot use the log: ${said}`)
        : new Error(said);
    }
    const { code, message, error } = JSON.parse(content);
    throw new EtcdError(Number(code), String(message ?? error));
  }
}

function isFinal(error: unknown): boolean {
  if (!(error instanceof EtcdError)) return error instanceof OperatorError;
  return error.outOfSpace || [INVALID, PRECONDITION, OUT_OF_RANGE].includes(error.code);
}
