import { ChangedRows } from '../../shared/meets.js';
import type { Read } from '../../shared/readset.js';
import { imageBytes, rowCount } from '../../shared/row-sizes.js';
import type { Refresh, RowChanges, TableName, Version } from '../../shared/writeset.js';

/** Of one table. Looking through more would cost about as much as applying them. */
const MAX_CHANGES = 256;
/** A larger change, and all before it, are taken to meet every read of their table. */
const MAX_ROWS = 32;
const MAX_CHARACTERS = 16 * 1024;

interface TableChanges {
  /** The newest version of which no rows are kept. */
  unknownAt: Version;
  kept: { readonly version: Version; readonly rows: ChangedRows }[];
}

function isSmall(changes: RowChanges): boolean {
  return !changes.slices && rowCount(changes) <= MAX_ROWS && imageBytes(changes) <= MAX_CHARACTERS;
}

/** The rows that the newest entries change, applied or not. It tells most reads that those are none of their concern. */
export class RecentRows {
  readonly #tables = new Map<TableName, TableChanges>();
  /** The newest entry that may have changed what any read sees. */
  #unknownAt: Version;

  /** It knows nothing of the entries up to `from`. */
  constructor(from: Version) {
    this.#unknownAt = from;
  }

  add({ version, writeset: { steps, altered } }: Refresh): void {
    if (altered.length > 0) this.#unknownAt = version;
    for (const step of steps) {
      if (step.kind === 'clear') this.#unknownAt = version;
      if (step.kind !== 'rows') continue;
      let table = this.#tables.get(step.table);
      if (!table) {
        table = { unknownAt: 0, kept: [] };
        this.#tables.set(step.table, table);
      }
      if (!isSmall(step)) table.unknownAt = version;
      else if (table.kept.push({ version, rows: new ChangedRows(step) }) > MAX_CHANGES)
        table.unknownAt = Math.max(table.unknownAt, table.kept.shift()?.version ?? 0);
    }
  }

  /** False only if no version after `after`, and up to `through`, has changed what the read sees. */
  mayMeet({ table: name, where }: Read, after: Version, through: Version): boolean {
    if (after >= through) return false;
    if (this.#unknownAt > after) return true;
    const table = this.#tables.get(name);
    if (!table) return false;
    if (table.unknownAt > after) return true;
    for (let at = table.kept.length - 1; at >= 0; at -= 1) {
      const change = table.kept[at];
      if (!change || change.version <= after) break;
      if (change.version <= through && change.rows.mayMeet(where)) return true;
    }
    return false;
  }

  forget(upTo: Version): void {
    this.#unknownAt = Math.max(this.#unknownAt, upTo);
    for (const [name, table] of this.#tables) {
      table.kept = table.kept.filter(({ version }) => version > upTo);
      if (table.kept.length === 0 && table.unknownAt <= upTo) this.#tables.delete(name);
    }
  }
}
