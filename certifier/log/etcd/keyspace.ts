import type { Gateway } from './gateway.js';

/** etcd's own limits, by default, are 128 operations and 1.5 MiB for a transaction. */
export const MAX_OPERATIONS = 128;
export const MAX_TRANSACTION_BYTES = 1400 * 2 ** 10;
/** Sorts after every key of ours. */
export const END = '~';

export interface Span {
  readonly from: string;
  /** The first key after it. Without one it is a single key. */
  readonly to?: string;
}

export type Change = { readonly put: string; readonly value: Uint8Array } | { readonly drop: Span };

export interface Read extends Span {
  readonly limit?: number;
  readonly keysOnly?: boolean;
}

/** A revision of 0 says that the key does not exist. */
export type Condition = { readonly key: string } & (
  | { readonly value: string }
  | { readonly revision: number }
);

export interface Pair {
  readonly key: string;
  readonly value: Buffer;
  /** That of its last change. */
  readonly revision: number;
}

interface TransactionReply {
  readonly succeeded?: boolean;
  readonly responses?: readonly {
    readonly response_range?: {
      readonly kvs?: readonly { key: string; value?: string; mod_revision: string }[];
    };
  }[];
}

/** Numbers sort as their keys do. */
export function ordinal(value: number, digits = 14): string {
  return value.toString(16).padStart(digits, '0');
}

function base64(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('base64');
}

/** The keys of one cluster. Every read is linearizable. */
export class Keyspace {
  readonly gateway: Gateway;

  constructor(gateway: Gateway) {
    this.gateway = gateway;
  }

  /** As of one revision. */
  async read(...reads: readonly Read[]): Promise<Pair[][]> {
    const success = reads.map((read) => this.#range(read));
    return this.#pairs(await this.gateway.call('kv/txn', { success }));
  }

  async list(read: Read): Promise<Pair[]> {
    return (await this.read(read))[0] ?? [];
  }

  /** Returns whether the changes have been made. They have if `proof` holds, which tells an earlier attempt's work from another's. */
  async change(
    conditions: readonly Condition[],
    changes: readonly Change[],
    proof?: { key: string; value: string },
  ): Promise<boolean> {
    const reply = await this.gateway.call<TransactionReply>('kv/txn', {
      compare: conditions.map((condition) => ({
        key: this.#key(condition.key),
        ...('value' in condition
          ? { target: 'VALUE', value: base64(Buffer.from(condition.value)) }
          : { target: 'MOD', mod_revision: String(condition.revision) }),
      })),
      success: changes.map((change) =>
        'put' in change
          ? { request_put: { key: this.#key(change.put), value: base64(change.value) } }
          : { request_delete_range: this.#span(change.drop) },
      ),
      failure: proof ? [this.#range({ from: proof.key })] : [],
    });
    return (
      reply.succeeded === true ||
      (proof !== undefined && String(this.#pairs(reply)[0]?.[0]?.value) === proof.value)
    );
  }

  #key(key: string): string {
    return Buffer.from(this.gateway.address.prefix + key).toString('base64');
  }

  #span({ from, to }: Span): object {
    return { key: this.#key(from), range_end: to && this.#key(to) };
  }

  #range(read: Read): object {
    return { request_range: { ...this.#span(read), limit: read.limit, keys_only: read.keysOnly } };
  }

  #pairs({ responses = [] }: TransactionReply): Pair[][] {
    const skipped = this.gateway.address.prefix.length;
    return responses.map(({ response_range: range }) =>
      (range?.kvs ?? []).map(({ key, value = '', mod_revision: revision }) => ({
        key: Buffer.from(key, 'base64').toString().slice(skipped),
        value: Buffer.from(value, 'base64'),
        revision: Number(revision),
      })),
    );
  }
}
