import { open, stat } from 'node:fs/promises';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { type Command, SqliteThread } from './sqlite-thread.js';
import {
  type Chunk,
  checkFormat,
  DamagedLog,
  type Extent,
  LOG_FORMAT,
  type LogBatch,
  type LogHead,
  type LogStore,
  type Memo,
  type PartRange,
} from './store.js';
import { checkWriteAheadFile } from './wal-check.js';

/** A file up to this size is checked whole at start. In a larger one, damage shows when it is read. */
const MAX_CHECKED_BYTES = 32 * 2 ** 20;
/** The write-ahead file shrinks back to this after a large writeset. */
const WAL_BYTES = 16 * 2 ** 20;

const SETTINGS = [
  // Held from the first write until the file is closed: a second certifier fails at once.
  'PRAGMA locking_mode = EXCLUSIVE',
  'PRAGMA journal_mode = WAL',
  'PRAGMA synchronous = FULL',
  'PRAGMA fullfsync = ON',
  'PRAGMA cache_size = -4096',
  `PRAGMA journal_size_limit = ${WAL_BYTES}`,
];

// A chunk's position is its last version and its part in one number, which saves an index.
const SCHEMA = [
  'CREATE TABLE head (epoch INTEGER, first_version INTEGER, last_version INTEGER)',
  'CREATE TABLE state (data BLOB)',
  'CREATE TABLE chunks (position INTEGER PRIMARY KEY, first INTEGER, data BLOB)',
  'CREATE TABLE memos (position INTEGER PRIMARY KEY, name TEXT, value TEXT)',
  'CREATE INDEX memos_name ON memos (name)',
  'INSERT INTO head VALUES (0, 1, 0)',
  'INSERT INTO state VALUES (NULL)',
  `PRAGMA user_version = ${LOG_FORMAT}`,
];

const MEMO = 'position >> 56, position & 0xffffffffffffff, name, value';
const IN_REGISTER = 'position BETWEEN ? << 56 AND (? << 56) + 0xffffffffffffff';

/** Opens or creates the log in one file, which no other process can open until it is closed. */
export async function openSqliteLog(path: string): Promise<LogStore> {
  const bytes = await ensureFile(path);
  await checkWriteAheadFile(`${path}-wal`);
  const thread = new SqliteThread(path);
  try {
    await thread.run(...SETTINGS.map((sql): Command => [sql]));
    if (bytes <= MAX_CHECKED_BYTES) await checkIntegrity(thread, path);
    await ensureSchema(thread, path);
    const [row] = await thread.run<[number]>(
      ['DELETE FROM chunks WHERE position >= (SELECT (last_version + 1) << 16 FROM head)'],
      ['UPDATE head SET epoch = epoch + 1 RETURNING epoch'],
    );
    if (!row) throw new DamagedLog(`${path} has no head`);
    return new SqliteLog(thread, row[0]);
  } catch (error) {
    await thread.close();
    throw error;
  }
}

/** The log holds every row written, so only its owner may read it. Returns its size. */
async function ensureFile(path: string): Promise<number> {
  try {
    // Never opens a file that exists: closing it would drop this process's locks on it.
    await (await open(path, 'wx', 0o600)).close();
    return 0;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EEXIST') return (await stat(path)).size;
    throw new OperatorError(`cannot create the log: ${messageOf(error)}`);
  }
}

async function checkIntegrity(thread: SqliteThread, path: string): Promise<void> {
  const [row] = await thread.run<[string]>(['PRAGMA integrity_check(1)']);
  if (row?.[0] !== 'ok') throw new DamagedLog(`${path}: ${row?.[0].replaceAll('\n', ' ')}`);
}

async function ensureSchema(thread: SqliteThread, path: string): Promise<void> {
  const [[format, objects] = [0, 0]] = await thread.run<[number, number]>([
    'SELECT user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_user_version',
  ]);
  checkFormat(format);
  if (format > 0 && format < LOG_FORMAT) await thread.run([`PRAGMA user_version = ${LOG_FORMAT}`]);
  if (format > 0) return;
  if (objects > 0) throw new OperatorError(`${path} is a SQLite database, but not a log of onecopy`);
  await thread.run(['BEGIN'], ...SCHEMA.map((sql): Command => [sql]), ['COMMIT']);
}

class SqliteLog implements LogStore {
  readonly kind = 'sqlite';
  readonly epoch: number;
  readonly lost: Promise<Error>;
  readonly #thread: SqliteThread;

  constructor(thread: SqliteThread, epoch: number) {
    this.#thread = thread;
    this.epoch = epoch;
    this.lost = thread.ended;
  }

  /** The file lock does not expire. */
  leads(): boolean {
    return true;
  }

  async confirmLead(): Promise<void> {}

  async head(): Promise<LogHead> {
    const [row] = await this.#thread.run<[Version, Version, Uint8Array | null]>([
      'SELECT first_version, last_version, data FROM head, state',
    ]);
    if (!row) throw new DamagedLog('it has no head');
    return { firstVersion: row[0], lastVersion: row[1], state: row[2] };
  }

  async append({ lastVersion, chunks, memos, state, firstVersion, forget = [] }: LogBatch): Promise<void> {
    const commands: Command[] = [['BEGIN']];
    for (const { first, last, part, data } of chunks) {
      commands.push(['INSERT INTO chunks VALUES (? << 16 | ?, ?, ?)', [last, part, first, data]]);
    }
    if (chunks.length > 0 || state) commands.push(['UPDATE head SET last_version = ?', [lastVersion]]);
    if (memos.length > 0) {
      const values: unknown[] = [];
      for (const memo of memos) values.push(memo[0], memo[1], memo[2], memo[3]);
      commands.push(['INSERT INTO memos VALUES (? << 56 | ?, ?, ?)', values, 4]);
    }
    if (state) commands.push(['UPDATE state SET data = ?', [state]]);
    if (firstVersion !== undefined) {
      commands.push(['UPDATE head SET first_version = ?', [firstVersion]]);
      commands.push(['DELETE FROM chunks WHERE position < ? << 16', [firstVersion]]);
    }
    for (const [register, upTo] of forget) {
      commands.push([
        'DELETE FROM memos WHERE position BETWEEN ? << 56 AND (? << 56 | ?)',
        [register, register, upTo],
      ]);
    }
    await this.#thread.run(...commands, ['COMMIT']);
  }

  async extents(after: Version, limit: number): Promise<Extent[]> {
    // Only first parts are listed, and each sums up its own: grouping would sort the whole log.
    const rows = await this.#thread.run<[Version, Version, number]>([
      `SELECT first, position >> 16,
         (SELECT sum(length(data)) FROM chunks WHERE position BETWEEN c.position AND c.position + 0xffff)
       FROM chunks c WHERE position >= (? + 1) << 16 AND position & 0xffff = 0 ORDER BY position LIMIT ?`,
      [after, limit],
    ]);
    return rows.map(([first, last, bytes]) => ({ first, last, bytes }));
  }

  async chunks(after: Version, upTo: Version, parts: PartRange): Promise<Chunk[]> {
    const rows = await this.#thread.run<[Version, Version, number, Uint8Array]>([
      `SELECT first, position >> 16, position & 0xffff, data FROM chunks
       WHERE position >= (? + 1) << 16 AND position < (? + 1) << 16 AND position & 0xffff BETWEEN ? AND ?
       ORDER BY position`,
      [after, upTo, ...parts],
    ]);
    return rows.map(([first, last, part, data]) => ({ first, last, part, data }));
  }

  recall(names: readonly string[]): Promise<Memo[]> {
    const sql = `SELECT ${MEMO} FROM memos WHERE name IN (SELECT value FROM json_each(?))`;
    return this.#thread.run<Memo>([sql, [JSON.stringify(names)]]);
  }

  oldestMemos(register: number, limit: number, afterSerial = 0): Promise<Memo[]> {
    const sql = `SELECT ${MEMO} FROM memos WHERE position > (? << 56) + CAST(? AS INTEGER) AND position < (? + 1) << 56 ORDER BY position LIMIT ?`;
    return this.#thread.run<Memo>([sql, [register, afterSerial, register, limit]]);
  }

  async lastSerial(register: number): Promise<number> {
    const sql = `SELECT ${MEMO} FROM memos WHERE ${IN_REGISTER} ORDER BY position DESC LIMIT 1`;
    const [last] = await this.#thread.run<Memo>([sql, [register, register]]);
    return last?.[1] ?? 0;
  }

  close(): Promise<void> {
    return this.#thread.close();
  }
}
