import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import type { LeaseRecord, Sighting } from '../lease.js';
import { DamagedLog, LOG_FORMAT } from '../store.js';
import { HEAD, type Head, NEW_HEAD, parseHead } from './head.js';
import { END, type Keyspace } from './keyspace.js';

const LEASE = 'lease';
const PROBE_MS = 100;

/** A certifier that is part of a node. */
export interface Candidate {
  readonly name: string;
  /** Where the other nodes reach it. */
  readonly address: string;
}

interface Lease {
  /** Tells our own write from any other. */
  readonly term: string;
  readonly leased: boolean;
  readonly holder?: Candidate;
  /** The node for which the lease was given up. */
  readonly heir?: string;
}

/** The lease in a key of its own. Writing it again is a beat, and so is any write to the log. */
export class EtcdLeaseRecord implements LeaseRecord {
  /** As we wrote it when we took the lease. */
  head: Head = NEW_HEAD;
  /** The node that had the lease before us, if it fell silent. */
  silent: string | undefined;
  heir: string | undefined;
  readonly #keys: Keyspace;
  readonly #own: Lease;
  readonly #sighted: (leader: Candidate | null) => void;
  #seen: { lease: Lease | null; head: Head; revisions: readonly [number, number] } | null = null;

  constructor(
    keys: Keyspace,
    holder: Candidate | undefined,
    sighted: (leader: Candidate | null) => void = () => {},
  ) {
    this.#keys = keys;
    this.#own = { term: randomUUID(), leased: true, holder };
    this.#sighted = sighted;
  }

  async look(): Promise<Sighting> {
    const [[leasePair] = [], [headPair] = []] = await this.#keys.read({ from: LEASE }, { from: HEAD });
    if (leasePair && !headPair) throw new DamagedLog('it has no head');
    const lease: Lease | null = leasePair ? JSON.parse(String(leasePair.value)) : null;
    const revisions = [leasePair?.revision ?? 0, headPair?.revision ?? 0] as const;
    this.#seen = { lease, head: headPair ? parseHead(headPair.value) : NEW_HEAD, revisions };
    this.#sighted((lease?.leased && lease.holder) || null);
    const reserved = lease?.heir !== undefined && lease.heir !== this.#own.holder?.name;
    return { beat: revisions.join(), leased: lease?.leased === true || reserved };
  }

  async holderIsGone(): Promise<boolean> {
    const address = this.#seen?.lease?.leased && this.#seen.lease.holder?.address;
    if (!address) return false;
    const { hostname, port, protocol } = new URL(address);
    const socket = connect(
      Number(port) || (protocol === 'https:' ? 443 : 80),
      hostname.replace(/^\[|\]$/g, ''),
    );
    return once(socket, 'connect', { signal: AbortSignal.timeout(PROBE_MS) })
      .then(
        () => false,
        (error: NodeJS.ErrnoException) => error.code === 'ECONNREFUSED',
      )
      .finally(() => socket.destroy());
  }

  async take(): Promise<number | null> {
    if (!this.#seen) return null;
    const { lease, head: before, revisions } = this.#seen;
    const head = { ...before, format: LOG_FORMAT, epoch: before.epoch + 1, serial: before.serial + 1 };
    const value = JSON.stringify(this.#own);
    const unchanged = [
      { key: LEASE, revision: revisions[0] },
      { key: HEAD, revision: revisions[1] },
    ];
    const changes = [
      { put: LEASE, value: Buffer.from(value) },
      { put: HEAD, value: Buffer.from(JSON.stringify(head)) },
    ];
    if (!(await this.#keys.change(unchanged, changes, { key: LEASE, value }))) return null;
    this.head = head;
    this.silent = lease?.leased ? lease.holder?.name : undefined;
    this.#sighted(this.#own.holder ?? null);
    return head.epoch;
  }

  renew(): Promise<boolean> {
    return this.#replace(this.#own);
  }

  async release(): Promise<void> {
    await this.#replace({ ...this.#own, leased: false, heir: this.heir });
  }

  #replace(lease: Lease): Promise<boolean> {
    const ours = { key: LEASE, value: JSON.stringify(this.#own) };
    return this.#keys.change([ours], [{ put: LEASE, value: Buffer.from(JSON.stringify(lease)) }]);
  }
}

/** Lets a leader know that this node could take its place. */
export async function enrol(keys: Keyspace, { name, address }: Candidate): Promise<void> {
  await keys.change([], [{ put: `node/${name}`, value: Buffer.from(address) }]);
}

export async function enrolled(keys: Keyspace): Promise<Candidate[]> {
  const pairs = await keys.list({ from: 'node/', to: `node/${END}` });
  return pairs.map(({ key, value }) => ({ name: key.slice('node/'.length), address: String(value) }));
}
