import { mkdir } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { isDatabaseId } from '../../shared/databases.js';
import { invariant, messageOf, OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { type Marked, readMarks } from '../databases/marks.js';
import { IS_HIDDEN } from '../indexes/hidden.js';
import { copyStateOf, readInstallation } from '../install/install.js';
import { USER_SCHEMA } from '../snapshot/definitions.js';
import { digestSnapshot } from '../snapshot/digest.js';
import { readTypeIds, type TypeIds } from '../snapshot/type-ids.js';
import { column, withServer } from './connect.js';
import { type Globals, readGlobals } from './globals.js';
import type { Programs } from './programs.js';
import type { CopyControl } from './progress.js';
import type { ServerUrl } from './server-url.js';
import { listStoredRows, type StoredRows, saveRows } from './stored-rows.js';

/** What both halves of a copy work with. */
export interface Workshop extends Pick<CopyControl, 'report' | 'signal'> {
  readonly programs: Programs;
  readonly folder: string;
}

/** All of the source's databases, each as of a version of its own. The log evens them out. */
export interface ServerDump extends Dump {
  /** Their files are in the folders that `workshopOf` names. */
  readonly others: readonly (Marked & { readonly dump: Dump })[];
  /** Every one of them has all versions up to this one. */
  readonly durable: Version;
}

/** One database as of one version. Its files are in the workshop's folder. */
export interface Dump {
  readonly version: Version;
  readonly globals: Globals;
  readonly storedRows: readonly StoredRows[];
  /** The owners, true increments and positions of the sequences, which a dump has as the source's own. */
  readonly state: unknown;
  readonly typeIds: TypeIds;
  readonly digests: Readonly<Record<string, string>>;
}

export const ARCHIVE = 'archive';
/** DDL on the source ends a dump. The pauses between these attempts add up to about 20 seconds. */
const MAX_DUMP_ATTEMPTS = 10;
const RETRY_STEP_MS = 450;
/** The share of the work that the dump stands for. */
export const DUMP_FRACTION = 0.4;

const relations = (condition: string): string => `SELECT format('%I.%I', nspname, relname)
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE ${USER_SCHEMA} AND ${condition}`;
const TABLES = relations(`relkind IN ('r', 'p')`);
const MATERIALIZED_VIEWS = relations(`relkind = 'm' AND relispopulated`);
const REWRITTEN = relations(
  `relkind IN ('r', 'm') AND relfilenode IS DISTINCT FROM pg_relation_filenode(c.oid)`,
);
/** pg_dump prints an index under its newest name, whatever the snapshot. */
const ADOPTED = `SELECT indexrelid::regclass::text FROM pg_index JOIN pg_class i ON i.oid = indexrelid
  WHERE indisvalid AND ${IS_HIDDEN} AND indexrelid::regclass::text !~ 'onecopy_build_'`;

/** No entry that changes what the databases share may fall between their snapshots. */
const SHARED_STATE = `SELECT md5(concat((SELECT array_agg(put ORDER BY key) FROM pg_onecopy.facts()),
  (SELECT array_agg(d ORDER BY id) FROM pg_onecopy.databases() d), (SELECT array_agg(xmin ORDER BY oid) FROM pg_authid)))`;

export function workshopOf(workshop: Workshop, { id }: Marked): Workshop {
  invariant(isDatabaseId(id), "a database's id is fit for a folder's name");
  return { ...workshop, folder: join(workshop.folder, id) };
}

/** As paths below the workshop's folder. */
export function filesOf(first: ServerDump): string[] {
  const own = ({ storedRows }: Dump) => [ARCHIVE, ...storedRows.map(({ file }) => basename(file))];
  const others = first.others.filter(({ id }) => isDatabaseId(id));
  return [...own(first), ...others.flatMap(({ id, dump }) => own(dump).map((file) => `${id}/${file}`))];
}

export async function dumpWithRetries(source: ServerUrl, workshop: Workshop): Promise<ServerDump> {
  const { signal } = workshop;
  for (let attempt = 1; ; attempt += 1) {
    workshop.report({ fraction: 0, message: 'dumping the source' });
    try {
      return await dumpServer(source, workshop);
    } catch (error) {
      signal?.throwIfAborted();
      if (attempt === MAX_DUMP_ATTEMPTS) {
        throw new OperatorError(
          `${attempt} dumps of the source failed; if migrations are running, let them finish. The last: ${messageOf(error)}`,
        );
      }
      workshop.report({ fraction: 0, message: `starting over: ${messageOf(error)}` });
      await sleep(attempt * RETRY_STEP_MS, undefined, { signal });
    }
  }
}

async function dumpServer(url: ServerUrl, workshop: Workshop): Promise<ServerDump> {
  const { first, marks, durable, shared } = await withServer('source', url.config, async (source) => ({
    first: await dumpDatabase(source, url, workshop),
    marks: await readMarks(source, url.database),
    durable: (await readInstallation(source))?.durable ?? 0,
    shared: (await column(source, SHARED_STATE))[0],
  }));
  const others = [];
  for (const marked of marks) {
    const [own, place] = [url.at(marked.name), workshopOf(workshop, marked)];
    await mkdir(place.folder, { recursive: true });
    others.push({
      ...marked,
      dump: await withServer('source', own.config, (source) => dumpDatabase(source, own, place)),
    });
  }
  if (
    marks.length > 0 &&
    shared !== (await withServer('source', url.config, (source) => column(source, SHARED_STATE)))[0]
  )
    throw new OperatorError('roles or databases changed during the dump');
  return { ...first, others, durable };
}

/** Writes files, so that the source's tables are locked for as short a time as can be. DDL makes it fail. It leaves the snapshot open. */
async function dumpDatabase(source: pg.Client, url: ServerUrl, workshop: Workshop): Promise<Dump> {
  const { snapshot, tables } = await lockAndExport(source);
  const version = (await readInstallation(source))?.applied;
  if (version === undefined) throw new OperatorError('the source is no longer a replica');
  const globals = await readGlobals(source);
  const state = await copyStateOf(source);
  const typeIds = await readTypeIds(source);
  const storedRows = await listStoredRows(source);

  const archive = join(workshop.folder, ARCHIVE);
  const flags = ['--format=custom', '--compress=1', '--verbose', '--no-subscriptions', '--no-tablespaces'];
  for (const { name, isView } of storedRows) if (!isView) flags.push(`--exclude-table-data=${name}`);
  let done = 0;
  await workshop.programs.run('pg_dump', [...flags, `--snapshot=${snapshot}`, `--file=${archive}`], {
    server: url,
    signal: workshop.signal,
    progress(line) {
      const table = /dumping contents of table (.*)/.exec(line)?.[1];
      if (!table) return;
      workshop.report({
        fraction: DUMP_FRACTION * Math.min(1, done / tables),
        message: `dumping ${table}`,
      });
      done += 1;
    },
  });
  for (const rows of storedRows) await saveRows(source, rows, workshop);
  const [adopted] = await column(source, ADOPTED);
  if (adopted) throw new OperatorError(`index ${adopted} was finished during the dump`);
  // Last, since it also fails if a definition changed while pg_dump was printing it.
  const digests = await digestSnapshot(source);
  return { version, globals, storedRows, state, typeIds, digests };
}

/** TRUNCATE and rewrites show older snapshots an empty table, so the locks come before the snapshot. */
async function lockAndExport(source: pg.Client): Promise<{ snapshot: string; tables: number }> {
  const lock = async (tables: readonly string[]): Promise<void> => {
    if (tables.length > 0) await source.query(`LOCK TABLE ${tables} IN ACCESS SHARE MODE`);
  };
  const known = await column(source, TABLES);
  await source.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
  await lock(known);
  const [snapshot = ''] = await column(source, 'SELECT pg_export_snapshot()');

  // That missed tables made in between, and materialized views, which only reading can lock.
  const tables = await column(source, TABLES);
  const views = await column(source, MATERIALIZED_VIEWS);
  await lock(tables);
  // Parsing takes the lock. Planning would also evaluate the functions of their indexes.
  for (const view of views) await source.query(`PREPARE locking AS TABLE ${view}; DEALLOCATE locking`);
  const [rewritten] = await column(source, REWRITTEN);
  if (rewritten) throw new OperatorError(`${rewritten} was rewritten as the copy began`);
  return { snapshot, tables: tables.length };
}
