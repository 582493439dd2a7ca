import { type IncomingMessage, type Server, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { WebSocketServer } from 'ws';
import { TokenGate } from '../http/token.js';
import { type Channel, SocketChannel } from './channel.js';
import { TICK_MS } from './liveness.js';
import { MemoryChannel } from './memory-channel.js';
import {
  type ChannelKind,
  channelPath,
  PROTOCOL_HEADER,
  PROTOCOL_VERSION,
  REASON_HEADER,
  type ServerOptions,
  SOCKET_OPTIONS,
} from './protocol.js';

/** Each agent and balancer needs one. */
const MAX_CHANNELS = 1024;

export interface ChannelServer {
  /** A channel from this very process, or null while there is no link. */
  connect(): Channel | null;
  /** Drops every channel. Call it before closing the HTTP server, which would wait for them. */
  close(): void;
}

export interface Service<Link> {
  readonly kind: ChannelKind;
  /** A channel lasts as long as this returns the link with which it began. */
  current(): Link | null;
  /** What a client is told while there is no link. */
  readonly absence: string;
  serve(channel: Channel, link: Link): void;
}

export type Upgrading = Pick<Server, 'on' | 'off' | 'listenerCount'>;

type Refusal = readonly [status: number, reason: string];

/** Takes the WebSocket upgrades of an HTTP or HTTPS server. No frame is read before the token has passed. */
export function acceptChannels<Link>(
  server: Upgrading,
  service: Service<Link>,
  options: ServerOptions,
): ChannelServer {
  const upgrader = new WebSocketServer({ ...SOCKET_OPTIONS, noServer: true, clientTracking: false });
  const gate = new TokenGate(options);
  const channels = new Map<Channel, Link>();
  const dropAllBut = (kept: Link | null): void => {
    for (const [channel, link] of channels) {
      if (link === kept) continue;
      channels.delete(channel);
      channel.close(service.absence);
    }
  };
  const watchdog = setInterval(() => dropAllBut(service.current()), TICK_MS).unref();

  const upgrade = (request: IncomingMessage, socket: Socket, head: Buffer): void => {
    // A node takes both kinds on one port.
    const meant = request.url === channelPath('agent') ? 'agent' : 'certifier';
    if (meant !== service.kind && server.listenerCount('upgrade') > 1) return;
    const refusal = examine(request, service.kind, gate);
    const link = service.current();
    if (refusal) {
      options.logger.warn({ from: socket.remoteAddress, reason: refusal[1] }, 'refused a channel');
      refuse(socket, refusal);
    } else if (link === null) refuse(socket, [503, service.absence]);
    else if (channels.size >= MAX_CHANNELS) refuse(socket, [503, `it has ${MAX_CHANNELS} channels open`]);
    else {
      upgrader.handleUpgrade(request, socket, head, (webSocket) => {
        const channel = new SocketChannel(webSocket, socket);
        channels.set(channel, link);
        webSocket.once('close', () => channels.delete(channel));
        service.serve(channel, link);
      });
    }
  };
  server.on('upgrade', upgrade);
  let open = true;
  return {
    connect() {
      const link = open ? service.current() : null;
      if (link === null) return null;
      const [ours, theirs] = MemoryChannel.pair();
      channels.set(ours, link);
      service.serve(ours, link);
      return theirs;
    },
    close() {
      open = false;
      server.off('upgrade', upgrade);
      clearInterval(watchdog);
      dropAllBut(null);
    },
  };
}

function examine(
  { url, headers, socket }: IncomingMessage,
  kind: ChannelKind,
  gate: TokenGate,
): Refusal | null {
  if (gate.refusal(headers.authorization, socket.remoteAddress ?? '')) {
    return [401, 'the token is wrong: give every component the same ONECOPY_TOKEN'];
  }
  if (url !== channelPath(kind)) return [404, `this is the port of an onecopy ${kind}`];
  const version = Number(headers[PROTOCOL_HEADER]);
  if (version === PROTOCOL_VERSION) return null;
  return [
    426,
    `it speaks protocol ${PROTOCOL_VERSION}, not ${version}: run the same onecopy release on both`,
  ];
}

function refuse(socket: Socket, [status, reason]: Refusal): void {
  const lines = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, `${REASON_HEADER}: ${reason}`];
  socket.on('error', () => socket.destroy());
  socket.end(`${lines.join('\r\n')}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n`, () =>
    socket.destroy(),
  );
}
