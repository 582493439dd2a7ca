import type { Membership } from '../../shared/links/certifier-link.js';
import { MAX_RECORDED_BYTES, MAX_RECORDED_ROWS } from '../../shared/row-sizes.js';
import { HASH_BYTES, hashKey, packSlice, SLICE_BYTES, unpackSlice } from '../../shared/slices.js';
import type { NetRows, TableKeys, TableName, Version } from '../../shared/writeset.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Relation } from '../catalog/model.js';
import { holdsUnreadable } from '../catalog/plain-tables.js';
import { KeyBuilder } from './keys.js';
import { type Change, netOf } from './net.js';
import { atOnce } from './pace.js';
import { shapeOf } from './shape.js';

/** With this many on their way to the log, the backend is left unread. */
const MAX_IN_FLIGHT = 4;
const PAGE_BYTES = 2 ** 18 * HASH_BYTES;
/** A transaction with more keys to check than fit these conflicts with any change to the tables of the others. */
const MAX_PAGES = 48;

/** Some changes to one table that have left memory. */
export interface Slice {
  readonly rows: number;
  readonly onlyInserts: boolean;
  /** Null until it is in the log. */
  version: Version | null;
}

/** The size of some changes to one table. */
export class Tally {
  rows = 0;
  bytes = 0;

  add({ before, after }: Change): void {
    this.rows += 1;
    this.bytes += (before?.length ?? 0) + (after?.length ?? 0);
  }

  /** CertDB keeps no rows of such a change, so slicing costs no other transaction an abort. */
  get large(): boolean {
    return this.rows > MAX_RECORDED_ROWS || this.bytes > MAX_RECORDED_BYTES;
  }
}

/** Keys that PostgreSQL must compute need all rows at the commit. */
export function maySlice(relation: Relation | null): boolean {
  return !relation?.uniques.some(({ key }) => key.kind === 'hashed');
}

export interface UploadHost {
  readonly membership: Pick<Membership, 'addSlice' | 'readSlice' | 'endUpload'>;
  readonly catalog: Catalog;
  nextId(): string;
}

/** Sends one transaction's rows to the log as they come, and keeps of them only the hashes of the keys to check. */
export class Upload {
  readonly name: string;
  /** Some row may hold a value that a plain table does not read back. */
  unreadable = false;
  /** The tables of the keys that there was no room for. */
  readonly unchecked = new Set<TableName>();
  readonly #host: UploadHost;
  readonly #throttle: (throttled: boolean) => void;
  readonly #inFlight = new Set<Promise<void>>();
  readonly #pages: { readonly table: TableName; readonly hashes: Buffer; bytes: number }[] = [];
  #failure: unknown = null;
  #closed = false;

  constructor(host: UploadHost, throttle: (throttled: boolean) => void) {
    this.name = host.nextId();
    this.#host = host;
    this.#throttle = throttle;
  }

  get checks(): TableKeys[] {
    return this.#pages.map(({ table, hashes, bytes }) => ({
      table,
      keys: [],
      hashes: hashes.subarray(0, bytes),
    }));
  }

  /** `changes` must be in the order in which they were made, unless all are insertions. Without a relation they need no keys. */
  cut(table: TableName, relation: Relation | null, changes: readonly Change[]): Slice[] {
    const slices: Slice[] = [];
    let [from, tally] = [0, new Tally()];
    for (const change of changes) {
      tally.add(change);
      if (tally.bytes < SLICE_BYTES && from + tally.rows < changes.length) continue;
      slices.push(this.#send(table, relation, changes.slice(from, from + tally.rows)));
      [from, tally] = [from + tally.rows, new Tally()];
    }
    return slices;
  }

  /** Resolves once every slice has its version. */
  async settled(): Promise<void> {
    await Promise.all(this.#inFlight);
    if (this.#failure) throw this.#failure;
  }

  async read({ version }: Slice): Promise<NetRows> {
    return unpackSlice(await this.#host.membership.readSlice(version ?? 0));
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#throttle(false);
    void Promise.all(this.#inFlight).then(() => this.#host.membership.endUpload(this.name));
  }

  #send(table: TableName, relation: Relation | null, changes: readonly Change[]): Slice {
    const slice: Slice = {
      rows: changes.length,
      onlyInserts: changes.every(({ before }) => before === null),
      version: null,
    };
    if (this.#failure || this.#closed) return slice;
    const { catalog, membership } = this.#host;
    const rows = atOnce(netOf(changes, relation && shapeOf(relation).keyOf));
    const known = catalog.byName(table);
    this.unreadable ||= !known || holdsUnreadable(known, catalog.types, rows);
    if (relation) this.#hashKeys(relation, changes);
    const sending = membership
      .addSlice(this.name, packSlice(rows))
      .then(
        (version) => {
          slice.version = version;
        },
        (error: unknown) => {
          this.#failure ??= error;
        },
      )
      .then(() => {
        this.#inFlight.delete(sending);
        if (this.#inFlight.size < MAX_IN_FLIGHT && !this.#closed) this.#throttle(false);
      });
    if (this.#inFlight.add(sending).size >= MAX_IN_FLIGHT) this.#throttle(true);
    return slice;
  }

  #hashKeys(relation: Relation, changes: readonly Change[]): void {
    const builder = new KeyBuilder();
    for (const change of changes) builder.add(relation, change);
    for (const { table, keys } of builder.checks.list()) {
      let page = this.#pages.findLast((each) => each.table === table);
      for (const key of keys) {
        if (!page || page.bytes === PAGE_BYTES) {
          if (this.#pages.length === MAX_PAGES) {
            this.unchecked.add(table);
            break;
          }
          page = { table, hashes: Buffer.allocUnsafeSlow(PAGE_BYTES), bytes: 0 };
          this.#pages.push(page);
        }
        hashKey(key, page.hashes, page.bytes);
        page.bytes += HASH_BYTES;
      }
    }
  }
}
