import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import { dropDatabase, type Marked, mark, readMarks } from '../databases/marks.js';
import { adoptCopy } from '../install/install.js';
import { digestSnapshot } from '../snapshot/digest.js';
import { readTypeIds } from '../snapshot/type-ids.js';
import { column, withServer } from './connect.js';
import { ARCHIVE, DUMP_FRACTION, type Dump, type ServerDump, type Workshop, workshopOf } from './dump.js';
import { createDatabase, writeProperties, writeRoles } from './globals.js';
import { liftChecks, raiseScaffold, removeScaffold } from './scaffold.js';
import type { ServerUrl } from './server-url.js';
import { loadRows } from './stored-rows.js';

/** The copy has this name until it is whole, so that no agent can start on half of one. */
export const UNFINISHED_DATABASE = 'onecopy_unfinished_copy';

/** An entry of the archive's list that would refresh a view, whose rows we bring ourselves. */
const REFRESH = /^\d+; \d+ \d+ MATERIALIZED VIEW DATA /;
/** A check that pg_dump has put after the rows, where adding it would evaluate it. */
const LATE_CHECK = /^\d+; \d+ \d+ CHECK CONSTRAINT /;
const RESTORE_FRACTION = 0.5;

export function unfinishedName({ id }: Marked): string {
  return `${UNFINISHED_DATABASE}_${id}`;
}

export async function dropAllNamed(server: pg.ClientBase, prefix: string): Promise<void> {
  for (const name of await column(server, 'SELECT datname FROM pg_database WHERE starts_with(datname, $1)', [
    prefix,
  ]))
    await dropDatabase(server, name);
}

/**
 * Makes a replica's databases under their unfinished names, each at its dump's version. Refuses a copy whose rows
 * are not the source's, and returns the other objects that differ.
 */
export async function restoreCopy(
  server: pg.Client,
  target: ServerUrl,
  dump: ServerDump,
  clusterId: string,
  workshop: Workshop,
): Promise<string[]> {
  const ours = (await readMarks(server, target.database)).map(({ name }) => name);
  const wanted = dump.others.map(({ name }) => name).filter((name) => !ours.includes(name));
  const [taken] = await column(server, 'SELECT datname FROM pg_database WHERE datname = ANY ($1)', [wanted]);
  if (taken !== undefined)
    throw new OperatorError(
      `the target has a database "${taken}" of its own, and so has the cluster: rename one`,
    );
  await dropAllNamed(server, UNFINISHED_DATABASE);
  await writeRoles(server, dump.globals, target.password);
  const restore = async (name: string, own: Dump, place: Workshop): Promise<string[]> => {
    const { version, globals, state } = own;
    await createDatabase(server, name, globals);
    return withServer('target', target.at(name).config, async (client) => {
      await restoreContents(client, target.at(name), own, place);
      place.report({ fraction: 0.9, message: 'comparing the copy with the source' });
      await writeProperties(client, name, globals);
      await adoptCopy(client, { clusterId, version, state });
      await client.query('UPDATE pg_onecopy.node SET durable = $1', [dump.durable]);
      return compareWithSource(client, own);
    });
  };
  const differing = await restore(UNFINISHED_DATABASE, dump, workshop);
  for (const other of dump.others) {
    const objects = await restore(unfinishedName(other), other.dump, workshopOf(workshop, other));
    differing.push(...objects.map((object) => `${object} in database ${other.name}`));
  }
  return differing;
}

/** Gives the finished copies their names, which must be free. To be called inside a transaction. */
export async function nameCopies(
  server: pg.ClientBase,
  first: string,
  { others }: ServerDump,
): Promise<void> {
  await server.query(`ALTER DATABASE ${UNFINISHED_DATABASE} RENAME TO ${server.escapeIdentifier(first)}`);
  for (const other of others) {
    await server.query(
      `ALTER DATABASE ${unfinishedName(other)} RENAME TO ${server.escapeIdentifier(other.name)}`,
    );
    await mark(server, first, other);
  }
}

async function restoreContents(
  target: pg.Client,
  url: ServerUrl,
  dump: Dump,
  workshop: Workshop,
): Promise<void> {
  const [definitions, rest] = [
    await entriesOf(['pre-data'], workshop),
    await entriesOf(['data', 'post-data'], workshop),
  ];
  const checks = rest.filter((entry) => LATE_CHECK.test(entry));
  const others = rest.filter((entry) => !LATE_CHECK.test(entry) && !REFRESH.test(entry));
  await raiseScaffold(target, dump.typeIds);
  await restoreEntries(url, [...definitions, ...checks], workshop);
  await liftChecks(target);
  // Tables come before the foreign keys to them. A materialized view may need a primary key to exist at all.
  for (const rows of dump.storedRows) if (!rows.isView) await loadRows(target, rows, workshop);
  await restoreEntries(url, others, workshop);
  for (const rows of dump.storedRows) if (rows.isView) await loadRows(target, rows, workshop);
  await target.query('ANALYZE');
  await removeScaffold(target);
}

async function entriesOf(
  sections: readonly string[],
  { programs, folder, signal }: Workshop,
): Promise<string[]> {
  const flags = sections.map((section) => `--section=${section}`);
  const listed = await programs.run('pg_restore', ['--list', ...flags, join(folder, ARCHIVE)], { signal });
  return listed.split('\n').filter((line) => /^\d+;/.test(line));
}

async function restoreEntries(url: ServerUrl, entries: readonly string[], workshop: Workshop): Promise<void> {
  const { programs, folder, signal } = workshop;
  if (entries.length === 0) return;
  const list = join(folder, 'list');
  await writeFile(list, entries.map((line) => `${Number.parseInt(line, 10)};\n`).join(''));
  let done = 0;
  await programs.run(
    'pg_restore',
    ['--exit-on-error', '--verbose', `--use-list=${list}`, join(folder, ARCHIVE)],
    {
      server: url,
      signal,
      progress(line) {
        const table = /processing data for table (.*)/.exec(line)?.[1];
        if (table || line.includes(': creating ')) done += 1;
        const fraction = DUMP_FRACTION + RESTORE_FRACTION * Math.min(1, done / entries.length);
        if (table) workshop.report({ fraction, message: `restoring ${table}` });
      },
    },
  );
}

async function compareWithSource(target: pg.Client, dump: Dump): Promise<string[]> {
  await target.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
  const digests = await digestSnapshot(target);
  await target.query('ROLLBACK');
  const differing = Object.keys({ ...dump.digests, ...digests }).filter(
    (object) => digests[object] !== dump.digests[object],
  );
  const rows = differing.find((object) => object.startsWith('rows of '));
  if (rows)
    throw new OperatorError(`the ${rows} came out differently on the target, so the copy is not used`);
  // An extension's types may differ between releases.
  const renumbered = Object.entries(await readTypeIds(target)).filter(
    ([name, id]) => id !== (dump.typeIds[name] ?? id),
  );
  return [...differing, ...renumbered.map(([name]) => `the id of type ${name}`)];
}
