// @ts-check
// Runs the log's SQL on a thread of its own, so that a sync never holds the event loop.
// It is JavaScript because Node 20 cannot start a worker from TypeScript when tests run the sources.
import { parentPort, workerData } from 'node:worker_threads';
import Database from 'better-sqlite3';

/** @type {Database.Database | undefined} */
let db;
/** @type {Map<string, Database.Statement>} */
const statements = new Map();

/**
 * Runs the statement once for each row of `values`, which lie end to end: one flat array crosses
 * between threads far faster than many small ones.
 * @param {Database.Database} database
 * @param {import('./sqlite-thread.js').Command} command
 */
function run(database, [sql, values = [], width = values.length]) {
  const statement = statements.get(sql) ?? database.prepare(sql);
  statements.set(sql, statement);
  if (statement.reader) return statement.raw().all(values);
  if (width === values.length) statement.run(values);
  else for (let at = 0; at < values.length; at += width) statement.run(values.slice(at, at + width));
  return [];
}

parentPort?.on(
  'message',
  (/** @type {readonly import('./sqlite-thread.js').Command[] | null} */ commands) => {
    if (commands === null) {
      db?.close();
      parentPort?.close();
      return;
    }
    try {
      db ??= new Database(workerData, { timeout: 0 });
      /** @type {unknown[]} */
      let rows = [];
      for (const command of commands) rows = run(db, command);
      parentPort?.postMessage(rows);
    } catch (error) {
      const { code = '', message } = /** @type {NodeJS.ErrnoException} */ (error);
      parentPort?.postMessage({ code, message });
      if (db?.inTransaction) db.exec('ROLLBACK');
    }
  },
);
