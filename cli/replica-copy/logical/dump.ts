import { createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import copyStreams from 'pg-copy-streams';
import { readInstallation } from '../../../replica-agent/install/install.js';
import { USER_SCHEMA } from '../../../replica-agent/snapshot/definitions.js';
import { digestSnapshot } from '../../../replica-agent/snapshot/digest.js';
import { OperatorError } from '../../../shared/errors.js';
import type { Version } from '../../../shared/writeset.js';
import { column, withServer } from '../connect.js';
import type { CopyControl } from '../progress.js';
import { type Globals, readGlobals } from './globals.js';
import type { Programs } from './programs.js';
import type { ServerUrl } from './server-url.js';

/** What both halves of a copy work with. */
export interface Workshop extends Pick<CopyControl, 'report' | 'signal'> {
  readonly programs: Programs;
  readonly folder: string;
}

/** The source as of one version. */
export interface Dump {
  readonly version: Version;
  readonly archive: string;
  readonly globals: Globals;
  /** A dump has only their queries, whose results may have changed since the last refresh. */
  readonly materializedViews: readonly { readonly name: string; readonly file: string }[];
  /** A dump has the increment that gives the source its share of each sequence, and these undo that. */
  readonly sequenceRepairs: readonly string[];
  readonly digests: Readonly<Record<string, string>>;
}

/** The share of the work that the dump stands for. */
export const DUMP_FRACTION = 0.4;

const relations = (condition: string): string => `SELECT format('%I.%I', nspname, relname)
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE ${USER_SCHEMA} AND ${condition}`;
const TABLES = relations(`relkind IN ('r', 'p')`);
const MATERIALIZED_VIEWS = relations(`relkind = 'm' AND relispopulated`);
const REWRITTEN = relations(
  `relkind IN ('r', 'm') AND relfilenode IS DISTINCT FROM pg_relation_filenode(c.oid)`,
);
/** Other replicas may have drawn any value short of the source's next, so the copy must pass those. */
const SEQUENCE_REPAIRS = `SELECT format('ALTER SEQUENCE %1$s INCREMENT BY %2$s;
    SELECT setval(%1$L, greatest(%4$s, least(%5$s, last_value::numeric + %3$s))::int8) FROM %1$s WHERE is_called',
    seqrelid::regclass, declared.seqincrement, actual.seqincrement - declared.seqincrement, actual.seqmin, actual.seqmax)
  FROM pg_onecopy.pg_sequence declared JOIN pg_catalog.pg_sequence actual USING (seqrelid)
  WHERE declared.seqincrement <> actual.seqincrement`;

/** Writes files, so that the source's tables are locked for as short a time as can be. DDL makes it fail. */
export function dumpSource(url: ServerUrl, workshop: Workshop): Promise<Dump> {
  return withServer('source', url.config, async (source) => {
    const { snapshot, tables, views } = await lockAndExport(source);
    const version = (await readInstallation(source))?.applied;
    if (version === undefined) throw new OperatorError('the source is no longer a replica');
    const globals = await readGlobals(source);
    const sequenceRepairs = await column(source, SEQUENCE_REPAIRS);

    const archive = join(workshop.folder, 'archive');
    const flags = ['--format=custom', '--compress=1', '--verbose', '--no-subscriptions', '--no-tablespaces'];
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
    const materializedViews = views.map((name, at) => ({ name, file: join(workshop.folder, `view-${at}`) }));
    for (const { name, file } of materializedViews) {
      const rows = source.query(copyStreams.to(`COPY (SELECT * FROM ${name}) TO STDOUT`));
      await pipeline(rows, createWriteStream(file), { signal: workshop.signal });
    }
    // Last, since it also fails if a definition changed while pg_dump was printing it.
    const digests = await digestSnapshot(source);
    return { version, archive, globals, materializedViews, sequenceRepairs, digests };
  });
}

/** TRUNCATE and rewrites show older snapshots an empty table, so the locks come before the snapshot. */
async function lockAndExport(
  source: pg.Client,
): Promise<{ snapshot: string; tables: number; views: string[] }> {
  const lock = async (tables: readonly string[]): Promise<void> => {
    if (tables.length > 0) await source.query(`LOCK TABLE ${tables} IN ACCESS SHARE MODE`);
  };
  const known = await column(source, TABLES);
  await source.query('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
  await lock(known);
  const [snapshot = ''] = await column(source, 'SELECT pg_export_snapshot()');

  // That missed tables made in between, and materialized views, which only reading can lock.
  const tables = await column(source, TABLES);
  const views = await column(source, MATERIALIZED_VIEWS);
  await lock(tables);
  for (const view of views) await source.query(`SELECT FROM ${view} LIMIT 0`);
  const [rewritten] = await column(source, REWRITTEN);
  if (rewritten) throw new OperatorError(`${rewritten} was rewritten as the copy began`);
  return { snapshot, tables: tables.length, views };
}
