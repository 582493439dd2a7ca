import { readFile } from 'node:fs/promises';
import type pg from 'pg';
import { column } from './connect.js';

/** See `scaffold.sql`. It goes into the empty database. */
export async function raiseScaffold(target: pg.ClientBase): Promise<void> {
  await target.query(await readFile(new URL('./scaffold.sql', import.meta.url), 'utf8'));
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
