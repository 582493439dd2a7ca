// Commits to the SQLite log named by its argument until it is killed or the log fails.
// Prints each acknowledged commit as "<version> <id>", and last what stopped the certifier.
import { writeSync } from 'node:fs';
import { pino } from 'pino';
import { startCertifier } from '../../dist/certifier/certifier.js';
import { openSqliteLog } from '../../dist/certifier/log/sqlite-log.js';

const CLIENTS = 8;
const MAX_COMMITS_EACH = 20_000;

const store = await openSqliteLog(process.argv[2]);
const { admin, stopped } = await startCertifier({ store, mode: 'sgsi', logger: pino({ level: 'silent' }) });

async function client(name) {
  for (let count = 0; count < MAX_COMMITS_EACH; count += 1) {
    const id = `${process.pid} ${name} ${count}`;
    const writeset = { steps: [{ kind: 'ddl', sql: id.repeat(50), origin: null }], marks: [], altered: [] };
    const nothingRead = { readset: { reads: [], joins: [] }, guards: [], checks: [], depends: [] };
    const verdict = await admin.certify(
      { id, snapshot: admin.status().version, writeset, ...nothingRead },
      false,
    );
    writeSync(1, `${verdict.version} ${id}\n`);
  }
}

const results = await Promise.allSettled(Array.from({ length: CLIENTS }, (_, name) => client(name)));
writeSync(2, `${[...new Set(results.map(({ reason }) => reason?.code))]}\n`);
writeSync(2, `${(await stopped)?.message}\n`);
