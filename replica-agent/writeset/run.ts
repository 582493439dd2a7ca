import { SLICE_BYTES } from '../../shared/slices.js';
import type { TableName } from '../../shared/writeset.js';
import type { Relation } from '../catalog/model.js';
import { type Change, changesOf } from './net.js';
import { maySlice, type Slice, Tally, type Upload } from './upload.js';

/** The changes to one table between two steps of another kind. */
export class Run {
  readonly kind = 'run';
  readonly table: TableName;
  /** Null when the transaction has the whole table, and so needs no keys. */
  readonly relation: Relation | null;
  /** Those that are in memory. They come after the slices. */
  changes: Change[] = [];
  slices: Slice[] = [];
  onlyInserts = true;
  /** The trigger records a change after those that the change's own triggers made, and apart from those that rewriting shows. */
  #inOrder = true;
  #tally = new Tally();

  constructor(table: TableName, relation: Relation | null) {
    this.table = table;
    this.relation = relation;
  }

  /** Whether its slices may be applied one after another. */
  get sliceable(): boolean {
    return this.#inOrder || this.onlyInserts;
  }

  add(change: Change): void {
    this.changes.push(change);
    this.onlyInserts &&= change.before === null;
  }

  addSlice(slice: Slice, upload: Upload): void {
    this.sliceRest(upload);
    this.slices.push(slice);
    this.onlyInserts &&= slice.onlyInserts;
  }

  /** `upload` is null where rows must stay in memory. Returns the size of those that it has sent. */
  addCaptured(change: Change, upload: (() => Upload) | null): Tally | null {
    const tally = this.#tally;
    this.#inOrder = false;
    this.add(change);
    tally.add(change);
    const due = this.slices.length > 0 ? tally.bytes >= SLICE_BYTES : tally.large;
    if (!due || !upload || !this.onlyInserts || !maySlice(this.relation)) return null;
    this.sliceRest(upload());
    this.#tally = new Tally();
    return tally;
  }

  sliceRest(upload: Upload): void {
    this.slices.push(...upload.cut(this.table, this.relation, this.changes));
    this.changes = [];
  }

  /** Takes its rows back into memory, where their order does not matter. `spend` throws if there is no room for them. */
  async unslice(upload: Upload, spend: (tally: Tally) => void): Promise<void> {
    for (const slice of this.slices.splice(0)) {
      const tally = new Tally();
      for (const change of changesOf(await upload.read(slice))) {
        this.changes.push(change);
        tally.add(change);
      }
      spend(tally);
    }
  }
}
