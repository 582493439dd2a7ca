import { readFile } from 'node:fs/promises';
import { DamagedLog } from './store.js';

// The layout is that of SQLite's "Database File Format", section 4.
const HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
const SALT_BYTES = 8;
const BIG_ENDIAN_MAGIC = 0x377f0683;
const DEFAULT_PAGE_BYTES = 4096;

type Sums = readonly [number, number];

/**
 * SQLite takes the first bad frame of a write-ahead file for its end, and drops the rest in silence.
 * A crash can tear only the last transaction, so two commits past that point mean damage.
 * This must run before SQLite opens the file, and leaves it as it is.
 */
export async function checkWriteAheadFile(path: string): Promise<void> {
  const read = () => readFile(path).catch(() => Buffer.alloc(0));
  const wal = await read();
  // A file that changes belongs to a running certifier, and its lock will say so.
  if (unreachableCommits(wal) < 2 || !wal.equals(await read())) return;
  throw new DamagedLog(`${path} has commits after a frame that fails its checksum`);
}

function unreachableCommits(wal: Buffer): number {
  if (wal.length < HEADER_BYTES + FRAME_HEADER_BYTES) return 0;
  const littleEndian = wal.readUInt32BE(0) !== BIG_ENDIAN_MAGIC;
  let sums = addUp([0, 0], wal.subarray(0, 24), littleEndian);
  let sound = storedAt(wal, 24, sums);
  // Frames with another salt are left over from before the last checkpoint.
  const saltAt = sound ? 16 : HEADER_BYTES + 8;
  const salt = wal.subarray(saltAt, saltAt + SALT_BYTES);
  const frameBytes = FRAME_HEADER_BYTES + (sound ? wal.readUInt32BE(8) : DEFAULT_PAGE_BYTES);

  let commits = 0;
  for (let at = HEADER_BYTES; at + frameBytes <= wal.length; at += frameBytes) {
    const frame = wal.subarray(at, at + frameBytes);
    const current = salt.equals(frame.subarray(8, 8 + SALT_BYTES));
    if (sound) {
      sums = addUp(sums, frame.subarray(0, 8), littleEndian);
      sums = addUp(sums, frame.subarray(FRAME_HEADER_BYTES), littleEndian);
      sound = current && storedAt(frame, 16, sums);
    }
    const endsTransaction = frame.readUInt32BE(4) !== 0;
    if (!sound && current && endsTransaction) commits += 1;
  }
  return commits;
}

function addUp([first, second]: Sums, bytes: Buffer, littleEndian: boolean): Sums {
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  for (let at = 0; at < bytes.length; at += 8) {
    first = (first + words.getUint32(at, littleEndian) + second) >>> 0;
    second = (second + words.getUint32(at + 4, littleEndian) + first) >>> 0;
  }
  return [first, second];
}

function storedAt(bytes: Buffer, at: number, [first, second]: Sums): boolean {
  return bytes.readUInt32BE(at) === first && bytes.readUInt32BE(at + 4) === second;
}
