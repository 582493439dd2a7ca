import { setImmediate as nextTurn } from 'node:timers/promises';
import { invariant, messageOf } from '../../shared/errors.js';
import type { TableName } from '../../shared/writeset.js';
import type { CertDbStatus } from '../admin.js';
import type { CertDb } from '../certdb/certdb.js';
import { type CopySlot, MAX_COPY_BYTES } from '../certdb/copies.js';
import { within } from '../cluster/deadline.js';
import type { Roster } from '../cluster/roster.js';
import type { DurableState } from '../log/cluster-state.js';

/** Some milliseconds of work, after which commits get their turn. */
const ROWS_PER_TURN = 1000;
const MAX_REPLICA_WAIT_MS = 30_000;
const MAX_READ_MS = 300_000;
/** A failed load may have read a large table for nothing. */
const RETRY_MS = 60_000;

const TOO_LARGE = `the copies would take more than ${MAX_COPY_BYTES / 2 ** 20} MiB`;

interface Load {
  readonly slot: CopySlot;
  failure: { readonly reason: string; readonly atMs: number } | null;
}

/** Keeps a copy of each table chosen for extended certification, loading one at a time from a replica. */
export class CopyLoader {
  readonly #db: CertDb;
  readonly #state: DurableState;
  readonly #roster: Roster;
  readonly #loads = new Map<TableName, Load>();
  #loading = false;

  constructor(db: CertDb, state: DurableState, roster: Roster) {
    this.#db = db;
    this.#state = state;
    this.#roster = roster;
  }

  status(): CertDbStatus['extended'] {
    return this.#state.current.extended.map((table) => {
      const { slot, failure } = this.#loads.get(table) ?? {};
      const size = { table, tuples: slot?.copy?.tuples ?? 0, bytes: slot?.bytes ?? 0 };
      if (failure) return { ...size, state: 'failed', reason: failure.reason };
      return { ...size, state: slot?.ready ? 'ready' : 'loading' };
    });
  }

  /** Drops the copies that are no longer chosen, and starts the next load that is due. */
  review(): void {
    const chosen = this.#state.current.extended;
    for (const [table, load] of this.#loads) {
      if (load.slot.ended === 'too-large') fail(load, TOO_LARGE);
      if (load.slot.ended === 'unfit') fail(load, 'the rows in the log do not fit those that were read');
      if (chosen.includes(table)) continue;
      this.#db.copies.close(table);
      this.#loads.delete(table);
    }
    const due = this.#loading ? undefined : chosen.find((table) => this.#isDue(table));
    if (due !== undefined && this.#roster.freshest()) void this.#load(due);
  }

  /** The operator has chosen again, perhaps after mending the cause. */
  retryNow(): void {
    for (const [table, { failure }] of this.#loads) if (failure) this.#loads.delete(table);
  }

  close(): void {
    for (const table of this.#loads.keys()) this.#db.copies.close(table);
  }

  #isDue(table: TableName): boolean {
    const load = this.#loads.get(table);
    if (load?.failure) return performance.now() - load.failure.atMs >= RETRY_MS;
    return !load || load.slot.ended === 'outdated';
  }

  async #load(table: TableName): Promise<void> {
    const load: Load = { slot: this.#db.copies.open(table), failure: null };
    this.#loads.set(table, load);
    this.#loading = true;
    try {
      await this.#fill(table, load.slot);
    } catch (error) {
      // A table that changed under the read is simply read again.
      if (!load.slot.ended) fail(load, messageOf(error));
      load.slot.end('outdated');
    } finally {
      this.#loading = false;
    }
  }

  async #fill(table: TableName, slot: CopySlot): Promise<void> {
    const { copies, version: openedAt } = this.#db;
    // The slot hears only of later versions, so the rows must include all earlier ones.
    const source = () => this.#roster.members.find(({ current, applied }) => current && applied >= openedAt);
    await this.#roster.until(() => source() !== undefined, MAX_REPLICA_WAIT_MS);
    const port = source()?.connection?.port;
    if (!port) throw new Error('no replica is up to date');
    const read = await within(MAX_READ_MS, port.readTable(table, copies.freeBytes));
    if (!read) throw new Error('the replica did not send the rows in time');
    const { version, columns, rows } = read;
    invariant(version >= openedAt, 'a replica reads a table at the version that it reported, or later');
    for (let at = 0; at <= rows.length && !slot.ended; at += ROWS_PER_TURN) {
      slot.load(version, columns, rows.slice(at, at + ROWS_PER_TURN));
      if (copies.freeBytes < 0) slot.end('too-large');
      await nextTurn();
    }
    slot.finishLoading();
  }
}

function fail(load: Load, reason: string): void {
  load.failure ??= { reason, atMs: performance.now() };
}
