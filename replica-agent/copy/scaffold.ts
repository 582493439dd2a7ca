import { readFile } from 'node:fs/promises';
import type pg from 'pg';
import type { TypeIds } from '../snapshot/type-ids.js';
import { column } from './connect.js';

const script = (path: string): Promise<string> => readFile(new URL(path, import.meta.url), 'utf8');

/** See `scaffold.sql` and `type-ids.sql`. It goes into the empty database. */
export async function raiseScaffold(target: pg.ClientBase, typeIds: TypeIds): Promise<void> {
  const renumber = await script('../install/sql/renumber.sql');
  await target.query(await script('./scaffold.sql'));
  await target.query('BEGIN; SET LOCAL standard_conforming_strings = on');
  await target.query(`SELECT set_config('onecopy.type_ids', $1, true)`, [JSON.stringify(typeIds)]);
  await target.query(renumber.replaceAll('pg_onecopy.', 'pg_onecopy_restoring.'));
  await target.query(await script('./type-ids.sql'));
  await target.query('COMMIT');
}

export async function liftChecks(target: pg.ClientBase): Promise<void> {
  await target.query('SELECT pg_onecopy_restoring.lift_checks(true)');
}

/** It fires none of the users' event triggers. */
export async function removeScaffold(target: pg.ClientBase): Promise<void> {
  await target.query('BEGIN');
  const [enabled] = await column(target, 'SELECT jsonb_object_agg(oid, evtenabled) FROM pg_event_trigger');
  await target.query(`UPDATE pg_event_trigger SET evtenabled = 'D'`);
  await target.query('SELECT pg_onecopy_restoring.undo(); DROP SCHEMA pg_onecopy_restoring CASCADE');
  await target.query('UPDATE pg_event_trigger SET evtenabled = ($1::jsonb ->> oid::text)::"char"', [enabled]);
  await target.query('COMMIT');
}
