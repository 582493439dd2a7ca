import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';

let cluster: Cluster;
let db: Connection;
beforeAll(async () => {
  cluster = await startCluster({ replicas: 1 });
  db = await cluster.connect({ settings: { 'onecopy.retry': 'off' } });
  await db.run(`CREATE TABLE audited (id serial PRIMARY KEY); CREATE TABLE audit (id serial, row jsonb);
    CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit (row) VALUES (to_jsonb(NEW)); RETURN NULL; END';
    CREATE TRIGGER audit AFTER INSERT ON audited FOR EACH ROW EXECUTE FUNCTION audit()`);
});
afterAll(() => cluster?.stop());

/** It names the catalogs, since listing them would read one. */
const ROWS_READ = `SELECT sum(pg_stat_get_xact_tuples_returned(relation))::int FROM unnest('{pg_class, pg_class_oid_index,
  pg_index, pg_index_indexrelid_index, pg_constraint, pg_constraint_oid_index, pg_constraint_conrelid_contypid_conname_index, pg_depend,
  pg_depend_depender_index, pg_depend_reference_index, pg_type, pg_trigger, pg_sequence}'::regclass[]) relation`;

/** The rows of the system catalogs that the backend reads for a statement, once its caches are warm. */
async function rowsRead(sql: string): Promise<number> {
  let least = Number.POSITIVE_INFINITY;
  for (let turn = 0; turn < 3; turn += 1) {
    await db.run('BEGIN', 'SELECT FROM audited FOR UPDATE');
    const before = await db.value<number>(ROWS_READ);
    await db.run(sql);
    least = Math.min(least, (await db.value<number>(ROWS_READ)) - before);
    await db.run('ROLLBACK');
  }
  return least;
}

test('a statement with a trigger that is followed reads as many rows with many tables as with few', async () => {
  const insert = 'INSERT INTO audited DEFAULT VALUES';
  const few = await rowsRead(insert);
  await db.run(Array.from({ length: 40 }, (_, n) => `CREATE TABLE many${n} (id int PRIMARY KEY)`).join(';'));
  expect(await rowsRead(insert)).toBeLessThan(few + 20);
});

test('DDL reads a table that a function looks into in a block which it rolls back', async () => {
  await db.run(`CREATE TABLE hidden (n int); INSERT INTO hidden VALUES (1);
    CREATE FUNCTION peek() RETURNS int LANGUAGE plpgsql AS $$ DECLARE seen int;
      BEGIN seen := (SELECT n FROM hidden); RAISE no_data_found; EXCEPTION WHEN no_data_found THEN RETURN seen; END $$`);
  await db.run('BEGIN ISOLATION LEVEL SERIALIZABLE', 'CREATE TABLE copied AS SELECT peek()');
  await cluster.run('UPDATE hidden SET n = 2');
  await expect(db.run('COMMIT')).rejects.toMatchObject({ code: '40001' });
});
