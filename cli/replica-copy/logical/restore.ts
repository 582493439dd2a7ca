import { createReadStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import copyStreams from 'pg-copy-streams';
import { digestSnapshot } from '../../../replica-agent/snapshot/digest.js';
import { OperatorError } from '../../../shared/errors.js';
import { DUMP_FRACTION, type Dump, type Workshop } from './dump.js';
import type { ServerUrl } from './server-url.js';

/** An entry of the archive's list that would refresh a view, whose rows we bring ourselves. */
const REFRESH = /^\d+; \d+ \d+ MATERIALIZED VIEW DATA /;
const RESTORE_FRACTION = 0.5;

export async function restoreArchive(url: ServerUrl, dump: Dump, workshop: Workshop): Promise<void> {
  const { programs, signal } = workshop;
  const listed = await programs.run('pg_restore', ['--list', dump.archive], { signal });
  const entries = listed.split('\n').filter((line) => /^\d+;/.test(line) && !REFRESH.test(line));
  const list = join(workshop.folder, 'list');
  await writeFile(list, entries.map((line) => `${Number.parseInt(line, 10)};\n`).join(''));
  let done = 0;
  await programs.run('pg_restore', ['--exit-on-error', '--verbose', `--use-list=${list}`, dump.archive], {
    server: url,
    signal,
    progress(line) {
      const table = /processing data for table (.*)/.exec(line)?.[1];
      if (table || line.includes(': creating ')) done += 1;
      const fraction = DUMP_FRACTION + RESTORE_FRACTION * Math.min(1, done / entries.length);
      if (table) workshop.report({ fraction, message: `restoring ${table}` });
    },
  });
}

/** Puts right what a dump gets wrong for a replica. */
export async function completeRestore(target: pg.Client, dump: Dump): Promise<void> {
  for (const repair of dump.sequenceRepairs) await target.query(repair);
  for (const { name, file } of dump.materializedViews) {
    // No statement writes given rows to a materialized view, so for one transaction it is a table.
    const become = 'UPDATE pg_class SET relkind = $2, relispopulated = true WHERE oid = $1::regclass';
    await target.query('BEGIN');
    await target.query(become, [name, 'r']);
    await pipeline(createReadStream(file), target.query(copyStreams.from(`COPY ${name} FROM STDIN`)));
    await target.query(become, [name, 'm']);
    await target.query('COMMIT');
  }
  await target.query('ANALYZE');
}

/** Refuses a copy whose rows are not the source's. Returns the other objects that differ. */
export async function compareWithSource(target: pg.Client, dump: Dump): Promise<string[]> {
  await target.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
  const digests = await digestSnapshot(target);
  await target.query('COMMIT');
  const differing = Object.keys({ ...dump.digests, ...digests }).filter(
    (object) => digests[object] !== dump.digests[object],
  );
  const rows = differing.find((object) => object.startsWith('rows of '));
  if (rows)
    throw new OperatorError(`the ${rows} came out differently on the target, so the copy is not used`);
  return differing;
}
