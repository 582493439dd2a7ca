import { SqlError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { DurableState } from './cluster-state.js';
import type { CommitLog } from './commit-log.js';

/** One for each connection of a large cluster. */
const MAX_OPEN = 10_000;
/** What the open uploads together may add to a store that has a `room`. */
const MAX_BYTES_IN_ROOM = 2 ** 30;
/** A transaction that is left open does not hold more of the log than this. */
const MAX_HELD_VERSIONS = 5_000_000;
/** Beyond this many, the oldest two count as one. */
const MAX_SPANS = 100;

interface Upload {
  readonly owner: object;
  readonly first: Version;
  bytes: number;
}

/** Knows which stretches of the log belong together: the slices of large transactions, open or committed, and their entries. */
export class Uploads {
  readonly #log: CommitLog;
  readonly #state: DurableState;
  readonly #open = new Map<string, Upload>();

  constructor(log: CommitLog, state: DurableState) {
    this.#log = log;
    this.#state = state;
  }

  /** Before a slice gets this version. Throws if there is no room for it. */
  add(name: string, owner: object, version: Version, bytes: number): void {
    const upload = this.#open.get(name) ?? { owner, first: version, bytes: 0 };
    const held = [...this.#open.values()].reduce((sum, each) => sum + each.bytes, bytes);
    if (this.#open.size >= MAX_OPEN || (this.#log.store.room && held > MAX_BYTES_IN_ROOM))
      throw new SqlError('54000', 'the log has no room for the rows of this transaction', {
        detail: 'On etcd, all open transactions together may change 1GB.',
        hint: 'Split the work into several transactions.',
      });
    upload.bytes += bytes;
    this.#open.set(name, upload);
  }

  /** Whether these slices are sure to stay, for the log's cuts and for backups. Not so after a broken link. */
  holds(name: string | undefined, slices: readonly Version[]): boolean {
    const first = this.#open.get(name ?? '')?.first;
    return (
      first !== undefined &&
      slices.every((version) => version >= first && version <= this.#log.durableVersion)
    );
  }

  /** In the turn in which the entry enters the log. */
  committed(name: string | undefined, version: Version): void {
    const upload = this.#open.get(name ?? '');
    if (!upload) return;
    const spans = [
      ...this.#state.current.spans.filter(([, last]) => last >= this.#log.firstVersion),
      [upload.first, version] as const,
    ];
    const [oldest, next, ...rest] = spans;
    const merged = oldest && next && spans.length > MAX_SPANS;
    this.#state.update({ spans: merged ? [[Math.min(oldest[0], next[0]), next[1]], ...rest] : spans });
  }

  end(name: string): void {
    this.#open.delete(name);
  }

  endAllOf(owner: object): void {
    for (const [name, upload] of this.#open) if (upload.owner === owner) this.#open.delete(name);
  }

  /** Their transactions will be told that they are too old. */
  dropOverdue(): void {
    const { store, durableVersion } = this.#log;
    const overfull = store.room && (store.bytes ?? 0) > store.room.logBytes + MAX_BYTES_IN_ROOM;
    for (const [name, { first }] of this.#open)
      if (overfull || durableVersion - first > MAX_HELD_VERSIONS) this.#open.delete(name);
  }

  /** The latest version, up to this one, after which the log has all slices of all its entries, those yet to come included. */
  wholeAfter(version: Version): Version {
    let after = version;
    for (const { first } of this.#open.values()) after = Math.min(after, first - 1);
    // Newest first, since each step back can only reach into an older one.
    for (const [first, last] of this.#state.current.spans.toReversed())
      if (last > after) after = Math.min(after, first - 1);
    return after;
  }
}
