import { createHash } from 'node:crypto';
import { formatImage, type Image, parseImage } from '../../shared/image.js';
import type { Dispute } from '../../shared/witness.js';
import { OUTSIDE_PREFIX, type RowChanges, type Step } from '../../shared/writeset.js';
import { joinFields } from '../writeset/fields.js';
import { isAboutLargeObjects, LARGE_OBJECTS } from '../writeset/large-objects.js';
import type { TableWriter } from './table-writer.js';
import type { Target } from './target.js';

const FIND_ROWS = 10_000;
const MAX_KEY_CHARACTERS = 200;
/** Looking for the new image of a row that lost its key compares at most this many pairs. */
const MAX_COMPARISONS = 1_000_000;

/** This replica holds other rows than a writeset replaces. */
export interface Mismatch extends Omit<Dispute, 'version'> {
  /** How many rows `spared` leaves without all of their change, as `lost` is for `amended`. */
  readonly lostIfSpared: number;
  /** The writeset as it applies to the rows here, if those are right: each gets the changes to its sound columns. */
  readonly amended: readonly Step[];
  /** The same with those rows left as they are, in case a constraint refuses them so. */
  readonly spared: readonly Step[];
}

interface Difference {
  readonly logged: Image;
  readonly found: Image | null;
}

/** The rows here that share the values of one unique index with rows of a step. */
interface Namesakes {
  readonly places: readonly number[];
  readonly rows: readonly Image[];
}

type Tables = Pick<TableWriter, 'targetOf' | 'uniqueValuesOf' | 'find' | 'amendLargeObjects'>;

/** Null if the rows are as the log says. */
export async function findMismatch(steps: readonly Step[], tables: Tables): Promise<Mismatch | null> {
  const amended: Step[] = [];
  const spared: Step[] = [];
  const digest = createHash('sha256');
  let [lost, lostIfSpared] = [0, 0];
  let first: Pick<Dispute, 'table' | 'key'> | null = null;
  for (const step of steps) {
    if (step.kind !== 'rows' || step.table.startsWith(OUTSIDE_PREFIX)) {
      amended.push(step);
      spared.push(step);
      continue;
    }
    if (isAboutLargeObjects(step.table)) {
      const objects = await tables.amendLargeObjects(step);
      amended.push(objects.changes);
      spared.push(objects.changes);
      lost += objects.lost;
      lostIfSpared += objects.lost;
      for (const id of objects.differing) digest.update(JSON.stringify([step.table, id]));
      if (objects.differing[0]) first ??= { table: LARGE_OBJECTS, key: `(id)=(${objects.differing[0]})` };
      continue;
    }
    const target = await tables.targetOf(step.table);
    const images = [...step.deleted, ...step.updated.map(([before]) => before)];
    const sought = target.key ? [...images, ...step.inserted] : images;
    const held = new Set<Image>();
    const found: Image[] = [];
    for (let at = 0; at < sought.length; at += FIND_ROWS) {
      const rows = await tables.find(target, sought.slice(at, at + FIND_ROWS));
      // Twins come in one piece, and a row that two pieces ask for counts once.
      for (const row of target.key ? new Set(rows) : rows) if (!held.has(row)) found.push(row);
      for (const row of rows) held.add(row);
    }
    const missing = target.key ? [] : images.filter((image) => !held.has(target.comparable(image)));
    const namesakes = await namesakesOf(missing, target, tables);
    const mended = amend(step, target, found, namesakes);
    const left = amend(step, target, found, namesakes, (held) => held);
    const { differences } = mended;
    amended.push(mended.changes);
    spared.push(left.changes);
    lost += mended.lost;
    lostIfSpared += left.lost;
    for (const difference of differences) digest.update(JSON.stringify([step.table, difference]));
    if (differences[0]) first ??= { table: step.table, key: describeKey(target, differences[0].logged) };
  }
  return first && { ...first, found: digest.digest('base64url'), amended, spared, lost, lostIfSpared };
}

async function namesakesOf(missing: readonly Image[], target: Target, tables: Tables): Promise<Namesakes[]> {
  const namesakes: Namesakes[] = [];
  for (const { places, find } of missing.length > 0 ? await tables.uniqueValuesOf(target.table) : []) {
    const pieces: Image[][] = [];
    for (let at = 0; at < missing.length; at += FIND_ROWS)
      pieces.push(await tables.find(target, missing.slice(at, at + FIND_ROWS), find));
    namesakes.push({ places, rows: pieces.flat() });
  }
  return namesakes;
}

/**
 * Returns a search for the one row that a logged row's unique values point to. Mere likeness would not do: the origin may
 * have had a row that we never had, and its change would then go to a row that the client did not touch.
 */
function identifier(
  namesakes: readonly Namesakes[],
  spoken: Iterable<Image>,
): (logged: Image) => Image | null {
  const taken = new Set(spoken);
  const valuesOf = (image: Image, places: readonly number[]): string => joinFields(parseImage(image), places);
  const indexes = namesakes.map(({ places, rows }) => ({
    places,
    byValues: new Map(rows.map((row) => [valuesOf(row, places), row])),
  }));
  return (logged) => {
    const [row, another] = new Set(
      indexes.flatMap(({ places, byValues }) => byValues.get(valuesOf(logged, places)) ?? []),
    );
    if (row === undefined || another !== undefined || taken.has(row)) return null;
    taken.add(row);
    return row;
  };
}

/** `held` are the rows here that have the keys of the step's. `lost` counts the rows that do not get all of their change. */
export function amend(
  step: RowChanges,
  target: Pick<Target, 'key' | 'comparable'>,
  held: readonly Image[],
  namesakes: readonly Namesakes[] = [],
  mend: typeof merge = merge,
): { changes: RowChanges; differences: Difference[]; lost: number } {
  const places = target.key?.map(({ at }) => at);
  const keyOf = (image: Image): string =>
    places ? joinFields(parseImage(image), places) : target.comparable(image);
  const unclaimed = new Map<string, Image[]>();
  for (const image of held) unclaimed.set(keyOf(image), [...(unclaimed.get(keyOf(image)) ?? []), image]);
  const identify = identifier(namesakes, held);
  const differences: Difference[] = [];
  const deleted: Image[] = [];
  const inserted = [...step.inserted];
  const pairs: (readonly [before: Image, after: Image])[] = [];
  let lost = 0;
  const claim = (logged: Image): Image | null => {
    const found = unclaimed.get(keyOf(logged))?.pop() ?? identify(logged);
    if (found !== target.comparable(logged)) differences.push({ logged, found });
    return found;
  };
  const change = (found: Image, before: Image, after: Image): Image => {
    const mended = mend(found, before, after);
    if (!hasChange(mended, before, after)) lost += 1;
    return mended;
  };

  for (const before of step.deleted) {
    const found = claim(before);
    if (found !== null) deleted.push(found);
    if (found === target.comparable(before)) continue;
    // An update of the key, or of a table without one, is logged as a deletion and an insertion.
    const affordable = differences.length * inserted.length <= MAX_COMPARISONS;
    const [after] = affordable ? inserted.splice(closest(before, inserted), 1) : [];
    if (after !== undefined && found !== null) inserted.push(change(found, before, after));
    // Without a key, the row that was meant may still be here.
    else if (found === null && (after !== undefined || !places)) lost += 1;
  }
  for (const [before, after] of step.updated) {
    const found = claim(before);
    if (found === null) lost += 1;
    else pairs.push([found, found === target.comparable(before) ? after : change(found, before, after)]);
  }
  for (const after of places ? inserted : []) {
    const found = unclaimed.get(keyOf(after))?.pop();
    if (found === undefined) continue;
    differences.push({ logged: after, found });
    deleted.push(found);
  }
  return { changes: { ...step, deleted, updated: pairs, inserted }, differences, lost };
}

/** Whether a row has the new value of every column that was changed. */
function hasChange(row: Image, before: Image, after: Image): boolean {
  const [old, fresh] = [parseImage(before), parseImage(after)];
  return parseImage(row).every((value, at) => old[at] === fresh[at] || value === fresh[at]);
}

/** A column that the origin had wrong keeps its value here: the new one may have been computed from the wrong one. */
function merge(found: Image, before: Image, after: Image): Image {
  const [old, fresh] = [parseImage(before), parseImage(after)];
  return formatImage(parseImage(found).map((value, at) => (old[at] === value ? (fresh[at] ?? null) : value)));
}

/** The place of the image that shares most values with this one; past the end if none shares any. */
function closest(image: Image, others: readonly Image[]): number {
  const fields = parseImage(image);
  let [place, most] = [others.length, 0];
  for (const [at, other] of others.entries()) {
    const shared = parseImage(other).filter((value, column) => value === fields[column]).length;
    if (shared > most) [place, most] = [at, shared];
  }
  return place;
}

function describeKey({ key }: Target, image: Image): string {
  const fields = parseImage(image);
  const text = key
    ? `(${key.map(({ name }) => name).join(', ')})=(${key.map(({ at }) => fields[at]).join(', ')})`
    : image;
  return text.slice(0, MAX_KEY_CHARACTERS);
}
