import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import type { ClusterStatus } from '../../certifier/admin.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { readAddress } from '../process/address-file.js';

/** For the quick request that finds the leader. Others, such as a verification, take as long as they take. */
const PROBE_TIMEOUT_MS = 10_000;
/** A stream has a heartbeat every 15 seconds. */
const STREAM_SILENCE_MS = 40_000;

export interface Target {
  readonly data: string;
  readonly url: readonly string[] | undefined;
  readonly certifier: readonly string[] | undefined;
  readonly token: string | undefined;
  readonly tlsCa: string | undefined;
}

interface Place {
  readonly urls: readonly string[];
  readonly options: https.RequestOptions;
}

/** The HTTP API of whichever certifier leads. */
export class ApiClient {
  readonly #target: Target;
  #place: Place;

  constructor(target: Target) {
    this.#target = target;
    this.#place = placeOf(target);
  }

  async status(): Promise<ClusterStatus> {
    return (await this.#findLeader()).status;
  }

  async request<Reply>(
    method: string,
    path: string,
    body?: object,
    limit?: { timeout: number },
  ): Promise<Reply> {
    return this.#send(await this.#urlOf(path), { method, ...limit }, body);
  }

  /** Posts a request whose answer may have no end. */
  async stream(path: string, body: object, signal: AbortSignal): Promise<AsyncIterable<Buffer>> {
    return this.#open(await this.#urlOf(path), { method: 'POST', signal, timeout: STREAM_SILENCE_MS }, body);
  }

  async #urlOf(path: string): Promise<URL> {
    // An `up` that has been started again may have another port.
    this.#place = placeOf(this.#target);
    const { urls } = this.#place;
    return new URL(path, urls.length > 1 ? (await this.#findLeader()).url : urls[0]);
  }

  async #findLeader(): Promise<{ url: string; status: ClusterStatus }> {
    const probe = async (url: string) => {
      const status = await this.#send<ClusterStatus>(new URL('/v1/status', url), {
        timeout: PROBE_TIMEOUT_MS,
      });
      return { url, status };
    };
    return Promise.any(this.#place.urls.map(probe)).catch(({ errors }: AggregateError) => {
      throw new OperatorError([...new Set(errors.map(messageOf))].join('; '));
    });
  }

  async #send<Reply>(url: URL, options: https.RequestOptions, body?: object): Promise<Reply> {
    return readReply(url, await this.#open(url, options, body));
  }

  async #open(url: URL, options: https.RequestOptions, body?: object): Promise<http.IncomingMessage> {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      const transport = url.protocol === 'https:' ? https : http;
      const request = transport.request(url, { ...this.#place.options, ...options, agent: false }, resolve);
      request
        .on('error', reject)
        .on('timeout', () => request.destroy(new Error('it did not answer in time')));
      if (body) request.setHeader('content-type', 'application/json');
      request.end(body && JSON.stringify(body));
    }).catch(unreachable(url));
    const { statusCode = 0 } = response;
    if (statusCode < 300) return response;
    const reply = await readReply<{ error?: { message: string; detail?: string; hint?: string } }>(
      url,
      response,
    );
    if (statusCode === 401) throw new OperatorError(`${url.origin} refused the token; check ONECOPY_TOKEN`);
    const { message = `${url.origin} answered ${statusCode}`, detail, hint } = reply?.error ?? {};
    const advice = [detail, hint].filter(Boolean).join(' ');
    throw new OperatorError(advice ? `${message}. ${advice}` : message);
  }
}

function placeOf({ data, certifier, token, tlsCa, ...target }: Target): Place {
  const local = target.url ? null : readAddress(data);
  const urls = target.url ?? (local ? undefined : certifier);
  if (urls) {
    if (!token) throw new OperatorError('ONECOPY_TOKEN is required with --url');
    return { urls, options: { headers: { authorization: `Bearer ${token}` }, ca: tlsCa } };
  }
  if (!local) {
    throw new OperatorError(
      `no cluster is running on ${data}; start "onecopy up", or name one with --data or --url`,
    );
  }
  // We trust the very certificate that it serves, whoever signed it and for whatever name.
  const pinned = {
    ca: local.certificate,
    allowPartialTrustChain: true,
    checkServerIdentity: () => undefined,
  };
  return { urls: [local.url], options: { headers: { authorization: `Bearer ${local.token}` }, ...pinned } };
}

function unreachable(url: URL): (error: NodeJS.ErrnoException) => never {
  return (error) => {
    throw new OperatorError(`cannot reach ${url.origin}: ${messageOf(error) || error.code}`);
  };
}

async function readReply<Reply>(url: URL, response: http.IncomingMessage): Promise<Reply> {
  const content = await text(response).catch(unreachable(url));
  try {
    return JSON.parse(content);
  } catch {
    throw new OperatorError(
      `${url.origin} is not a certifier: it answered ${response.statusCode} without JSON`,
    );
  }
}
