import { type Fields, parseImage } from './image.js';
import type { Comparison, Predicate } from './readset.js';
import type { Column, RowChanges } from './writeset.js';

/** A number holds any integer of this many characters exactly. */
const MAX_EXACT_CHARACTERS = 15;

/** NaN unless the text is surely that integer. */
function integerOf(text: string): number {
  const value = text.length <= MAX_EXACT_CHARACTERS ? Number(text) : Number.NaN;
  return Number.isInteger(value) && text !== '' ? value : Number.NaN;
}

function mayCompare(column: Column | undefined, stored: string, op: Comparison, wanted: string): boolean {
  if (column?.kind === 'text') return op !== '=' || stored === wanted;
  if (column?.kind !== 'int') return true;
  // Each test is turned round, so that NaN passes it.
  const above = integerOf(stored) - integerOf(wanted);
  switch (op) {
    case '=':
      return !(above < 0 || above > 0);
    case '<>':
      return above !== 0;
    case '<':
      return !(above >= 0);
    case '<=':
      return !(above > 0);
    case '>':
      return !(above <= 0);
    case '>=':
      return !(above < 0);
  }
}

/** False only if the row surely fails. It knows integers, and the equality of texts. A null field counts as unknown. */
export function mayHold(where: Predicate, row: Fields, columns: readonly Column[]): boolean {
  switch (where.kind) {
    case 'false':
      return false;
    case 'and':
      for (const term of where.terms) if (!mayHold(term, row, columns)) return false;
      return true;
    case 'or':
      for (const term of where.terms) if (mayHold(term, row, columns)) return true;
      return false;
    case 'compare': {
      const stored = row[where.column] ?? null;
      return stored === null || mayCompare(columns[where.column], stored, where.op, where.value);
    }
    case 'in': {
      const stored = row[where.column] ?? null;
      if (stored === null || where.negated) return true;
      return where.values.some((value) => mayCompare(columns[where.column], stored, '=', value));
    }
    default:
      return true;
  }
}

/** A few changed rows, which are parsed only if a read is held against them. It spares CertDB's query, and never replaces it. */
export class ChangedRows {
  readonly changes: RowChanges;
  #rows: Fields[] | null = null;

  constructor(changes: RowChanges) {
    this.changes = changes;
  }

  /** False only if no row, old or new, can satisfy the predicate. */
  mayMeet(where: Predicate): boolean {
    const { columns } = this.changes;
    this.#rows ??= this.#parse();
    for (const row of this.#rows)
      if (row.length !== columns.length || mayHold(where, row, columns)) return true;
    return false;
  }

  #parse(): Fields[] {
    const { deleted, updated, inserted } = this.changes;
    const rows: Fields[] = [];
    for (const image of deleted) rows.push(parseImage(image));
    for (const pair of updated) rows.push(parseImage(pair[0]), parseImage(pair[1]));
    for (const image of inserted) rows.push(parseImage(image));
    return rows;
  }
}
