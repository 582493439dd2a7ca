import fs from 'node:fs';
import { dirname, join } from 'node:path';
import Database from 'better-sqlite3';
import { messageOf, OperatorError } from '../../shared/errors.js';

/** Raise it when an older onecopy could misread the folder. */
const FORMAT = 1;
const FORMAT_FILE = 'onecopy.json';

export type FolderOwner = 'up' | 'certifier';

/** The folder of one `onecopy up` or `onecopy certifier`, held for as long as the process lives. */
export class DataFolder {
  readonly path: string;
  readonly #lock: Database.Database;

  private constructor(path: string, lock: Database.Database) {
    this.path = path;
    this.#lock = lock;
  }

  static open(path: string, owner: FolderOwner): DataFolder {
    try {
      if (!fs.existsSync(path)) {
        fs.mkdirSync(dirname(path), { recursive: true });
        // The account that runs PostgreSQL for root has to pass through. Everything inside is private.
        fs.mkdirSync(path, { recursive: true, mode: process.getuid?.() === 0 ? 0o711 : 0o700 });
      }
      if (!fs.statSync(path).isDirectory()) throw new Error('it is not a folder');
      fs.accessSync(path, fs.constants.W_OK | fs.constants.X_OK);
      const isNew = checkFormat(path, owner);
      const folder = new DataFolder(
        path,
        lock(path, `another onecopy is already running on ${path}; stop it, or give --data another folder`),
      );
      if (isNew) folder.write(FORMAT_FILE, { format: FORMAT, owner });
      return folder;
    } catch (error) {
      if (error instanceof OperatorError) throw error;
      throw new OperatorError(`cannot write to the data folder ${path}: ${messageOf(error)}`);
    }
  }

  /** The certifier's SQLite log. It holds row values, and so has a private folder. */
  get logFile(): string {
    return join(this.subfolder('certifier'), 'log.sqlite');
  }

  subfolder(name: string): string {
    const path = join(this.path, name);
    if (fs.mkdirSync(path, { recursive: true, mode: 0o700 })) syncFolder(this.path);
    return path;
  }

  /** Replaces a JSON file durably and all at once, readable by its owner alone. */
  write(name: string, content: object): void {
    const draft = join(this.path, `${name}.new`);
    fs.writeFileSync(draft, `${JSON.stringify(content, null, 2)}\n`, { mode: 0o600, flush: true });
    fs.renameSync(draft, join(this.path, name));
    syncFolder(this.path);
  }

  close(): void {
    this.#lock.close();
  }
}

/** Undefined when there is no such file. */
export function readJson(folder: string, name: string): unknown {
  const path = join(folder, name);
  try {
    return JSON.parse(fs.readFileSync(path, 'utf8'));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    // The parser's own message would quote the file, which may hold secrets.
    throw new OperatorError(
      `cannot read ${path}: ${error instanceof SyntaxError ? 'it is not JSON' : messageOf(error)}`,
    );
  }
}

export function ownerOf(path: string): FolderOwner | undefined {
  return (readJson(path, FORMAT_FILE) as { owner?: FolderOwner } | null | undefined)?.owner;
}

export function syncFolder(path: string): void {
  const descriptor = fs.openSync(path, 'r');
  try {
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Returns whether the folder is new to onecopy. */
function checkFormat(path: string, owner: FolderOwner): boolean {
  const stored = readJson(path, FORMAT_FILE) as { format?: unknown; owner?: unknown } | null | undefined;
  if (stored === undefined) {
    // We replace and remove things under these names, so they must not be somebody else's.
    const taken = ['PG_VERSION', 'certifier', 'replicas', 'jobs', 'scratch', 'secrets.json'].find((name) =>
      fs.existsSync(join(path, name)),
    );
    if (!taken) return true;
    throw new OperatorError(`${path} holds "${taken}" but no ${FORMAT_FILE}; give --data an empty folder`);
  }
  if (stored?.format !== FORMAT) {
    throw new OperatorError(
      `${path} has data format ${stored?.format}, and this onecopy reads format ${FORMAT}; upgrade onecopy`,
    );
  }
  if (stored.owner === owner) return false;
  throw new OperatorError(`${path} belongs to "onecopy ${stored.owner}"; give --data another folder`);
}

/** Node has no file locks, but SQLite's are the system's: they end with the process, however it dies. */
export function lock(path: string, whenTaken: string): Database.Database {
  const file = join(path, 'lock');
  if (!fs.existsSync(file)) fs.writeFileSync(file, '', { mode: 0o600, flag: 'a' });
  // Brief, for a process that was killed a moment ago and is still letting go.
  const database = openDatabase(file, 500);
  try {
    database.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
    return database;
  } catch (error) {
    database.close();
    if ((error as { code?: string }).code !== 'SQLITE_BUSY') throw error;
    throw new OperatorError(whenTaken);
  }
}

function openDatabase(file: string, timeoutMs: number): Database.Database {
  try {
    return new Database(file, { timeout: timeoutMs });
  } catch (error) {
    if (!/bindings file|NODE_MODULE_VERSION/.test(messageOf(error))) throw error;
    throw new OperatorError(
      'better-sqlite3 has not been built for this Node; run "npm rebuild better-sqlite3" with install scripts allowed',
    );
  }
}
