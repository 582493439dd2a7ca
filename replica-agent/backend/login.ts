import { createHash, pbkdf2, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { promisify } from 'node:util';
import { SqlError } from '../../shared/errors.js';
import { Authentication, Backend, decodeError } from '../../shared/wire/backend.js';
import { FieldReader, type Frame, FrameReader, FrameWriter } from '../../shared/wire/frames.js';
import { encodeStartup, Frontend, SSL_REQUEST } from '../../shared/wire/frontend.js';
import { maskClientKey, SCRAM_SHA_256, sign, storedKeyOf } from '../../shared/wire/scram.js';
import type { ServerAddress } from '../options.js';

const LOGIN_TIMEOUT_MS = 15_000;
const CLEARTEXT_REQUEST = 3;
const MD5_REQUEST = 5;

export type Credential = { readonly password: string } | { readonly clientKey: Buffer };

/** A socket on which PostgreSQL is ready for a first query. */
export interface LoggedIn {
  readonly socket: Socket;
  readonly pid: number;
  /** The ParameterStatus messages of the login. */
  readonly greeting: readonly Frame[];
}

export async function logIn(
  address: ServerAddress,
  parameters: Readonly<Record<string, string>> & { readonly user: string },
  credential: Credential,
): Promise<LoggedIn> {
  const signal = AbortSignal.timeout(LOGIN_TIMEOUT_MS);
  const socket = await dial(address, signal);
  const answer = authenticator(parameters.user, credential);
  const reader = new FrameReader();
  const greeting: Frame[] = [];
  let pid = 0;
  try {
    socket.write(encodeStartup({ ...parameters, database: address.database }));
    for (;;) {
      for (const frame of reader.push(await nextChunk(socket, signal))) {
        if (frame[0] === Backend.ErrorResponse) throw decodeError(frame);
        if (frame[0] === Backend.ReadyForQuery) return { socket, pid, greeting };
        if (frame[0] === Backend.ParameterStatus) greeting.push(frame);
        if (frame[0] === Backend.BackendKeyData) pid = new FieldReader(frame).int32();
        const reply = frame[0] === Backend.Authentication ? await answer(new FieldReader(frame)) : null;
        if (reply) socket.write(reply);
      }
    }
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

async function dial({ host, port, tls }: ServerAddress, signal: AbortSignal): Promise<Socket> {
  const socket = host.startsWith('/')
    ? connect(`${host}/.s.PGSQL.${port}`)
    : connect({ host, port, noDelay: true, keepAlive: true });
  // Whoever reads next learns of the failure from the socket's state.
  socket.on('error', () => {});
  try {
    await once(socket, 'connect', { signal });
    if (!tls) return socket;
    socket.write(new FrameWriter(0).int32(SSL_REQUEST).end().subarray(1));
    if ((await nextChunk(socket, signal)).toString() !== 'S')
      throw new Error('the server does not offer TLS');
    const secured = connectTls({ host, servername: isIP(host) ? undefined : host, ...tls, socket });
    secured.on('error', () => {});
    await once(secured, 'secureConnect', { signal });
    return secured;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

async function nextChunk(socket: Socket, signal: AbortSignal): Promise<Buffer> {
  for (;;) {
    const chunk: Buffer | null = socket.read();
    if (chunk) return chunk;
    if (socket.readableEnded || socket.destroyed) throw new Error('the server closed the connection');
    signal.throwIfAborted();
    await new Promise<void>((resolve) => {
      const wake = (): void => {
        socket.off('readable', wake).off('close', wake);
        signal.removeEventListener('abort', wake);
        resolve();
      };
      socket.on('readable', wake).on('close', wake);
      signal.addEventListener('abort', wake);
    });
  }
}

/** Returns the answer to each Authentication message in turn, or null where none is due. */
function authenticator(
  user: string,
  credential: Credential,
): (request: FieldReader) => Promise<Frame | null> {
  const nonce = randomBytes(18).toString('base64');
  const first = `n=,r=${nonce}`;
  const password = (): FrameWriter => new FrameWriter(Frontend.Password);
  const md5 = (...parts: (string | Buffer)[]): string =>
    parts.reduce((hash, part) => hash.update(part), createHash('md5')).digest('hex');

  return async (request) => {
    const method = request.int32();
    if (method === Authentication.Ok || method === Authentication.SaslFinal) return null;
    if (method === Authentication.Sasl) return password().string(SCRAM_SHA_256).value(`n,,${first}`).end();
    if (method === Authentication.SaslContinue) {
      const challenge = request.rest().toString();
      const [, serverNonce, salt = '', rounds] = /^r=([^,]+),s=([^,]+),i=(\d+)/.exec(challenge) ?? [];
      if (!serverNonce?.startsWith(nonce)) throw new Error('the server sent a malformed SCRAM challenge');
      const key = await clientKeyOf(credential, Buffer.from(salt, 'base64'), Number(rounds));
      const final = `c=biws,r=${serverNonce}`;
      const proof = maskClientKey(key, storedKeyOf(key), `${first},${challenge},${final}`);
      return password()
        .bytes(Buffer.from(`${final},p=${proof.toString('base64')}`))
        .end();
    }
    if ('password' in credential && method === CLEARTEXT_REQUEST)
      return password().string(credential.password).end();
    if ('password' in credential && method === MD5_REQUEST) {
      return password()
        .string(`md5${md5(md5(credential.password, user), request.bytes(4))}`)
        .end();
    }
    throw new SqlError(
      '28000',
      `the replica asks user "${user}" for a kind of login that cannot be passed on`,
      {
        hint: "Use scram-sha-256 in the replica's pg_hba.conf.",
        severity: 'FATAL',
      },
    );
  };
}

async function clientKeyOf(credential: Credential, salt: Buffer, rounds: number): Promise<Buffer> {
  if ('clientKey' in credential) return credential.clientKey;
  const salted = await promisify(pbkdf2)(credential.password.normalize('NFKC'), salt, rounds, 32, 'sha256');
  return sign(salted, 'Client Key');
}
