import type { Version } from '../../../shared/writeset.js';
import { Deposed } from '../lease.js';
import { checkFormat, DamagedLog, LOG_FORMAT } from '../store.js';
import { type Change, type Keyspace, MAX_OPERATIONS, MAX_TRANSACTION_BYTES } from './keyspace.js';

export const HEAD = 'head';
/** What a key and its framing add to a request. */
const OPERATION_BYTES = 256;

/** Says which of the other keys count. */
export interface Head {
  readonly format: number;
  readonly epoch: number;
  /** Rises with every transaction, so that one which is sent twice or arrives late changes nothing. */
  readonly serial: number;
  readonly firstVersion: Version;
  readonly lastVersion: Version;
  /** What the chunks take. */
  readonly bytes: number;
  /** Names the keys of the cluster's state. */
  readonly state: number | null;
  /** By register, the serials of its memos: after the first, and up to the second. */
  readonly memos: Readonly<Record<number, readonly [forgotten: number, last: number]>>;
}

export const NEW_HEAD: Head = {
  format: LOG_FORMAT,
  epoch: 0,
  serial: 0,
  firstVersion: 1,
  lastVersion: 0,
  bytes: 0,
  state: null,
  memos: {},
};

export function parseHead(value: Buffer): Head {
  let head: Head;
  try {
    head = JSON.parse(String(value));
  } catch {
    throw new DamagedLog('its head is unreadable');
  }
  checkFormat(head.format);
  return head;
}

/** Changes that one transaction must make together. */
export type Group = readonly Change[];

function sizeOf(group: Group): number {
  return group.reduce(
    (bytes, change) => bytes + OPERATION_BYTES + ('put' in change ? change.value.length : 0),
    0,
  );
}

/** The only way in which a leader writes. Each transaction replaces the head, and only if that is the one that we last wrote. */
export class HeadWriter {
  readonly #keys: Keyspace;
  #head: Head;
  #last: Promise<void> = Promise.resolve();

  constructor(keys: Keyspace, head: Head) {
    this.#keys = keys;
    this.#head = head;
  }

  get head(): Head {
    return this.#head;
  }

  /**
   * Takes as many transactions as the groups need, and changes the head's fields in the last. Calls take turns, and
   * after one has failed so do all.
   */
  write(groups: readonly Group[], fields: Partial<Head> = {}): Promise<void> {
    this.#last = this.#last.then(async () => {
      let changes: Change[] = [];
      let bytes = 0;
      for (const group of groups) {
        if (
          changes.length + group.length >= MAX_OPERATIONS ||
          bytes + sizeOf(group) > MAX_TRANSACTION_BYTES
        ) {
          await this.#transact(changes, {});
          [changes, bytes] = [[], 0];
        }
        changes.push(...group);
        bytes += sizeOf(group);
      }
      await this.#transact(changes, fields);
    });
    return this.#last;
  }

  async #transact(changes: readonly Change[], fields: Partial<Head>): Promise<void> {
    const head = { ...this.#head, ...fields, serial: this.#head.serial + 1 };
    const [before, value] = [JSON.stringify(this.#head), JSON.stringify(head)];
    const all = [...changes, { put: HEAD, value: Buffer.from(value) }];
    if (!(await this.#keys.change([{ key: HEAD, value: before }], all, { key: HEAD, value })))
      throw new Deposed();
    this.#head = head;
  }
}
