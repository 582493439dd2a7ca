import type { Logger } from 'pino';

/** Raise it with any change that an older peer would misread. Both ends must have the same. */
export const PROTOCOL_VERSION = 2;
export const PROTOCOL_HEADER = 'onecopy-protocol';
/** Says why an upgrade was turned down, so that the client need not read a body. */
export const REASON_HEADER = 'onecopy-reason';

export type ChannelKind = 'certifier' | 'agent';

export function channelPath(kind: ChannelKind): string {
  return `/channel/${kind}`;
}

/** Room for PostgreSQL's largest message, or a writeset at the largest limit, with their envelopes. */
export const MAX_MESSAGE_BYTES = 1.5 * 2 ** 30;
/** A batch is written early at this size, so a WebSocket frame is at most one message larger. */
export const BATCH_BYTES = 2 ** 20;

export const SOCKET_OPTIONS = {
  maxPayload: MAX_MESSAGE_BYTES + BATCH_BYTES,
  perMessageDeflate: false,
} as const;

export interface ServerOptions {
  /** The cluster token. */
  readonly token: string;
  /** Also admitted, and never sent. */
  readonly extraToken?: string | undefined;
  readonly logger: Logger;
}

export interface ClientOptions extends ServerOptions {
  /** PEM certificates to trust for `https` addresses, in place of the system's. */
  readonly ca?: string | Buffer;
}
