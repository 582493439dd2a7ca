import { invariant } from '../../shared/errors.js';
import { parseImage } from '../../shared/image.js';
import { Backend, decodeCommandComplete, encodeDataRow, NO_DATA } from '../../shared/wire/backend.js';
import { FieldReader, type Frame, FrameWriter, HEADER_BYTES } from '../../shared/wire/frames.js';
import type { Rewrite } from '../analysis/plan.js';
import type { Footprint } from '../capture/footprint.js';
import type { Outbox } from './outbox.js';

/** The bytes of a field of a RowDescription that follow its name. */
const FIELD_BYTES = 18;
/** Those of a DataRow's count of values, and of each value's length. */
const COUNT_BYTES = 2;
const LENGTH_BYTES = 4;

function addedColumns({ command }: Rewrite): number {
  return command === 'update' ? 2 : 1;
}

/** A RowDescription as it would be without the images. */
export function withoutImages(description: Frame, rewrite: Rewrite): Frame {
  if (!rewrite.returning) return NO_DATA;
  const reader = new FieldReader(description);
  const kept = reader.uint16() - addedColumns(rewrite);
  const start = reader.offset;
  for (let field = 0; field < kept; field += 1) {
    reader.string('latin1');
    reader.bytes(FIELD_BYTES);
  }
  return new FrameWriter(Backend.RowDescription)
    .uint16(kept)
    .bytes(description.subarray(start, reader.offset))
    .end();
}

/** Where a rewritten statement's images go. */
export interface Capture {
  readonly rewrite: Rewrite;
  readonly footprint: Footprint;
  overLimit(): void;
}

/** Passes on what one Execute returns, and keeps what the agent needs of it. */
export class Relay {
  rows = 0;
  lastRow: Frame | null = null;
  /** Held back, since the client must not hear of success before the agent's own checks. */
  ending: Frame | null = null;
  /** Replaces the value that SHOW returns. */
  shown: string | undefined;
  onCopyIn: (() => void) | null = null;
  readonly #outbox: Outbox;
  readonly #capture: Capture | null;

  constructor(outbox: Outbox, capture: Capture | null) {
    this.#outbox = outbox;
    this.#capture = capture;
  }

  get completed(): boolean {
    return this.ending?.[0] === Backend.CommandComplete;
  }

  /** Whether it returned or changed any row. */
  get hadRows(): boolean {
    return (
      this.rows > 0 ||
      (this.ending !== null && this.completed && !decodeCommandComplete(this.ending).endsWith(' 0'))
    );
  }

  readonly sink = (frame: Frame): void => {
    switch (frame[0]) {
      case Backend.DataRow:
        this.rows += 1;
        this.lastRow = frame;
        if (this.#capture) this.#captureRow(frame, this.#capture);
        else if (this.shown === undefined) this.#outbox.push(frame);
        else {
          this.#outbox.event({ kind: 'aside' });
          this.#outbox.push(encodeDataRow([this.shown]));
        }
        break;
      case Backend.CommandComplete:
      case Backend.PortalSuspended:
      case Backend.EmptyQueryResponse:
        this.ending = frame;
        break;
      case Backend.CopyInResponse:
        this.#outbox.push(frame);
        this.onCopyIn?.();
        break;
      default:
        this.#outbox.push(frame);
    }
  };

  /** Notes the sequence values in the last inserted row, which are the last that were drawn. */
  noteDraws(): void {
    if (!this.#capture || this.rows === 0 || this.#capture.rewrite.sequences.length === 0) return;
    const { rewrite, footprint } = this.#capture;
    const last = footprint.changes.list.at(-1);
    const fields = parseImage(
      (last && 'after' in last && last.after) || '()',
      Math.max(...rewrite.sequences) + 1,
    );
    for (const column of rewrite.sequences) {
      const sequence = rewrite.relation.columns[column]?.sequence;
      const value = fields[column];
      if (sequence && value && /^-?\d+$/.test(value)) footprint.drawn.set(sequence, value);
    }
  }

  #captureRow(frame: Frame, { rewrite, footprint, overLimit }: Capture): void {
    if (footprint.changes.overLimit) return;
    const reader = new FieldReader(frame);
    const own = reader.uint16() - addedColumns(rewrite);
    for (let column = 0; column < own; column += 1) reader.skipValue();
    const ownEnd = reader.offset;
    // First, since an image past the limit may be too long for a string.
    if (!footprint.changes.spend(frame.length - ownEnd - LENGTH_BYTES * addedColumns(rewrite))) {
      overLimit();
      return;
    }
    const before = rewrite.command === 'insert' ? null : reader.text();
    const after = rewrite.command === 'delete' ? null : reader.text();
    invariant(
      before !== '' && (before !== null || rewrite.command === 'insert'),
      'a change shows the row that it replaces',
    );
    if (rewrite.returning) {
      const kept = frame.subarray(HEADER_BYTES + COUNT_BYTES, ownEnd);
      this.#outbox.push(
        new FrameWriter(Backend.DataRow, COUNT_BYTES + kept.length).uint16(own).bytes(kept).end(),
      );
    }
    footprint.changes.add({ relation: rewrite.relation, before, after });
  }
}
