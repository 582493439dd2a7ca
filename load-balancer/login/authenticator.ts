import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { SqlError } from '../../shared/errors.js';
import type { Context } from '../context.js';
import { Search } from '../routing/search.js';
import { sessionGone } from '../sessions/backend.js';
import { endPointOf } from './channel-binding.js';
import type { Handshake } from './handshake.js';
import { ScramExchange } from './scram-exchange.js';
import { Throttle } from './throttle.js';
import { clientKeysOf, KEY_BYTES, matches, mockVerifier, parseVerifier, type Verifier } from './verifier.js';

/** SQL clients do not retry a refused login, so they wait this long for their turn before they get one. */
const MAX_TURN_WAIT_MS = 5000;
/** PostgreSQL cuts longer names, so they must not count as other users. */
const MAX_NAME_LENGTH = 63;

/** Too many wrong passwords for one user have come from one address. */
export class Throttled extends SqlError {
  constructor(user: string) {
    super('28000', `too many failed logins for user "${user}"`, { hint: 'Try again in a few seconds.' });
  }
}

/** Who claims to be whom. Failures count against the pair, so they hold up no other user or machine. */
export interface Claim {
  readonly user: string;
  readonly address: string;
}

const keyOf = ({ user, address }: Claim) => `${address} ${user.slice(0, MAX_NAME_LENGTH)}`;

/** Checks passwords, and yields the ClientKey with which a backend can log in as that user. */
export class Authenticator {
  readonly #context: Context;
  readonly #throttle = new Throttle();
  readonly #mockSecret = randomBytes(KEY_BYTES);

  constructor(context: Context) {
    this.#context = context;
  }

  async byScram(claim: Claim, handshake: Handshake): Promise<Buffer> {
    const verifier = await this.#verifierOf(claim.user);
    const certificate = handshake.tls?.getX509Certificate()?.raw;
    const exchange = new ScramExchange(verifier, certificate ? endPointOf(certificate) : null);
    handshake.write(exchange.offer());
    handshake.write(exchange.challenge(await handshake.readFrame()));
    const offered = exchange.clientKey(await handshake.readFrame());
    const clientKey = await this.#check(claim, verifier, [offered], MAX_TURN_WAIT_MS);
    handshake.write(exchange.accept());
    return clientKey;
  }

  async byPassword(claim: Claim, password: string): Promise<Buffer> {
    // Before the key derivation too, which is the costly part.
    if (this.#throttle.waitMs(keyOf(claim), performance.now()) > 0) throw new Throttled(claim.user);
    const verifier = await this.#verifierOf(claim.user);
    return this.#check(claim, verifier, await clientKeysOf(password, verifier), 0);
  }

  async #verifierOf(user: string): Promise<Verifier> {
    const stored = await new Search(this.#context).run({}, async (replica) => {
      const agent = this.#context.router.agentOf(replica);
      if (!agent) throw sessionGone();
      return agent.verifier(user);
    });
    return parseVerifier(user, stored) ?? mockVerifier(user, this.#mockSecret);
  }

  async #check(
    claim: Claim,
    verifier: Verifier,
    offered: readonly Buffer[],
    maxWaitMs: number,
  ): Promise<Buffer> {
    const key = keyOf(claim);
    const waitMs = this.#throttle.waitMs(key, performance.now());
    if (waitMs > maxWaitMs) throw new Throttled(claim.user);
    this.#throttle.take(key, performance.now());
    if (waitMs > 0) await sleep(waitMs);
    const clientKey = offered.find((candidate) => matches(verifier, candidate));
    if (!clientKey) {
      // Not the name: people type their password into that field.
      this.#context.logger.info({ address: claim.address }, 'a login failed');
      throw new SqlError('28P01', `password authentication failed for user "${claim.user}"`);
    }
    this.#throttle.giveBack(key);
    return clientKey;
  }
}
