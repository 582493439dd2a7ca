import type { Refresh, TableName, Version } from '../../shared/writeset.js';

/** Larger writesets are left to the watchdog and the certifier. */
const MAX_KEYS = 1000;

/** Known here only by its identity. */
type Transaction = object;

interface Holder {
  readonly keys: string[];
  readonly lose: (table: TableName, winner: Version) => void;
  /** The id under which it has asked for a verdict. */
  id: string | null;
}

/**
 * Early certification (SGSI section IV-B): a local transaction that has changed the same row as a
 * refresh is bound to lose, and until it does it keeps that refresh waiting.
 */
export class EarlyCertifier {
  /** The rows that received, unapplied refreshes change. */
  readonly #pending = new Map<string, Version>();
  /** Those that came while no transaction was following its rows. Most are applied before one does. */
  readonly #unindexed: Refresh[] = [];
  readonly #holderOfKey = new Map<string, Holder>();
  readonly #holders = new Map<Transaction, Holder>();

  received(entry: Refresh): void {
    this.#unindexed.push(entry);
    if (this.#holders.size > 0) this.#index();
  }

  /** In the order of their versions. */
  applied({ version, writeset }: Refresh): void {
    if (this.#unindexed[0]?.version === version) {
      this.#unindexed.shift();
      return;
    }
    for (const { table, keys } of writeset.marks) {
      if (keys.length > MAX_KEYS) continue;
      for (const key of keys)
        if (this.#pending.get(table + key) === version) this.#pending.delete(table + key);
    }
  }

  /** Whether it is still worth reporting this transaction's rows. */
  follows(tx: Transaction): boolean {
    return (this.#holders.get(tx)?.keys.length ?? 0) < MAX_KEYS;
  }

  /** Returns the version that has already won this row, if one has. Otherwise `lose` may be called later. */
  changed(tx: Transaction, table: TableName, key: string, lose: Holder['lose']): Version | undefined {
    let holder = this.#holders.get(tx);
    if (!holder) {
      this.#index();
      holder = { keys: [], lose, id: null };
      this.#holders.set(tx, holder);
    }
    holder.keys.push(table + key);
    this.#holderOfKey.set(table + key, holder);
    return this.#pending.get(table + key);
  }

  certifying(tx: Transaction, id: string): void {
    const holder = this.#holders.get(tx);
    if (holder) holder.id = id;
  }

  release(tx: Transaction): void {
    const holder = this.#holders.get(tx);
    if (!holder) return;
    this.#holders.delete(tx);
    for (const key of holder.keys) if (this.#holderOfKey.get(key) === holder) this.#holderOfKey.delete(key);
  }

  #index(): void {
    for (const { id, version, writeset } of this.#unindexed.splice(0)) {
      for (const { table, keys } of writeset.marks) {
        if (keys.length > MAX_KEYS) continue;
        for (const key of keys) {
          this.#pending.set(table + key, version);
          const holder = this.#holderOfKey.get(table + key);
          if (holder && holder.id !== id) holder.lose(table, version);
        }
      }
    }
  }
}
