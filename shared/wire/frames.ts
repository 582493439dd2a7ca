import { SqlError } from '../errors.js';
import { sizeText } from '../size.js';

/** One whole message of the PostgreSQL protocol: type byte, length, body. Never changed once made. */
export type Frame = Buffer;

export const HEADER_BYTES = 5;
/** PostgreSQL's own limit on a message. */
export const MAX_FRAME_BYTES = 2 ** 30 - 1;

export function protocolViolation(message: string): SqlError {
  return new SqlError('08P01', message, { severity: 'FATAL' });
}

/** Most frames are as short as this, and the same as the last of their type: Sync, Execute, BindComplete, CommandComplete. */
const MAX_SHARED_BYTES = 16;
const MAX_SHARING_CHUNK_BYTES = 4096;
/** By type and length. */
const lastFrames: (Frame | undefined)[] = new Array(256 * (MAX_SHARED_BYTES + 1)).fill(undefined);

/** Comparing a few bytes costs far less than making a view of them. */
function shared(data: Buffer, at: number, bytes: number): Frame {
  const slot = (data[at] ?? 0) * (MAX_SHARED_BYTES + 1) + bytes;
  const last = lastFrames[slot];
  let same = HEADER_BYTES;
  while (last && same < bytes && last[same] === data[at + same]) same += 1;
  if (last && same === bytes) return last;
  const frame = data.subarray(at, at + bytes);
  // A view keeps its whole chunk alive.
  if (data.length <= MAX_SHARING_CHUNK_BYTES) lastFrames[slot] = frame;
  return frame;
}

/** Cuts a byte stream into frames. They are views of the chunks, which the caller must not reuse. */
export class FrameReader {
  /** May be raised once the peer has logged in. */
  maxFrameBytes: number;
  #partial: Buffer[] = [];
  #partialBytes = 0;
  /** A large frame is joined once, when this many bytes are there, and not once a chunk. */
  #neededBytes = 0;

  constructor(maxFrameBytes = MAX_FRAME_BYTES) {
    this.maxFrameBytes = maxFrameBytes;
  }

  /** Throws a SqlError for an impossible length, before buffering the body. */
  push(chunk: Buffer): Frame[] {
    let data = chunk;
    if (this.#partialBytes > 0) {
      this.#partial.push(chunk);
      this.#partialBytes += chunk.length;
      if (this.#partialBytes < this.#neededBytes) return [];
      data = Buffer.concat(this.#partial, this.#partialBytes);
      this.#partial = [];
    }
    const frames: Frame[] = [];
    let at = 0;
    this.#neededBytes = HEADER_BYTES;
    while (data.length - at >= HEADER_BYTES) {
      const bytes = this.#frameBytes(data, at);
      if (data.length - at < bytes) {
        this.#neededBytes = bytes;
        break;
      }
      frames.push(bytes <= MAX_SHARED_BYTES ? shared(data, at, bytes) : data.subarray(at, at + bytes));
      at += bytes;
    }
    this.#partialBytes = data.length - at;
    if (this.#partialBytes > 0) this.#partial.push(data.subarray(at));
    return frames;
  }

  #frameBytes(data: Buffer, at: number): number {
    const length = data.readInt32BE(at + 1);
    if (length < 4) throw protocolViolation('invalid message length');
    if (length > this.maxFrameBytes) {
      const detail = `It has ${length} bytes, and the limit is ${sizeText(this.maxFrameBytes)}.`;
      throw new SqlError('54000', 'message is too large', { detail, severity: 'FATAL' });
    }
    return length + 1;
  }
}

/** Reads the fields of one frame, checking each against its end. */
export class FieldReader {
  readonly #frame: Frame;
  #at: number;

  constructor(frame: Frame, start = HEADER_BYTES) {
    this.#frame = frame;
    this.#at = start;
  }

  get offset(): number {
    return this.#at;
  }

  get atEnd(): boolean {
    return this.#at >= this.#frame.length;
  }

  byte(): number {
    return this.#frame.readUInt8(this.#advance(1));
  }

  uint16(): number {
    return this.#frame.readUInt16BE(this.#advance(2));
  }

  int32(): number {
    return this.#frame.readInt32BE(this.#advance(4));
  }

  bytes(count: number): Buffer {
    return this.#frame.subarray(this.#advance(count), this.#at);
  }

  rest(): Buffer {
    return this.bytes(this.#frame.length - this.#at);
  }

  /** A length-prefixed value, as in Bind and DataRow. */
  value(): Buffer | null {
    const length = this.int32();
    return length === -1 ? null : this.bytes(length);
  }

  /** The same as UTF-8. */
  text(): string | null {
    const length = this.int32();
    return length === -1 ? null : this.#frame.toString('utf8', this.#advance(length), this.#at);
  }

  skipValue(): void {
    const length = this.int32();
    if (length !== -1) this.#advance(length);
  }

  /** `latin1` keeps the bytes of a string whose encoding is unknown. */
  string(encoding: 'utf8' | 'latin1' = 'utf8'): string {
    // Most names are empty.
    if (this.#frame[this.#at] === 0) {
      this.#at += 1;
      return '';
    }
    const end = this.#frame.indexOf(0, this.#at);
    if (end < 0) throw protocolViolation('invalid string in message');
    return this.#frame.toString(encoding, this.#advance(end + 1 - this.#at), end);
  }

  list<Item>(item: () => Item): Item[] {
    const count = this.uint16();
    // Each item takes a byte at least.
    if (count > this.#frame.length) throw protocolViolation('insufficient data left in message');
    const items = new Array<Item>(count);
    for (let at = 0; at < count; at += 1) items[at] = item();
    return items;
  }

  #advance(count: number): number {
    const start = this.#at;
    if (count < 0 || start + count > this.#frame.length) {
      throw protocolViolation('insufficient data left in message');
    }
    this.#at += count;
    return start;
  }
}

/** Builds one frame field by field. */
export class FrameWriter {
  #buffer: Buffer;
  #at = HEADER_BYTES;

  constructor(type: number, expectedBytes = 64) {
    this.#buffer = Buffer.allocUnsafe(HEADER_BYTES + expectedBytes);
    this.#buffer[0] = type;
  }

  byte(value: number): this {
    this.#at = this.#room(1).writeUInt8(value, this.#at);
    return this;
  }

  uint16(value: number): this {
    this.#at = this.#room(2).writeUInt16BE(value, this.#at);
    return this;
  }

  /** Takes object ids too, which are unsigned. */
  int32(value: number): this {
    this.#at = this.#room(4).writeInt32BE(value | 0, this.#at);
    return this;
  }

  bytes(value: Buffer): this {
    this.#room(value.length).set(value, this.#at);
    this.#at += value.length;
    return this;
  }

  value(value: Buffer | string | null): this {
    if (value === null) return this.int32(-1);
    if (typeof value !== 'string') return this.int32(value.length).bytes(value);
    const bytes = Buffer.byteLength(value);
    this.int32(bytes).#room(bytes).write(value, this.#at);
    this.#at += bytes;
    return this;
  }

  string(value: string, encoding: 'utf8' | 'latin1' = 'utf8'): this {
    this.#at += this.#room(Buffer.byteLength(value, encoding) + 1).write(value, this.#at, encoding);
    return this.byte(0);
  }

  list<Item>(items: readonly Item[], write: (item: Item) => void): this {
    this.uint16(items.length);
    for (const item of items) write(item);
    return this;
  }

  end(): Frame {
    this.#buffer.writeInt32BE(this.#at - 1, 1);
    return this.#buffer.subarray(0, this.#at);
  }

  #room(bytes: number): Buffer {
    if (this.#at + bytes > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.#at + bytes + 16, this.#buffer.length * 2));
      this.#buffer.copy(larger, 0, 0, this.#at);
      this.#buffer = larger;
    }
    return this.#buffer;
  }
}
