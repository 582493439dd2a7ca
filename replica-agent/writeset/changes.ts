import { SqlError } from '../../shared/errors.js';
import type { Size } from '../../shared/size.js';
import { SLICE_BYTES } from '../../shared/slices.js';
import type { TableName } from '../../shared/writeset.js';
import type { Relation } from '../catalog/model.js';
import type { Change } from './net.js';
import { maySlice, type Slice, Tally, type Upload } from './upload.js';

/** A JavaScript Map, which nets the rows, holds 16 million entries at most. */
const MAX_ROWS_IN_MEMORY = 8_000_000;
const MAX_BYTES_IN_MEMORY = 2 ** 30;

export function writesetTooLarge(limit: Size): SqlError {
  return new SqlError('54000', 'the transaction changes too much to replicate', {
    detail: `A writeset may hold ${limit.text} of old and new rows. Those that must stay in memory may be 1GB, in ${MAX_ROWS_IN_MEMORY} changes.`,
    hint: 'Split the work into several transactions, or raise --max-writeset.',
  });
}

export type Rewritten = { readonly relation: Relation } & (Change | { readonly slice: Slice });

/** A place to which ROLLBACK TO can return. */
export interface ChangesMark {
  readonly length: number;
  readonly bytes: number;
  readonly heldRows: number;
  readonly heldBytes: number;
}

/** The changes that rewriting has captured, and what all of a transaction's changes count against its limits. */
export class Changes {
  /** Those of each table are in the order in which they were made. The last is never a slice while its statement runs. */
  readonly list: Rewritten[] = [];
  /** Null until the first slice is cut. */
  upload: Upload | null = null;
  readonly #limitBytes: number;
  readonly #startUpload: (() => Upload) | null;
  #tallies: Map<TableName, Tally> | null = null;
  /** The list up to here stays as it is: a savepoint may return there, or it has been sliced already. */
  #fixed = 0;
  /** Of the large tables' changes since. */
  #dueBytes = 0;
  #bytes = 0;
  #heldRows = 0;
  #heldBytes = 0;

  /** Without `startUpload`, all rows stay in memory. */
  constructor(limitBytes: number, startUpload: (() => Upload) | null) {
    this.#limitBytes = limitBytes;
    this.#startUpload = startUpload;
  }

  get bytesLeft(): number {
    return this.#limitBytes - this.#bytes;
  }

  get overLimit(): boolean {
    return (
      this.#bytes > this.#limitBytes ||
      this.#heldRows > MAX_ROWS_IN_MEMORY ||
      this.#heldBytes > MAX_BYTES_IN_MEMORY
    );
  }

  /** Gives the transaction's one upload. Null where all rows must stay in memory. */
  get uploading(): (() => Upload) | null {
    const start = this.#startUpload;
    return start && (() => (this.upload ??= start()));
  }

  /** Counts images towards the limit, before they become strings. Returns false once any limit is passed. */
  spend(bytes: number): boolean {
    this.#bytes += bytes;
    return !this.overLimit;
  }

  /** Counts a change towards the limits on memory. */
  hold({ before, after }: Change): void {
    this.#heldRows += 1;
    this.#heldBytes += (before?.length ?? 0) + (after?.length ?? 0);
  }

  /** Changes that were held have left memory, or with 1 have come back. */
  moved({ rows, bytes }: Tally, sign: 1 | -1): void {
    this.#heldRows += sign * rows;
    this.#heldBytes += sign * bytes;
  }

  add(change: Change & Rewritten): void {
    if (this.#dueBytes >= SLICE_BYTES) this.#slice();
    this.list.push(change);
    this.hold(change);
    // Small transactions keep no account by table.
    if (!this.#tallies && (this.#heldBytes < SLICE_BYTES / 8 || !this.#startUpload)) return;
    if (!maySlice(change.relation)) return;
    this.#tallies ??= new Map();
    const tally = this.#tallies.get(change.relation.name) ?? new Tally();
    this.#tallies.set(change.relation.name, tally);
    const { bytes } = tally;
    tally.add(change);
    if (tally.large) this.#dueBytes += tally.bytes - bytes;
  }

  rowsOf(oid: number): number {
    return this.list.reduce(
      (rows, each) => (each.relation.oid !== oid ? rows : rows + ('slice' in each ? each.slice.rows : 1)),
      0,
    );
  }

  mark(): ChangesMark {
    this.#fixed = this.list.length;
    this.#dueBytes = 0;
    return {
      length: this.list.length,
      bytes: this.#bytes,
      heldRows: this.#heldRows,
      heldBytes: this.#heldBytes,
    };
  }

  rollBackTo(mark: ChangesMark): void {
    this.list.length = mark.length;
    this.#fixed = mark.length;
    this.#dueBytes = 0;
    [this.#bytes, this.#heldRows, this.#heldBytes] = [mark.bytes, mark.heldRows, mark.heldBytes];
  }

  #slice(): void {
    const upload = this.uploading?.();
    if (!upload) return;
    const large = new Map<TableName, { readonly relation: Relation; readonly changes: Change[] }>();
    const sent = new Tally();
    for (const each of this.list.splice(this.#fixed)) {
      const { relation } = each;
      if ('slice' in each || !this.#tallies?.get(relation.name)?.large) this.list.push(each);
      else {
        sent.add(each);
        if (!large.get(relation.name)?.changes.push(each))
          large.set(relation.name, { relation, changes: [each] });
      }
    }
    for (const { relation, changes } of large.values())
      for (const slice of upload.cut(relation.name, relation, changes)) this.list.push({ relation, slice });
    this.moved(sent, -1);
    this.#fixed = this.list.length;
    this.#dueBytes = 0;
  }
}
