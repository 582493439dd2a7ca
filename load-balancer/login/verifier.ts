import { pbkdf2, randomBytes, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { SqlError } from '../../shared/errors.js';
import { sign, storedKeyOf } from '../../shared/wire/scram.js';

export const KEY_BYTES = 32;
/** PostgreSQL's defaults, so that a made-up verifier looks like a real one. */
const DEFAULT_ITERATIONS = 4096;
const SALT_BYTES = 16;

const STORED = /^SCRAM-SHA-256\$(\d+):([^$]+)\$([^:]+):(.+)$/;
/** RFC 3454, tables C.1.2 and B.1. */
const SPACES = /[\u00a0\u1680\u2000-\u200b\u202f\u205f\u3000]/g;
const INVISIBLES = /\u00ad|\u034f|\u1806|[\u180b-\u180d]|\u200c|\u200d|\u2060|[\ufe00-\ufe0f]|\ufeff/g;

const derive = promisify(pbkdf2);

/** A role's password as PostgreSQL stores it. */
export interface Verifier {
  readonly iterations: number;
  readonly salt: Buffer;
  readonly storedKey: Buffer;
  readonly serverKey: Buffer;
}

/** Null when the role has no password that anyone could know. */
export function parseVerifier(user: string, stored: string | null): Verifier | null {
  if (stored?.startsWith('md5')) {
    throw new SqlError(
      '28000',
      `the password of user "${user}" is stored as MD5, which onecopy cannot check`,
      {
        hint: 'Set the password again, with password_encryption = scram-sha-256.',
      },
    );
  }
  const [, iterations, ...fields] = STORED.exec(stored ?? '') ?? [];
  const [salt, storedKey, serverKey] = fields.map((field) => Buffer.from(field, 'base64'));
  if (!salt || storedKey?.length !== KEY_BYTES || serverKey?.length !== KEY_BYTES) return null;
  return { iterations: Number(iterations), salt, storedKey, serverKey };
}

/** Matches no password, and has the same salt each time, so that a login does not show who exists. */
export function mockVerifier(user: string, secret: Buffer): Verifier {
  return {
    iterations: DEFAULT_ITERATIONS,
    salt: sign(secret, user).subarray(0, SALT_BYTES),
    storedKey: randomBytes(KEY_BYTES),
    serverKey: randomBytes(KEY_BYTES),
  };
}

export function matches(verifier: Verifier, clientKey: Buffer): boolean {
  return timingSafeEqual(storedKeyOf(clientKey), verifier.storedKey);
}

/** PostgreSQL normalises a password, unless it holds a character that SASLprep forbids: so try both. */
export function clientKeysOf(password: string, { salt, iterations }: Verifier): Promise<Buffer[]> {
  const prepared = password.replace(SPACES, ' ').replace(INVISIBLES, '').normalize('NFKC');
  return Promise.all(
    [...new Set([prepared, password])].map(async (text) =>
      sign(await derive(text, salt, iterations, KEY_BYTES, 'sha256'), 'Client Key'),
    ),
  );
}
