import { unpackSlice } from '../../shared/slices.js';
import { type NetRows, type Step, slicesOf, type Version } from '../../shared/writeset.js';
import { keyReader } from '../writeset/fields.js';
import { type Change, changesOf, netOf } from '../writeset/net.js';
import { paced } from '../writeset/pace.js';
import type { Target } from './target.js';

/** About as much as a writeset may hold in memory. */
const MAX_JOINED = 1024;

export type ReadSlice = (version: Version) => Promise<Uint8Array>;

/** Fetches each slice while the one before it is being used. */
export async function* readAhead(slices: readonly Version[], read: ReadSlice): AsyncGenerator<NetRows> {
  let ahead: Promise<Uint8Array> | undefined;
  for (const version of slices) {
    const present = await ahead;
    ahead = read(version);
    // Its failure is met above, unless the caller stops first.
    ahead.catch(() => {});
    if (present) yield unpackSlice(present);
  }
  if (ahead) yield unpackSlice(await ahead);
}

/** The same steps with all their rows at hand, or null if those are too many. */
export async function withoutSlices(
  steps: readonly Step[],
  read: ReadSlice,
  targetOf: (table: string) => Promise<Target>,
): Promise<Step[] | null> {
  if (slicesOf({ steps }).length > MAX_JOINED) return null;
  const whole: Step[] = [];
  for (const step of steps) {
    if (step.kind !== 'rows' || !step.slices) {
      whole.push(step);
      continue;
    }
    const changes: Change[] = [];
    for await (const rows of readAhead(step.slices, read)) changesOf(rows, changes);
    const { key } = await targetOf(step.table);
    const rows = await paced(netOf(changes, key && keyReader(key.map(({ at }) => at))));
    whole.push({ ...step, ...rows, slices: undefined });
  }
  return whole;
}
