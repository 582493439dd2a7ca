import pg from 'pg';
import type { Random } from '../history/random.js';
import { QueryWriter } from './random-queries.js';
import type { SampleType } from './sample-types.js';

/** `seen()` tells what the last trigger's query returned. */
export const TRIGGER_SCHEMA = `CREATE TABLE results (result text);
  CREATE FUNCTION seen() RETURNS text LANGUAGE sql AS 'SELECT result FROM results';
  CREATE FUNCTION overwrite() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.v := NEW.w; RETURN NEW; END'`;

export interface RandomTrigger {
  readonly table: string;
  /** Makes the table anew, with its triggers. */
  readonly definition: string;
  /** Fires the trigger once, for the row whose id is 1. */
  readonly statement: string;
}

/** A trigger that runs a random query on the fields of its row, which it or another trigger may have changed. */
export function randomTrigger(random: Random, type: SampleType, table: string): RandomTrigger {
  const value = () => pg.escapeLiteral(random.pick(type.values));
  const row = () => `${random.below(4)}, ${value()}, ${value()}`;
  const command = random.pick(['INSERT', 'UPDATE', 'UPDATE', 'DELETE'] as const);
  const statements = {
    INSERT: `INSERT INTO ${table} VALUES (1, ${row()})`,
    UPDATE: `UPDATE ${table} SET (k, v, w) = (${row()})`,
    DELETE: `DELETE FROM ${table}`,
  };
  const start = random.pick([
    'BEGIN',
    'BEGIN',
    'BEGIN NEW.k := 2;',
    'BEGIN SELECT NEW.w INTO OLD.v;',
    '#variable_conflict use_variable\nDECLARE k int := 1; BEGIN',
  ]);
  const body = `${start} WITH q AS (${queryOf(random, type)})
    INSERT INTO results SELECT concat(count(*), array_agg(q::text ORDER BY q::text)) FROM q;
    RETURN coalesce(NEW, OLD); END`;
  const fires = (name: string, when: string, on: string) =>
    `CREATE TRIGGER ${name} ${when} ${on} ON ${table} FOR EACH ROW EXECUTE FUNCTION ${name}();`;
  const definition = `DROP TABLE IF EXISTS ${table}; CREATE TABLE ${table} (id int, k int, v ${type.sql}, w ${type.sql});
    ${command === 'INSERT' ? '' : `DO $do$ BEGIN INSERT INTO ${table} VALUES (1, ${row()}); EXCEPTION WHEN data_exception THEN END $do$;`}
    CREATE OR REPLACE FUNCTION look_${table}() RETURNS trigger LANGUAGE plpgsql AS $body$ ${body} $body$;
    ${fires(`look_${table}`, random.pick(['BEFORE', 'AFTER']), command)}
    ${random.below(3) === 0 ? fires('overwrite', 'BEFORE', 'INSERT OR UPDATE') : ''}`;
  return { table, definition, statement: statements[command] };
}

function queryOf(random: Random, type: SampleType): string {
  const writer = new QueryWriter(random, type, true);
  const { sql, picksAmongEqual } = random.below(3) === 0 ? writer.lookup() : writer.write();
  // That no row takes the key of an inserted one is certified by keys, and not by the readset.
  return picksAmongEqual || /DO NOTHING|^MERGE/.test(sql) ? queryOf(random, type) : sql;
}
