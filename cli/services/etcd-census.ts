import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { json } from 'node:stream/consumers';
import { messageOf, OperatorError } from '../../shared/errors.js';

const ASK_MS = 1500;
const NO_DATA = 'no data';
const TLS_FILES = { cert: 'ETCD_PEER_CERT_FILE', key: 'ETCD_PEER_KEY_FILE', ca: 'ETCD_PEER_TRUSTED_CA_FILE' };

/**
 * Tells a cluster's first start from a member's loss of its data while the others are away. It asks on the ports for peers, where
 * etcd lists its members even without a quorum, and where a member that has no data answers for itself until its etcd starts.
 */
export class Census {
  readonly #others: readonly string[];
  readonly #tls: https.RequestOptions;
  readonly #server: http.Server;

  private constructor(others: readonly string[], secure: boolean) {
    this.#others = others;
    this.#tls = secure ? peerTls() : {};
    const answer: http.RequestListener = (request, response) => {
      response.writeHead(request.url === '/members' ? 200 : 503).end(JSON.stringify(NO_DATA));
    };
    this.#server = secure ? https.createServer(this.#tls, answer) : http.createServer(answer);
  }

  static async open(listen: URL, others: readonly string[]): Promise<Census> {
    const secure = listen.protocol === 'https:';
    const census = new Census(others, secure);
    const port = Number(listen.port || (secure ? 443 : 80));
    await once(census.#server.listen(port, listen.hostname.replace(/^\[|\]$/g, '')), 'listening').catch(
      (error: unknown) => {
        throw new OperatorError(`cannot listen on ${listen.origin}: ${messageOf(error)}`);
      },
    );
    return census;
  }

  /** Null if every other member has said that it never served. */
  async objection(): Promise<string | null> {
    const objections = await Promise.all(this.#others.map((peer) => this.#objectionOf(peer)));
    return objections.filter(Boolean).join('; ') || null;
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.#server.close(resolve));
    this.#server.closeAllConnections();
    await closed;
  }

  async #objectionOf(peer: string): Promise<string | null> {
    const options = { ...this.#tls, agent: false, signal: AbortSignal.timeout(ASK_MS) };
    const request = (peer.startsWith('https:') ? https : http).get(`${peer}/members`, options);
    try {
      const [response] = await once(request, 'response');
      const answer = await json(response);
      if (answer === NO_DATA) return null;
      if (!Array.isArray(answer) || answer.length === 0) return `${peer} lists no members yet`;
      const served = answer.some((member: { clientURLs?: unknown[] }) => member.clientURLs?.length);
      return served ? `${peer} has data, and no quorum` : null;
    } catch (error) {
      return `${peer} does not answer (${messageOf(error)})`;
    } finally {
      request.on('error', () => {}).destroy();
    }
  }
}

function peerTls(): https.RequestOptions {
  const files = Object.entries(TLS_FILES).flatMap(([option, variable]) => {
    const file = process.env[variable];
    if (!file && option === 'ca') return [];
    if (!file) throw new OperatorError(`--peers has https:// URLs, so ${variable} must be set`);
    try {
      return [[option, readFileSync(file, 'utf8')]];
    } catch (error) {
      throw new OperatorError(`cannot read ${variable}: ${messageOf(error)}`);
    }
  });
  return Object.fromEntries(files);
}
