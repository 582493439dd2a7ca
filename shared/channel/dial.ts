import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { OperatorError } from '../errors.js';
import { type Channel, SocketChannel } from './channel.js';
import { SILENCE_MS } from './liveness.js';
import {
  type ChannelKind,
  type ClientOptions,
  channelPath,
  PROTOCOL_HEADER,
  PROTOCOL_VERSION,
  REASON_HEADER,
  SOCKET_OPTIONS,
} from './protocol.js';

/** Failures of TLS that trying again will not mend. */
const TLS_FAULT = /CERT|SIGNATURE|ERR_SSL_WRONG_VERSION|EPROTO/;

/** Takes `http://host:port`, `https://host:port`, or `host:port` for the first. */
export function channelUrl(address: string, kind: ChannelKind): URL {
  const base = address.includes('://') ? address : `http://${address}`;
  if (!/^https?:/i.test(base) || !URL.canParse(base)) {
    throw new OperatorError(
      `"${address}" is no ${kind} address: write http://HOST:PORT or https://HOST:PORT`,
    );
  }
  return new URL(channelPath(kind), base);
}

/** One attempt. Rejects with an OperatorError when only a change of configuration can help. */
export function dial(url: URL, options: ClientOptions, signal: AbortSignal): Promise<Channel> {
  return new Promise((resolve, reject) => {
    const webSocket = new WebSocket(url.href.replace(/^http/, 'ws'), {
      ...SOCKET_OPTIONS,
      ca: options.ca,
      handshakeTimeout: SILENCE_MS,
      headers: { authorization: `Bearer ${options.token}`, [PROTOCOL_HEADER]: String(PROTOCOL_VERSION) },
      // Masks protect proxies from scripts in browsers. With zeros, `ws` skips a pass over every byte.
      generateMask: (mask) => mask.fill(0),
    });
    const abort = (): void => webSocket.terminate();
    const fail = (message: string, lasting: boolean): void => {
      signal.removeEventListener('abort', abort);
      reject(new (lasting ? OperatorError : Error)(`cannot link to ${url.origin}: ${message}`));
    };
    signal.addEventListener('abort', abort);
    webSocket.on('error', (error: NodeJS.ErrnoException) =>
      fail(error.message.trim() || String(error.code), TLS_FAULT.test(error.code ?? '')),
    );
    webSocket.once('unexpected-response', (_request, { statusCode = 0, headers }) => {
      const lasting = statusCode < 500 && statusCode !== 429;
      fail(String(headers[REASON_HEADER] ?? `it answered with HTTP status ${statusCode}`), lasting);
      abort();
    });
    webSocket.once('upgrade', ({ socket }: { socket: Socket }) => {
      webSocket.once('open', () => {
        signal.removeEventListener('abort', abort);
        resolve(new SocketChannel(webSocket, socket));
      });
    });
  });
}
