import { BlockList, isIPv6 } from 'node:net';
import type { SecureContext } from 'node:tls';
import { SqlError } from '../../shared/errors.js';
import { Backend } from '../../shared/wire/backend.js';
import { FieldReader, FrameWriter, protocolViolation } from '../../shared/wire/frames.js';
import { CANCEL_REQUEST, GSS_REQUEST, PROTOCOL_3_0, SSL_REQUEST } from '../../shared/wire/frontend.js';
import { ALPN_PROTOCOL, type Handshake } from './handshake.js';

const TLS_HANDSHAKE_RECORD = 0x16;
const PROTOCOL_OPTION_PREFIX = '_pq_.';
const FALSE = /^(0|f|fa|fal|fals|false|n|no|of|off)$/i;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

export interface Startup {
  readonly kind: 'startup';
  readonly user: string;
  readonly database: string;
  readonly parameters: Readonly<Record<string, string>>;
}

/** What a new socket is for. */
export type Opening = Startup | { readonly kind: 'cancel'; readonly key: Buffer };

export function isLoopback(address: string): boolean {
  return LOOPBACK.check(address, isIPv6(address) ? 'ipv6' : 'ipv4');
}

/** Settles encryption and the protocol version, and reads what the client wants. */
export async function readOpening(handshake: Handshake, tls: SecureContext | undefined): Promise<Opening> {
  const direct = tls !== undefined && (await handshake.peek()) === TLS_HANDSHAKE_RECORD;
  if (direct) handshake.encrypt(tls);
  const negotiable = new Set(direct ? [] : [SSL_REQUEST, GSS_REQUEST]);
  for (;;) {
    const packet = await handshake.readPacket();
    // Without it, a client of some other protocol could be led to this port and speak to us.
    if (direct && handshake.tls?.alpnProtocol !== ALPN_PROTOCOL) {
      throw protocolViolation('received direct SSL connection request without ALPN protocol negotiation');
    }
    const code = packet.readInt32BE();
    if (code === CANCEL_REQUEST) return { kind: 'cancel', key: packet.subarray(4) };
    if (!negotiable.delete(code)) return readStartup(handshake, packet);
    // Bytes that came ahead of the handshake were not protected by it, and anyone may have put them there.
    if (handshake.hasUnread) throw protocolViolation('received unencrypted data after encryption request');
    const accepted = code === SSL_REQUEST && tls !== undefined;
    handshake.write(accepted ? 'S' : 'N');
    if (accepted) {
      handshake.encrypt(tls);
      negotiable.clear();
    }
  }
}

function readStartup(handshake: Handshake, packet: Buffer): Startup {
  const reader = new FieldReader(packet, 0);
  const [major, minor] = [reader.uint16(), reader.uint16()];
  if (major !== 3) {
    throw new SqlError(
      '0A000',
      `unsupported frontend protocol ${major}.${minor}: server supports 3.0 to 3.0`,
    );
  }
  const entries: [string, string][] = [];
  const options: string[] = [];
  for (let name = reader.string(); name !== ''; name = reader.string()) {
    const value = reader.string();
    if (name.startsWith(PROTOCOL_OPTION_PREFIX)) options.push(name);
    else entries.push([name, value]);
  }
  if (!reader.atEnd)
    throw protocolViolation('invalid startup packet layout: expected terminator as last byte');
  if (minor > 0 || options.length > 0) {
    const writer = new FrameWriter(Backend.NegotiateProtocolVersion)
      .int32(PROTOCOL_3_0)
      .int32(options.length);
    for (const option of options) writer.string(option);
    handshake.write(writer.end());
  }

  const { user, database, replication, ...parameters } = Object.fromEntries(entries);
  if (!user) throw new SqlError('28000', 'no PostgreSQL user name specified in startup packet');
  if (replication !== undefined && !FALSE.test(replication)) {
    throw new SqlError('0A000', 'replication connections are not supported', {
      hint: 'Follow GET /v1/writesets for changes, and take backups with pg_dump.',
    });
  }
  return { kind: 'startup', user, database: database || user, parameters };
}
