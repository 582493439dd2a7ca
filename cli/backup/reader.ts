import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { appendFile, mkdir } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';
import { inflateSync } from 'node:zlib';
import { BadFrame, type BaseContents, decodeFrames } from '../../certifier/backup/frames.js';
import { ChunkDecoder } from '../../certifier/log/chunks.js';
import type { Entry } from '../../certifier/log/entry.js';
import { DamagedLog } from '../../certifier/log/store.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { type Base, DamagedBackup, type Listed, type Segment, shortfall } from './catalog.js';

export class DamagedSegment extends DamagedBackup {
  readonly wholeUpTo: Version;

  constructor(folder: string, file: string, fault: string, wholeUpTo: Version) {
    super(folder, file, fault);
    this.wholeUpTo = wholeUpTo;
  }
}

async function* bytesOf(folder: string, { file, bytes }: Listed): AsyncGenerator<Buffer> {
  try {
    if (bytes > 0) yield* createReadStream(join(folder, file), { end: bytes - 1, highWaterMark: 2 ** 20 });
  } catch (error) {
    throw new BadFrame(messageOf(error));
  }
}

/** A segment's entries, a few at a time. Damage shows only when it is reached, so what lies before it can be used. */
export async function* readSegment(folder: string, segment: Segment): AsyncGenerator<readonly Entry[]> {
  let after = segment.after;
  let decoder = new ChunkDecoder(after);
  let fault = 'lacks an entry';
  try {
    for await (const frame of decodeFrames(bytesOf(folder, segment))) {
      if (frame.kind !== 'chunk') throw new BadFrame('a record is not part of a log');
      decoder.add(frame.chunk);
      if (decoder.entries.length === 0) continue;
      yield decoder.entries;
      after += decoder.entries.length;
      decoder = new ChunkDecoder(after);
    }
    if (after === segment.last) return;
  } catch (error) {
    if (error instanceof BadFrame) fault = `cannot be read: ${error.message}`;
    else if (!(error instanceof DamagedLog)) throw error;
  }
  const named = shortfall(folder, segment) ?? fault;
  throw new DamagedSegment(folder, segment.file, named, after);
}

/** The entries after `after`, up to `upTo`, from segments that have no gap between them. */
export async function* readLog(
  folder: string,
  segments: readonly Segment[],
  after: Version,
  upTo: Version,
): AsyncGenerator<readonly Entry[]> {
  for (const segment of segments.filter((each) => each.last > after && each.after < upTo)) {
    for await (const entries of readSegment(folder, segment)) {
      yield entries.filter(({ refresh }) => refresh.version > after && refresh.version <= upTo);
      if ((entries.at(-1)?.refresh.version ?? 0) >= upTo) return;
    }
  }
}

export async function checkBase(folder: string, base: Base): Promise<void> {
  const fail = (fault: string) =>
    new DamagedBackup(folder, base.file, `${fault}; --base chooses an older copy`);
  const short = shortfall(folder, base);
  if (short) throw fail(short);
  const digest = createHash('sha256');
  try {
    for await (const bytes of bytesOf(folder, base)) digest.update(bytes);
  } catch (error) {
    throw fail(`cannot be read: ${messageOf(error)}`);
  }
  if (digest.digest('hex') !== base.sha256) throw fail('fails its checksum');
}

/** Writes the files of a base copy that has been checked to a new folder. */
export async function unpackBase(
  folder: string,
  base: Base,
  to: string,
  signal: AbortSignal,
): Promise<BaseContents> {
  for await (const frame of decodeFrames(bytesOf(folder, base))) {
    signal.throwIfAborted();
    if (frame.kind === 'base') return frame.contents;
    if (frame.kind !== 'folder' && frame.kind !== 'piece') break;
    if (isAbsolute(frame.path) || frame.path.split('/').includes('..'))
      throw new OperatorError(`${base.file} names a file outside its folder`);
    const path = join(to, frame.path);
    await mkdir(frame.kind === 'folder' ? path : dirname(path), { recursive: true, mode: 0o700 });
    if (frame.kind === 'piece') await appendFile(path, inflateSync(frame.deflated), { mode: 0o600 });
  }
  throw new DamagedBackup(folder, base.file, 'is not a base copy');
}
