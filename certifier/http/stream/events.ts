import { type DatabaseId, FIRST, unscoped } from '../../../shared/databases.js';
import { type Image, parseImage } from '../../../shared/image.js';
import { unpackSlice } from '../../../shared/slices.js';
import type { Refresh, RowChanges, Step, Version } from '../../../shared/writeset.js';
import { publicName } from '../certify/tables.js';

/** A writeset of a million rows is written in pieces of about this size, never built as one string. */
const PIECE_CHARACTERS = 64 * 1024;

/** One server-sent event, in pieces. A version that is another database's has no changes. */
export async function* formatEvent(
  { version, id, writeset, atMs }: Refresh,
  readSlice: (version: Version) => Promise<Uint8Array>,
  database: DatabaseId = FIRST,
): AsyncGenerator<string> {
  const own = (writeset.database ?? FIRST) === database;
  const concerns = (step: Step) =>
    step.kind === 'database' ? step.id === database : own || step.kind === 'members';
  let piece = `id: ${version}\ndata: {"version":${version},"atMs":${atMs ?? null},"id":${JSON.stringify(publicName(id))},"writeset":[`;
  let separator = '';
  for await (const step of withRows(writeset.steps.filter(concerns), readSlice)) {
    for (const change of changesOf(step)) {
      piece += separator + JSON.stringify(change);
      separator = ',';
      if (piece.length < PIECE_CHARACTERS) continue;
      yield piece;
      piece = '';
    }
  }
  yield `${piece}]}\n\n`;
}

async function* withRows(
  steps: readonly Step[],
  readSlice: (version: Version) => Promise<Uint8Array>,
): AsyncGenerator<Step> {
  for (const step of steps) {
    if (step.kind !== 'rows' || !step.slices) yield step;
    else for (const version of step.slices) yield { ...step, ...unpackSlice(await readSlice(version)) };
  }
}

function changesOf(step: Step): Iterable<object> {
  switch (step.kind) {
    case 'rows':
      return rowChanges(step);
    case 'ddl':
      // A statement without an origin is our own, and may hold a password verifier.
      return [{ kind: step.kind, sql: step.origin ? step.sql : null }];
    case 'maintenance':
      return [{ kind: step.kind, sql: step.sql }];
    case 'sequence':
      return [{ kind: step.kind, name: unscoped(step.name), last: step.last, reset: step.reset }];
    case 'owner': {
      // Who draws from a sequence is the replicas' affair, but a restart moves it.
      const last = BigInt(step.value) - (step.called ? 0n : BigInt(step.declared));
      return step.from
        ? []
        : [{ kind: 'sequence', name: unscoped(step.name), last: String(last), reset: true }];
    }
    case 'database':
      return [{ kind: step.kind, action: step.action, name: step.name }];
    case 'clear':
      return [{ ...step, table: unscoped(step.table) }];
    case 'members':
      return [step];
  }
}

function* rowChanges({ table: name, columns, deleted, updated, inserted }: RowChanges): Generator<object> {
  const table = publicName(unscoped(name));
  const row = (image: Image) => {
    const fields = parseImage(image);
    // The log has no column names for a table that the same transaction altered.
    if (columns.length === 0) return fields;
    return Object.fromEntries(columns.map((column, place) => [column.name, fields[place] ?? null]));
  };
  for (const image of deleted) yield { kind: 'delete', table, old: row(image) };
  for (const [before, after] of updated) yield { kind: 'update', table, old: row(before), new: row(after) };
  for (const image of inserted) yield { kind: 'insert', table, new: row(image) };
}
