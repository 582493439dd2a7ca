import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../../shared/errors.js';
import type { Version } from '../../../shared/writeset.js';
import { within } from '../../cluster/deadline.js';
import { Lease } from '../lease.js';
import {
  type Chunk,
  type Extent,
  type LogBatch,
  type LogHead,
  type LogPeer,
  type LogStore,
  MAX_PARTS,
  type Memo,
  type PartRange,
  REGISTER,
  type Room,
} from '../store.js';
import { parseEtcdUrl } from './address.js';
import { chunksBetween, chunksOf, extentsOf, partOf, putChunk, slicesOf, storedBytes } from './chunk-keys.js';
import { EtcdError, Gateway } from './gateway.js';
import { HeadWriter } from './head.js';
import { type Change, END, Keyspace, ordinal, type Span } from './keyspace.js';
import { type Candidate, EtcdLeaseRecord, enrol, enrolled } from './lease-record.js';
import { Memos } from './memos.js';
import { compact, makeRoom, shrinkOneMember } from './space.js';

/** With etcd's own election, which takes up to two seconds, and the rejoining of agents, a failover takes under three. */
const LEASE_MS = 1500;
/** Closing must not wait for an etcd that has gone silent. */
const MAX_CLOSE_MS = 1000;
const PROBE_MS = 2000;
const TIDY_EVERY_MS = 5000;

/** With the largest writeset on top, these fit etcd's default quota of 2 GiB. A memo takes up to 400 bytes. */
const ROOM: Room = {
  logBytes: 768 * 2 ** 20,
  memos: { [REGISTER.agents]: 300_000, [REGISTER.outside]: 100_000, [REGISTER.keys]: 300_000 },
};

export interface EtcdLogOptions {
  readonly url: string;
  /** Ends the wait for the lease. */
  readonly signal?: AbortSignal;
  /** Must be the same for all certifiers of one log. */
  readonly leaseMs?: number;
  readonly logger?: Logger;
  readonly node?: Candidate & { sighted(leader: Candidate | null): void };
}

/** Stands by until no other certifier holds the log, then takes it over. */
export async function openEtcdLog(options: EtcdLogOptions): Promise<LogStore> {
  const { url, signal, leaseMs = LEASE_MS, node, logger } = options;
  const gateway = new Gateway(parseEtcdUrl(url));
  const keys = new Keyspace(gateway);
  const candidate = node && { name: node.name, address: node.address };
  const record = new EtcdLeaseRecord(keys, candidate, node?.sighted);
  const giveUp = (): void => gateway.close();
  let log: EtcdLog | undefined;
  signal?.addEventListener('abort', giveUp);
  try {
    if (candidate) await enrol(keys, candidate);
    log = new EtcdLog(keys, record, await Lease.acquire(record, leaseMs, signal));
    await log.dropStaged();
    void log.keepTidy(logger);
    return log;
  } catch (error) {
    if (error instanceof EtcdError && error.outOfSpace) await makeRoom(gateway).catch(() => {});
    await log?.close();
    gateway.close();
    throw error;
  } finally {
    signal?.removeEventListener('abort', giveUp);
  }
}

const stateKey = (id: number): string => `state/${ordinal(id)}/`;

class EtcdLog implements LogStore {
  readonly kind = 'etcd';
  readonly room = ROOM;
  readonly epoch: number;
  readonly vacantMs: number;
  readonly lost: Promise<Error>;
  readonly #keys: Keyspace;
  readonly #record: EtcdLeaseRecord;
  readonly #lease: Lease;
  readonly #writer: HeadWriter;
  readonly #memos: Memos;
  readonly #closed = new AbortController();
  #stagedBytes = 0;

  constructor(keys: Keyspace, record: EtcdLeaseRecord, lease: Lease) {
    this.epoch = lease.epoch;
    this.vacantMs = lease.vacantMs;
    this.lost = lease.lost;
    this.#keys = keys;
    this.#record = record;
    this.#lease = lease;
    this.#writer = new HeadWriter(keys, record.head);
    this.#memos = new Memos(keys, this.#writer);
  }

  get bytes(): number {
    return this.#writer.head.bytes;
  }

  get silentNode(): string | undefined {
    return this.#record.silent;
  }

  leads(): boolean {
    return this.#lease.valid();
  }

  confirmLead(): Promise<void> {
    return this.#lease.confirm();
  }

  async nodes(): Promise<string[]> {
    return (await enrolled(this.#keys)).map(({ name }) => name);
  }

  peers(): Promise<LogPeer[]> {
    const { gateway } = this.#keys;
    return Promise.all(
      gateway.address.endpoints.map(async (endpoint) => {
        // One that is cut off from the others has no leader.
        const status = await gateway
          .callAt<{ leader?: string }>(endpoint, 'maintenance/status', {}, PROBE_MS)
          .catch(() => null);
        return { role: 'etcd', name: endpoint.host, answers: Boolean(status?.leader) };
      }),
    );
  }

  bequeath(node: string): void {
    this.#record.heir = node;
  }

  /** An earlier leader may have stopped in the middle of a batch. */
  async dropStaged(): Promise<void> {
    const staged = chunksBetween(this.#writer.head.lastVersion);
    if ((await this.#bytesIn(staged)) > 0) await this.#writer.write([[{ drop: staged }]]);
    await this.#memos.dropStaged(Object.values(REGISTER));
  }

  /** Until it is closed. */
  async keepTidy(logger: Logger | undefined): Promise<void> {
    const { signal } = this.#closed;
    let lastReason = '';
    while (await sleep(TIDY_EVERY_MS, true, { signal, ref: false }).catch(() => false)) {
      try {
        await this.#memos.sweep();
        await compact(this.#keys.gateway);
        await shrinkOneMember(this.#keys.gateway);
      } catch (error) {
        const reason = messageOf(error);
        if (!signal.aborted && reason !== lastReason) logger?.warn({ reason }, "cannot free etcd's space");
        lastReason = reason;
      }
    }
  }

  async head(): Promise<LogHead> {
    const { firstVersion, lastVersion, state: id } = this.#writer.head;
    if (id === null) return { firstVersion, lastVersion, state: null };
    const slices = await this.#keys.list({ from: stateKey(id), to: stateKey(id) + END });
    return { firstVersion, lastVersion, state: Buffer.concat(slices.map(({ value }) => value)) };
  }

  async append(batch: LogBatch): Promise<void> {
    const { head } = this.#writer;
    const { lastVersion, firstVersion = head.firstVersion } = batch;
    const { groups, memos } = this.#memos.changes(batch);
    const chunks = batch.chunks.flatMap(putChunk);
    groups.push(...chunks);
    // They count only with the last transaction, so what they replace must go in that very one.
    const drops: Change[] = [];
    let { state } = head;
    if (batch.state) {
      state = head.serial + 1;
      const key = stateKey(state);
      groups.push(...slicesOf(batch.state).map((value, slice) => [{ put: key + ordinal(slice, 4), value }]));
      drops.push({ drop: { from: 'state/', to: key } });
    }
    this.#stagedBytes += storedBytes(chunks.flat().map(({ put }) => put));
    let { bytes } = head;
    if (lastVersion > head.lastVersion) [bytes, this.#stagedBytes] = [bytes + this.#stagedBytes, 0];
    if (firstVersion > head.firstVersion) {
      const cut = chunksBetween(head.firstVersion - 1, firstVersion - 1);
      bytes -= await this.#bytesIn(cut);
      drops.push({ drop: cut });
    }
    await this.#writer.write([...groups, drops], { firstVersion, lastVersion, bytes, state, memos });
  }

  /** A window at a time, since etcd walks all of a range whatever its limit. */
  async extents(after: Version, limit: number): Promise<Extent[]> {
    const { firstVersion, lastVersion } = this.#writer.head;
    const extents: Extent[] = [];
    let from = Math.max(after, firstVersion - 1);
    for (let window = limit; extents.length < limit && from < lastVersion; from += window, window *= 2) {
      const span = chunksBetween(from, Math.min(from + window, lastVersion));
      extents.push(...extentsOf(await this.#keys.list({ ...span, keysOnly: true })));
    }
    return extents.slice(0, limit);
  }

  async chunks(after: Version, upTo: Version, [from, to]: PartRange): Promise<Chunk[]> {
    const all = chunksBetween(after, upTo);
    if (from === 0 && to >= MAX_PARTS - 1) return chunksOf(await this.#keys.list(all));
    const wanted = ({ key }: { key: string }): boolean => partOf(key) >= from && partOf(key) <= to;
    const keys = (await this.#keys.list({ ...all, keysOnly: true })).filter(wanted);
    if (!keys[0]) return [];
    return chunksOf(
      (await this.#keys.list({ from: keys[0].key, to: `${keys.at(-1)?.key}/` })).filter(wanted),
    );
  }

  recall(names: readonly string[]): Promise<Memo[]> {
    return this.#memos.recall(names);
  }

  oldestMemos(register: number, limit: number, afterSerial = 0): Promise<Memo[]> {
    return this.#memos.oldest(register, limit, afterSerial);
  }

  async lastSerial(register: number): Promise<number> {
    return this.#memos.lastSerial(register);
  }

  async close(): Promise<void> {
    this.#closed.abort();
    await within(MAX_CLOSE_MS, Promise.allSettled([this.#lease.release()]));
    this.#keys.gateway.close();
  }

  async #bytesIn(span: Span): Promise<number> {
    return storedBytes((await this.#keys.list({ ...span, keysOnly: true })).map(({ key }) => key));
  }
}
