import type { Dispute } from '../../shared/witness.js';
import type { Version } from '../../shared/writeset.js';
import { seal, unseal } from '../log/sealed.js';
import type { Chunk } from '../log/store.js';

const LENGTH_BYTES = 4;
/** Room for a chunk that holds PostgreSQL's largest row. */
const MAX_FRAME_BYTES = 1.5 * 2 ** 30;

export interface BackupRequest {
  /** The id of the folder that it is for. */
  readonly archive: string;
  /** Where that folder's log ends, unless it is new. `id` is that of the entry there. */
  readonly end?:
    | { readonly clusterId: string; readonly version: Version; readonly id?: string | undefined }
    | undefined;
  /** Without it a base copy is still sent if the log no longer goes on from `end`. */
  readonly base: boolean;
  readonly follow: boolean;
}

/** A folder has the log durably up to `version`, which was its end at `atMs`. */
export interface BackupReceipt {
  readonly archive: string;
  readonly version: Version;
  readonly atMs: number;
}

/** What it takes to open a base copy. */
export type BaseContents = { readonly major: number } & (
  | { readonly kind: 'files'; readonly password: string }
  /** `dump` is what an agent describes a dump with. */
  | { readonly kind: 'dump'; readonly programMajor: number; readonly dump: unknown }
);

/** A base copy has every version up to `after`, and none past `version`, which was the log's end at `atMs`. */
export interface BaseSpan {
  readonly after: Version;
  readonly version: Version;
  readonly atMs: number;
}

/** Takes a copy's folders, and its files in pieces, in order. */
export interface BaseSink {
  folder(path: string): Promise<void>;
  piece(path: string, data: Uint8Array): Promise<void>;
}

export type CopyBase = (replica: string, sink: BaseSink) => Promise<BaseContents>;

/** An old row in the log that most replicas did not hold, and what they held. */
export type Overruled = Pick<Dispute, 'version' | 'table' | 'found'>;

/** A backup travels as a series of these, and those that hold data are stored as they come. */
export type Frame =
  | { readonly kind: 'begin'; readonly clusterId: string; readonly database: string; readonly after: Version }
  | { readonly kind: 'chunk'; readonly chunk: Chunk }
  /** All entries up to `version` have been sent, and no later one was certified by `atMs`. */
  | {
      readonly kind: 'mark';
      readonly version: Version;
      readonly id: string | undefined;
      readonly atMs: number;
      readonly overruled: readonly Overruled[];
    }
  | { readonly kind: 'folder'; readonly path: string }
  | { readonly kind: 'piece'; readonly path: string; readonly deflated: Uint8Array }
  /** Ends a base copy. */
  | { readonly kind: 'base'; readonly span: BaseSpan; readonly contents: BaseContents }
  | { readonly kind: 'beat' }
  | { readonly kind: 'failed'; readonly reason: string; readonly lasting: boolean }
  | { readonly kind: 'end' };

export type TakeFrame = (frame: Frame) => Promise<void>;

export function encodeFrame(frame: Frame): Buffer {
  const sealed = seal(frame);
  const length = Buffer.alloc(LENGTH_BYTES);
  length.writeUInt32BE(sealed.length);
  return Buffer.concat([length, sealed]);
}

export class BadFrame extends Error {}

export async function* decodeFrames(bytes: AsyncIterable<Buffer>): AsyncGenerator<Frame> {
  let parts: Buffer[] = [];
  let held = 0;
  let wanted = LENGTH_BYTES;
  for await (const part of bytes) {
    parts.push(part);
    held += part.length;
    if (held < wanted) continue;
    let rest = Buffer.concat(parts);
    for (;;) {
      wanted = LENGTH_BYTES + (rest.length < LENGTH_BYTES ? 0 : rest.readUInt32BE());
      if (wanted > MAX_FRAME_BYTES) throw new BadFrame('a record has an impossible length');
      if (rest.length < wanted) break;
      yield open(rest.subarray(LENGTH_BYTES, wanted));
      rest = rest.subarray(wanted);
    }
    parts = [rest];
    held = rest.length;
  }
  if (held > 0) throw new BadFrame('its last record is cut short');
}

function open(sealed: Buffer): Frame {
  try {
    return unseal(sealed, 'a record') as Frame;
  } catch {
    throw new BadFrame('a record fails its checksum');
  }
}
