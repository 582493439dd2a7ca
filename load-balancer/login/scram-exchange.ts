import { randomBytes } from 'node:crypto';
import { SqlError } from '../../shared/errors.js';
import { Authentication, Backend } from '../../shared/wire/backend.js';
import {
  FieldReader,
  type Frame,
  FrameWriter,
  HEADER_BYTES,
  protocolViolation,
} from '../../shared/wire/frames.js';
import { Frontend } from '../../shared/wire/frontend.js';
import { maskClientKey, SCRAM_SHA_256, sign } from '../../shared/wire/scram.js';
import { KEY_BYTES, type Verifier } from './verifier.js';

const SCRAM_SHA_256_PLUS = `${SCRAM_SHA_256}-PLUS`;
const NONCE_BYTES = 18;

const CLIENT_FIRST = /^((n|y|p=tls-server-end-point),,)(n=[^,]*,r=([\x21-\x2b\x2d-\x7e]+)(?:,.*)?)$/s;
const CLIENT_FINAL = /^(c=([^,]*),r=([^,]*)(?:,.*)?),p=([^,]*)$/s;

const authentication = (kind: number) => new FrameWriter(Backend.Authentication).int32(kind);
const malformed = () => protocolViolation('malformed SCRAM message');

function expectResponse(frame: Frame): Frame {
  if (frame[0] === Frontend.Password) return frame;
  throw protocolViolation(`expected SASL response, got message type ${frame[0]}`);
}

/** The server's side of SCRAM-SHA-256 (RFC 5802 and 7677). Its methods are called in their order here. */
export class ScramExchange {
  readonly #verifier: Verifier;
  readonly #endPoint: Buffer | null;
  #binding = '';
  #nonce = '';
  #authMessage = '';

  /** With `endPoint`, the client may bind its login to our certificate. */
  constructor(verifier: Verifier, endPoint: Buffer | null) {
    this.#verifier = verifier;
    this.#endPoint = endPoint;
  }

  offer(): Frame {
    const writer = authentication(Authentication.Sasl);
    if (this.#endPoint) writer.string(SCRAM_SHA_256_PLUS);
    return writer.string(SCRAM_SHA_256).byte(0).end();
  }

  challenge(initialResponse: Frame): Frame {
    const reader = new FieldReader(expectResponse(initialResponse));
    const mechanism = reader.string();
    const endPoint = mechanism === SCRAM_SHA_256_PLUS ? this.#endPoint : null;
    if (!endPoint && mechanism !== SCRAM_SHA_256) {
      throw protocolViolation('client selected an invalid SASL authentication mechanism');
    }
    const [, header, flag, bare, clientNonce] = CLIENT_FIRST.exec(reader.value()?.toString() ?? '') ?? [];
    if (!header || !flag || flag.startsWith('p') !== (endPoint !== null)) throw malformed();
    // The client can bind and believes that we cannot: somebody has taken that out of our offer.
    if (flag === 'y' && this.#endPoint)
      throw new SqlError('28000', 'SCRAM channel binding negotiation error');

    const { salt, iterations } = this.#verifier;
    this.#binding = Buffer.concat([Buffer.from(header), endPoint ?? Buffer.alloc(0)]).toString('base64');
    this.#nonce = clientNonce + randomBytes(NONCE_BYTES).toString('base64');
    const serverFirst = `r=${this.#nonce},s=${salt.toString('base64')},i=${iterations}`;
    this.#authMessage = `${bare},${serverFirst}`;
    return authentication(Authentication.SaslContinue).bytes(Buffer.from(serverFirst)).end();
  }

  /** The ClientKey that the proof stands for. It is yet to be checked against the verifier. */
  clientKey(response: Frame): Buffer {
    const text = expectResponse(response).toString('utf8', HEADER_BYTES);
    const [, withoutProof, binding, nonce, encodedProof = ''] = CLIENT_FINAL.exec(text) ?? [];
    const proof = Buffer.from(encodedProof, 'base64');
    if (proof.length !== KEY_BYTES || nonce !== this.#nonce) throw malformed();
    if (binding !== this.#binding) throw new SqlError('28000', 'SCRAM channel binding check failed');
    this.#authMessage += `,${withoutProof}`;
    return maskClientKey(proof, this.#verifier.storedKey, this.#authMessage);
  }

  /** Proves to the client that we know its verifier, and lets it in. */
  accept(): Buffer {
    const signature = sign(this.#verifier.serverKey, this.#authMessage).toString('base64');
    const final = authentication(Authentication.SaslFinal).bytes(Buffer.from(`v=${signature}`));
    return Buffer.concat([final.end(), authentication(Authentication.Ok).end()]);
  }
}
