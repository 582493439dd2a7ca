import { SqlError } from '../../errors.js';
import { NoWitness } from '../../links/certifier-link.js';
import { TICK_MS } from '../liveness.js';
import { LinkLost, type Rpc } from '../rpc.js';
import type { CertifierApi } from './messages.js';

export type CertifierRpc = Rpc<CertifierApi>;

/** Three times what a failover takes. */
export const PATIENCE_MS = 15_000;
/** A client connection has at most a few calls open, so this is far above any number of connections. */
const MAX_CALLS = 100_000;

interface Call {
  send(rpc: CertifierRpc): Promise<unknown>;
  resolve(value: unknown): void;
  reject(error: unknown): void;
  /** Of a request that commits if it arrives. */
  readonly transactionId: string | undefined;
  sent: boolean;
  /** Time without a certifier, over all outages. */
  waitedMs: number;
}

/** Unanswered calls. Each is sent on every new link until it is answered or has waited too long. */
export class Outbox {
  readonly #calls = new Set<Call>();
  readonly #patienceMs: number;
  #rpc: CertifierRpc | undefined;
  #sweeper: NodeJS.Timeout | undefined;
  #closedWith: Error | undefined;

  constructor(patienceMs: number) {
    this.#patienceMs = patienceMs;
  }

  get rpc(): CertifierRpc | undefined {
    return this.#rpc;
  }

  /** `send` must be safe to repeat. */
  call<Result>(send: (rpc: CertifierRpc) => Promise<Result>, transactionId?: string): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (this.#closedWith) throw this.#closedWith;
      if (this.#calls.size >= MAX_CALLS) throw noCertifier();
      const call: Call = { send, resolve, reject, transactionId, sent: false, waitedMs: 0 };
      this.#calls.add(call);
      if (this.#rpc) this.#send(call, this.#rpc);
      else this.#startSweeping();
    });
  }

  connected(rpc: CertifierRpc): void {
    this.#stopSweeping();
    this.#rpc = rpc;
    for (const call of this.#calls) this.#send(call, rpc);
  }

  disconnected(): void {
    this.#rpc = undefined;
    if (this.#calls.size > 0) this.#startSweeping();
  }

  rejectAll(error: Error): void {
    for (const call of this.#calls) this.#giveUp(call, error);
    this.#stopSweeping();
  }

  close(error: Error = noCertifier()): void {
    this.#closedWith ??= error;
    this.#rpc = undefined;
    this.rejectAll(error);
  }

  #send(call: Call, rpc: CertifierRpc): void {
    call.sent = true;
    call.send(rpc).then(
      (value) => {
        this.#calls.delete(call);
        call.resolve(value);
      },
      (error) => {
        if (endsLink(error)) {
          // So that a certifier which accepts links and fails every call is not tried for ever.
          call.waitedMs += TICK_MS;
          if (call.waitedMs >= this.#patienceMs) this.#giveUp(call, noCertifier());
          rpc.close(error.message);
          return;
        }
        this.#calls.delete(call);
        call.reject(error);
      },
    );
  }

  #giveUp(call: Call, error: Error): void {
    this.#calls.delete(call);
    call.reject(call.sent && call.transactionId !== undefined ? outcomeUnknown(call.transactionId) : error);
  }

  #startSweeping(): void {
    this.#sweeper ??= setInterval(() => {
      for (const call of this.#calls) {
        call.waitedMs += TICK_MS;
        if (call.waitedMs >= this.#patienceMs) this.#giveUp(call, noCertifier());
      }
      if (this.#calls.size === 0) this.#stopSweeping();
    }, TICK_MS);
  }

  #stopSweeping(): void {
    clearInterval(this.#sweeper);
    this.#sweeper = undefined;
  }
}

/** Whether another certifier may do better: the link broke, or its certifier has stopped. */
export function endsLink(error: unknown): error is Error {
  if (error instanceof NoWitness) return false;
  return error instanceof LinkLost || (error instanceof SqlError && ['57P03', '08007'].includes(error.code));
}

function noCertifier(): SqlError {
  return new SqlError('57P03', 'no certifier can be reached', {
    hint: 'Try again later. Reads with onecopy.consistency = eventual need no certifier.',
  });
}

function outcomeUnknown(id: string): SqlError {
  return new SqlError('08007', 'the outcome of the commit is unknown', {
    detail: `The certifier did not answer for transaction ${id}.`,
    hint: `Ask GET /v1/transactions/${id} once a certifier is back.`,
  });
}
