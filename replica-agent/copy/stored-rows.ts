import { createReadStream, createWriteStream } from 'node:fs';
import { basename, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import copyStreams from 'pg-copy-streams';
import { parseImage } from '../../shared/image.js';
import { USER_SCHEMA } from '../snapshot/definitions.js';
import { column } from './connect.js';

const FETCH_ROWS = 500;

/** pg_dump leaves out what a materialized view or a generated column holds, and computing it again may give other values. */
export interface StoredRows {
  readonly name: string;
  /** Quoted, in the order of an image. Null for a virtual one, which stores nothing. */
  readonly columns: readonly (string | null)[];
  readonly isView: boolean;
  readonly file: string;
}

interface Place {
  readonly folder: string;
  readonly signal?: AbortSignal;
}

const STORED_ROWS = `SELECT format('%I.%I', nspname, relname) AS name, relkind = 'm' AS "isView", 'rows-' || c.oid AS file,
    ARRAY(SELECT CASE WHEN attgenerated <> 'v' THEN quote_ident(attname) END FROM pg_attribute
      WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum) AS columns
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE ${USER_SCHEMA} AND (relkind = 'm' AND relispopulated
    OR relkind = 'r' AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 's' AND NOT attisdropped)
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'))`;

export async function listStoredRows(source: pg.ClientBase): Promise<StoredRows[]> {
  return (await source.query<StoredRows>(STORED_ROWS)).rows;
}

export function saveRows(source: pg.ClientBase, rows: StoredRows, { folder, signal }: Place): Promise<void> {
  return pipeline(csvOf(source, rows), createWriteStream(join(folder, rows.file)), { signal });
}

/** A plain query would have the planner run the functions of the relation's indexes as the agent. */
async function* csvOf(source: pg.ClientBase, { name, columns }: StoredRows): AsyncGenerator<string> {
  await source.query(`DECLARE images CURSOR FOR SELECT pg_onecopy.scan($1, false, 'image')`, [name]);
  for (let full = true; full; ) {
    const images = await column(source, `FETCH ${FETCH_ROWS} FROM images`);
    for (const image of images) {
      const fields = parseImage(image).filter((_, place) => columns[place]);
      yield `${fields.map((field) => (field === null ? '' : `"${field.replaceAll('"', '""')}"`)).join()}\n`;
    }
    full = images.length === FETCH_ROWS;
  }
  await source.query('CLOSE images');
}

/** No statement writes given values to a materialized view or a generated column, so for one transaction it is none. */
export async function loadRows(
  target: pg.ClientBase,
  rows: StoredRows,
  { folder, signal }: Place,
): Promise<void> {
  const { name, isView, file } = rows;
  const columns = rows.columns.filter(Boolean).join();
  const become = 'UPDATE pg_class SET relkind = $2, relispopulated = true WHERE oid = $1::regclass';
  const generate = `UPDATE pg_attribute SET attgenerated = 's' WHERE attrelid = $1::regclass AND attnum = ANY ($2)`;
  await target.query('BEGIN');
  if (isView) await target.query(become, [name, 'r']);
  const generated = await column<number>(
    target,
    `UPDATE pg_attribute SET attgenerated = '' WHERE attrelid = $1::regclass AND attgenerated = 's' RETURNING attnum`,
    [name],
  );
  const loading = copyStreams.from(`COPY ${name} ${columns && `(${columns})`} FROM STDIN (FORMAT csv)`);
  await pipeline(createReadStream(join(folder, basename(file))), target.query(loading), { signal });
  await target.query(generate, [name, generated]);
  if (isView) await target.query(become, [name, 'm']);
  await target.query('COMMIT');
}
