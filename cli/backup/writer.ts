import { createHash, type Hash, randomBytes, randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync } from 'node:fs';
import { type FileHandle, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import {
  type BackupReceipt,
  type BackupRequest,
  encodeFrame,
  type Frame,
} from '../../certifier/backup/frames.js';
import { invariant, messageOf, OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { lock } from '../process/data-folder.js';
import {
  type Base,
  CATALOG_FILE,
  type Catalog,
  DamagedBackup,
  readCatalog,
  shortfall,
  writeCatalog,
} from './catalog.js';

const SEGMENT_BYTES = 64 * 2 ** 20;
const OUR_FILE = /^(base|log)-\d{12,}-[0-9a-f]{8}$/;
/** What a folder may hold before its first catalog. */
const HARMLESS = ['lock', `${CATALOG_FILE}.new`, 'lost+found'];

type FrameOf<Kind> = Extract<Frame, { kind: Kind }>;

/** A new file of frames. */
class FrameFile {
  readonly file: string;
  readonly digest: Hash = createHash('sha256');
  readonly #handle: FileHandle;
  bytes = 0;

  private constructor(file: string, handle: FileHandle) {
    this.file = file;
    this.#handle = handle;
  }

  static async create(folder: string, kind: 'base' | 'log', after: Version): Promise<FrameFile> {
    const file = `${kind}-${String(after).padStart(12, '0')}-${randomBytes(4).toString('hex')}`;
    return new FrameFile(file, await open(join(folder, file), 'ax', 0o600));
  }

  async append(frame: Frame): Promise<void> {
    const bytes = encodeFrame(frame);
    await this.#handle.appendFile(bytes);
    this.digest.update(bytes);
    this.bytes += bytes.length;
  }

  sync(): Promise<void> {
    return this.#handle.sync();
  }

  close(): Promise<void> {
    return this.#handle.close();
  }
}

/** Stores the frames of backups in a folder, of which it is the only writer. What it has not listed counts for nothing. */
export class ArchiveWriter {
  /** How many base copies it has added. */
  basesAdded = 0;
  readonly #folder: string;
  readonly #keep: number;
  readonly #lock: { close(): unknown };
  #catalog: Catalog;
  #sent: Version = 0;
  #segment: { readonly frames: FrameFile; readonly after: Version } | null = null;
  #base: FrameFile | null = null;
  /** Whole, but of no use until the log has reached its version. */
  #pending: Base | null = null;

  constructor(folder: string, keep = Number.POSITIVE_INFINITY) {
    this.#folder = folder;
    this.#keep = keep;
    try {
      mkdirSync(folder, { recursive: true, mode: 0o700 });
      const names = readdirSync(folder);
      const other = names.includes(CATALOG_FILE) ? undefined : names.find((name) => !HARMLESS.includes(name));
      if (other)
        throw new OperatorError(`${folder} holds "${other}" but no ${CATALOG_FILE}: name an empty folder`);
      this.#lock = lock(folder, `another backup to ${folder} is running`);
    } catch (error) {
      throw this.#unwritable(error);
    }
    try {
      const empty = { id: randomUUID(), clusterId: '', database: '', bases: [], segments: [], overruled: [] };
      this.#catalog = readCatalog(folder) ?? empty;
    } catch (error) {
      this.#lock.close();
      throw error;
    }
  }

  get catalog(): Catalog {
    return this.#catalog;
  }

  /** Of files that earlier backups listed. A new base copy needs none of them. */
  get damage(): string[] {
    return [...this.#catalog.bases, ...this.#catalog.segments].flatMap((listed) => {
      const fault = shortfall(this.#folder, listed);
      return fault ? [new DamagedBackup(this.#folder, listed.file, fault).message] : [];
    });
  }

  get request(): Pick<BackupRequest, 'archive' | 'end'> {
    const { id: archive, clusterId, segments } = this.#catalog;
    const last = segments.at(-1);
    return { archive, end: last && { clusterId, version: last.last, id: last.lastId } };
  }

  /** Null while the end of its log cannot be restored, for want of a base copy since the last gap. */
  get receipt(): BackupReceipt | null {
    const { id: archive, bases, segments } = this.#catalog;
    const [base, last] = [bases.at(-1), segments.at(-1)];
    const start = segments.findLast(({ after }, at) => after !== segments[at - 1]?.last);
    if (!base || !last || !start || base.after < start.after) return null;
    return { archive, version: last.last, atMs: last.throughMs };
  }

  async take(frame: Frame): Promise<void> {
    try {
      if (frame.kind === 'begin') await this.#begin(frame);
      else if (frame.kind === 'chunk') await (await this.#openSegment()).frames.append(frame);
      else if (frame.kind === 'mark') await this.#mark(frame);
      else if (frame.kind === 'folder' || frame.kind === 'piece' || frame.kind === 'base')
        await this.#addToBase(frame);
    } catch (error) {
      throw this.#unwritable(error);
    }
  }

  async close(): Promise<void> {
    await this.#dropUnlisted().catch(() => {});
    this.#lock.close();
  }

  async #begin({ clusterId, database, after }: FrameOf<'begin'>): Promise<void> {
    await this.#dropUnlisted();
    this.#sent = after;
    await this.#list({ clusterId, database });
  }

  async #openSegment(): Promise<{ frames: FrameFile; after: Version }> {
    const after = this.#sent;
    this.#segment ??= { frames: await FrameFile.create(this.#folder, 'log', after), after };
    return this.#segment;
  }

  async #addToBase(frame: FrameOf<'folder' | 'piece' | 'base'>): Promise<void> {
    this.#base ??= await FrameFile.create(this.#folder, 'base', this.#sent);
    const base = this.#base;
    await base.append(frame);
    if (frame.kind !== 'base') return;
    await base.sync();
    await base.close();
    this.#base = null;
    const { kind, major } = frame.contents;
    this.#pending = {
      file: base.file,
      bytes: base.bytes,
      sha256: base.digest.digest('hex'),
      kind,
      major,
      ...frame.span,
    };
    // So that the log before a base copy can go when the copies before it do.
    await this.#closeSegment();
  }

  async #mark({ version: last, id: lastId, atMs, overruled: recent }: FrameOf<'mark'>): Promise<void> {
    invariant(last >= this.#sent, "a backup's log goes forward");
    const { frames, after } = await this.#openSegment();
    await frames.sync();
    const { file, bytes } = frames;
    const { bases, segments, overruled } = this.#catalog;
    const throughMs = Math.max(atMs, segments.at(-1)?.throughMs ?? 0);
    const ready = this.#pending && this.#pending.version <= last ? [this.#pending] : [];
    const news = recent.filter(
      ({ version, table }) => !overruled.some((old) => old.version === version && old.table === table),
    );
    await this.#list({
      bases: [...bases, ...ready],
      segments: [
        ...segments.filter((other) => other.file !== file),
        { file, bytes, after, last, lastId, throughMs },
      ],
      overruled: [...overruled, ...news],
    });
    this.#sent = last;
    if (bytes >= SEGMENT_BYTES) await this.#closeSegment();
    if (ready.length === 0) return;
    this.#pending = null;
    this.basesAdded += 1;
    await this.#prune();
  }

  async #prune(): Promise<void> {
    const { bases, segments, overruled } = this.#catalog;
    if (bases.length <= this.#keep) return;
    const kept = bases.slice(-this.#keep);
    const after = kept[0]?.after ?? 0;
    await this.#list({
      bases: kept,
      segments: segments.filter((segment) => segment.last > after || segment.after >= after),
      overruled: overruled.filter(({ version }) => version > after),
    });
    await this.#dropUnlisted();
  }

  async #list(changes: Partial<Catalog>): Promise<void> {
    const catalog = { ...this.#catalog, ...changes };
    await writeCatalog(this.#folder, catalog);
    this.#catalog = catalog;
  }

  async #closeSegment(): Promise<void> {
    await this.#segment?.frames.close();
    this.#segment = null;
  }

  async #dropUnlisted(): Promise<void> {
    await this.#closeSegment();
    await this.#base?.close();
    this.#base = null;
    this.#pending = null;
    const listed = new Set([...this.#catalog.bases, ...this.#catalog.segments].map(({ file }) => file));
    for (const name of readdirSync(this.#folder))
      if (OUR_FILE.test(name) && !listed.has(name)) await rm(join(this.#folder, name));
  }

  #unwritable(error: unknown): OperatorError {
    return error instanceof OperatorError
      ? error
      : new OperatorError(`cannot write the backup to ${this.#folder}: ${messageOf(error)}`);
  }
}
