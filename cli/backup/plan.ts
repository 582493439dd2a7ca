import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { type Base, CATALOG_FILE, type Catalog, readCatalog, type Segment } from './catalog.js';
import { checkBase, DamagedSegment, readLog, readSegment } from './reader.js';

export type Moment = { readonly version: Version } | { readonly atMs: number };

/** All of it has been read once, and found whole. */
export interface RestorePlan {
  readonly folder: string;
  readonly catalog: Catalog;
  readonly base: Base;
  readonly version: Version;
  /** When that version was committed, if the log that is needed says so. */
  readonly committedAtMs: number | undefined;
}

export const timeOf = (atMs: number): string => new Date(atMs).toISOString();

/** Chooses the base copy and the version, or says why the folder cannot give that moment. */
export async function planRestore(folder: string, until?: Moment, baseFile?: string): Promise<RestorePlan> {
  const catalog = readCatalog(folder);
  if (!catalog) throw new OperatorError(`${folder} holds no backup: it has no ${CATALOG_FILE}`);
  return planWith(folder, catalog, until, baseFile).catch((error: unknown) => {
    if (!(error instanceof DamagedSegment)) throw error;
    const { message, wholeUpTo } = error;
    const usable = catalog.bases.some(({ version }) => version <= wholeUpTo);
    throw new OperatorError(
      `${message}; ${usable ? `--until ${wholeUpTo} restores what comes before` : 'the oldest base copy is of no use without it'}`,
    );
  });
}

async function planWith(
  folder: string,
  catalog: Catalog,
  until?: Moment,
  baseFile?: string,
): Promise<RestorePlan> {
  const { segments } = catalog;
  const bases = catalog.bases.filter(({ file }) => file === (baseFile ?? file));
  const [oldest, end] = [bases[0], segments.at(-1)];
  if (!oldest && baseFile !== undefined)
    throw new OperatorError(`--base must be one of ${catalog.bases.map(({ file }) => file).join(', ')}`);
  if (!oldest || !end)
    throw new OperatorError(`the backup in ${folder} is incomplete: it has no whole base copy`);

  const range = `version ${oldest.version} (${timeOf(oldest.atMs)}) to ${end.last} (${timeOf(end.throughMs)})`;
  if (until && ('version' in until ? until.version > end.last : until.atMs > end.throughMs)) {
    throw new OperatorError(
      `--until is past the end of the backup, which reaches from ${range}: back up again, or leave --until out`,
    );
  }
  const version = !until
    ? end.last
    : 'version' in until
      ? until.version
      : await versionAt(folder, catalog, until.atMs);
  const base = bases.findLast((each) => each.version <= version);
  if (!base)
    throw new OperatorError(`--until is before the start of the backup, which reaches from ${range}`);
  checkNoGap(segments, base.after, version);

  await checkBase(folder, base);
  let committedAtMs: number | undefined;
  for await (const entries of readLog(folder, segments, base.after, version))
    committedAtMs = entries.at(-1)?.refresh.atMs ?? committedAtMs;
  return { folder, catalog, base, version, committedAtMs };
}

/** The version before the first that was committed later, or -1 for a time before the log begins. */
async function versionAt(folder: string, { segments, bases }: Catalog, atMs: number): Promise<Version> {
  const at = segments.findIndex(({ throughMs }) => throughMs >= atMs);
  const segment = segments[at] as Segment;
  const found = await lastUpTo(folder, segment, atMs);
  const before = segments[at - 1];
  const goesOn = before?.last === segment.after;
  const wasCopied = bases.some((base) => base.version === found && base.atMs <= atMs);
  // Nothing else says when the version before a stretch of the log was committed.
  if (found > segment.after || goesOn || wasCopied) return found;
  if (before) throw gap(before.last, segment.after);
  return -1;
}

async function lastUpTo(folder: string, segment: Segment, atMs: number): Promise<Version> {
  for await (const entries of readSegment(folder, segment)) {
    const later = entries.find(({ refresh }) => (refresh.atMs ?? 0) > atMs);
    if (later) return later.refresh.version - 1;
  }
  return segment.last;
}

function checkNoGap(segments: readonly Segment[], after: Version, upTo: Version): void {
  let reached = after;
  for (const segment of segments.filter(({ last }) => last >= after)) {
    if (reached >= upTo) return;
    if (segment.after > reached) throw gap(reached, segment.after);
    reached = segment.last;
  }
}

function gap(after: Version, last: Version): OperatorError {
  return new OperatorError(
    `the backup lacks versions ${after + 1} to ${last}, which the log had dropped before they were archived: ` +
      `restore --until ${after}, or a moment after the next base copy`,
  );
}
