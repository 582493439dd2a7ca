// @ts-check
// Runs the log's SQL on a thread of its own, so that a sync never holds the event loop.
// It is JavaScript because Node 20 cannot start a worker from TypeScript when tests run the sources.
import { parentPort, workerData } from 'node:worker_threads';
import Database from 'better-sqlite3';

/** @type {Database.Database | undefined} */
let db;
/** @type {{ sql: string, statement?: Database.Statement }[]} */
const known = [];

/**
 * Runs the statement once for each row of `values`, which lie end to end: one flat array crosses
 * between threads far faster than many small ones.
 * @param {Database.Database} database
 * @param {(typeof known)[number]} entry
 * @param {import('./sqlite-thread.js').Message} command
 */
function run(database, entry, [, values = [], width = values.length]) {
  entry.statement ??= database.prepare(entry.sql);
  const { statement } = entry;
  if (statement.reader) return statement.raw().all(values);
  if (width === values.length) statement.run(values);
  else for (let at = 0; at < values.length; at += width) statement.run(values.slice(at, at + width));
  return [];
}

parentPort?.on(
  'message',
  (/** @type {readonly import('./sqlite-thread.js').Message[] | null} */ commands) => {
    if (commands === null) {
      db?.close();
      parentPort?.close();
      return;
    }
    // First, so that each text gets its number even if an earlier command fails.
    const entries = commands.map(([sql]) => known[typeof sql === 'string' ? known.push({ sql }) - 1 : sql]);
    try {
      db ??= new Database(workerData, { timeout: 0 });
      /** @type {unknown[]} */
      let rows = [];
      for (const [at, command] of commands.entries())
        rows = run(db, /** @type {(typeof known)[number]} */ (entries[at]), command);
      parentPort?.postMessage(rows);
    } catch (error) {
      const { code = '', message } = /** @type {NodeJS.ErrnoException} */ (error);
      parentPort?.postMessage({ code, message });
      if (db?.inTransaction) db.exec('ROLLBACK');
    }
  },
);
