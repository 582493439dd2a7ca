import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import type { ClusterStatus } from '../../certifier/admin.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { readAddress } from '../process/address-file.js';

/** For the quick request that finds the leader. Others, such as a verification, take as long as they take. */
const PROBE_TIMEOUT_MS = 10_000;

export interface Target {
  readonly data: string;
  readonly url: readonly string[] | undefined;
  readonly certifier: readonly string[] | undefined;
  readonly token: string | undefined;
  readonly tlsCa: string | undefined;
}

/** The HTTP API of whichever certifier leads. */
export class ApiClient {
  readonly #urls: readonly string[];
  readonly #options: https.RequestOptions;

  constructor({ data, certifier, token, tlsCa, ...target }: Target) {
    const local = target.url ? null : readAddress(data);
    const url = target.url ?? (local ? undefined : certifier);
    if (url) {
      if (!token) throw new OperatorError('ONECOPY_TOKEN is required with --url');
      this.#urls = url;
      this.#options = { headers: { authorization: `Bearer ${token}` }, ca: tlsCa };
      return;
    }
    if (!local) {
      throw new OperatorError(
        `no cluster is running on ${data}; start "onecopy up", or name one with --data or --url`,
      );
    }
    this.#urls = [local.url];
    // We trust the very certificate that it serves, whoever signed it and for whatever name.
    const pinned = {
      ca: local.certificate,
      allowPartialTrustChain: true,
      checkServerIdentity: () => undefined,
    };
    this.#options = { headers: { authorization: `Bearer ${local.token}` }, ...pinned };
  }

  async status(): Promise<ClusterStatus> {
    return (await this.#findLeader()).status;
  }

  async request<Reply>(method: string, path: string, body?: object): Promise<Reply> {
    const url = this.#urls.length > 1 ? (await this.#findLeader()).url : this.#urls[0];
    return this.#send(new URL(path, url), { method }, body);
  }

  async #findLeader(): Promise<{ url: string; status: ClusterStatus }> {
    const probe = async (url: string) => {
      const status = await this.#send<ClusterStatus>(new URL('/v1/status', url), {
        timeout: PROBE_TIMEOUT_MS,
      });
      return { url, status };
    };
    return Promise.any(this.#urls.map(probe)).catch(({ errors }: AggregateError) => {
      throw new OperatorError([...new Set(errors.map(messageOf))].join('; '));
    });
  }

  async #send<Reply>(url: URL, options: https.RequestOptions, body?: object): Promise<Reply> {
    const { statusCode = 0, content } = await this.#exchange(url, options, body).catch((error) => {
      throw new OperatorError(`cannot reach ${url.origin}: ${messageOf(error) || error.code}`);
    });
    let reply: Reply & { error?: { message: string; detail?: string; hint?: string } };
    try {
      reply = JSON.parse(content);
    } catch {
      throw new OperatorError(`${url.origin} is not a certifier: it answered ${statusCode} without JSON`);
    }
    if (statusCode < 300) return reply;
    if (statusCode === 401) throw new OperatorError(`${url.origin} refused the token; check ONECOPY_TOKEN`);
    const { message = `${url.origin} answered ${statusCode}`, detail, hint } = reply?.error ?? {};
    const advice = [detail, hint].filter(Boolean).join(' ');
    throw new OperatorError(advice ? `${message}. ${advice}` : message);
  }

  async #exchange(url: URL, options: https.RequestOptions, body?: object) {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      const transport = url.protocol === 'https:' ? https : http;
      const request = transport.request(url, { ...this.#options, ...options, agent: false }, resolve);
      request
        .on('error', reject)
        .on('timeout', () => request.destroy(new Error('it did not answer in time')));
      if (body) request.setHeader('content-type', 'application/json');
      request.end(body && JSON.stringify(body));
    });
    return { statusCode: response.statusCode, content: await text(response) };
  }
}
