import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { digestSnapshot } from '../../replica-agent/snapshot/digest.js';
import { IMAGE_SETTINGS } from '../../shared/image.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';

let server: Postgres;
let agent: Connection;
let baseline: Record<string, string>;

beforeAll(async () => {
  server = await startPostgres();
  await (await server.connect()).run(readFileSync(new URL('sample-schema.sql', import.meta.url), 'utf8'));
  agent = await server.connect(server.agentAddress);
  await agent.query('SELECT set_config(key, value, false) FROM json_each_text($1)', [IMAGE_SETTINGS]);
  baseline = await digestSnapshot(agent);
});
afterAll(() => server?.stop());

/** The objects whose digests `change` alters. It is rolled back. */
async function changedBy(change: string): Promise<string[]> {
  await agent.run('BEGIN ISOLATION LEVEL REPEATABLE READ', 'SET LOCAL search_path = public', change);
  await agent.run(`SET LOCAL search_path = ${IMAGE_SETTINGS.search_path}`);
  const digests = await digestSnapshot(agent).finally(() => agent.run('ROLLBACK'));
  return Object.keys({ ...baseline, ...digests }).filter((key) => digests[key] !== baseline[key]);
}

test.each([
  ['UPDATE people SET age = 31 WHERE id = 1', 'rows of public.people'],
  ['UPDATE "Odd Schema"."t.t" SET x = 0 WHERE x = 0', 'rows of "Odd Schema"."t.t"'],
  ['UPDATE "Odd Schema"."t.t" SET t = $$$$ WHERE t IS NULL', 'rows of "Odd Schema"."t.t"'],
  ['DELETE FROM events', 'rows of public.early_events'],
  ['REFRESH MATERIALIZED VIEW headcount', 'rows of public.headcount'],
  ['ALTER TABLE people ALTER born SET NOT NULL', 'columns of public.people'],
  ['ALTER TABLE people ALTER age SET DEFAULT 2', 'defaults of public.people'],
  ['ALTER TABLE people DROP CONSTRAINT people_age_check', 'constraint people_age_check on public.people'],
  ['DROP INDEX new_people', 'index new_people on public.people'],
  ['ALTER TABLE people DISABLE TRIGGER touched', 'trigger touched on public.people'],
  ['CREATE OR REPLACE VIEW adults AS SELECT id, email FROM people WHERE age >= 21', 'view public.adults'],
  ['ALTER FUNCTION touch SECURITY DEFINER', 'function public.touch()'],
  [`ALTER TYPE mood RENAME VALUE 'low' TO 'sad'`, 'type public.mood'],
  ['ALTER POLICY own ON people USING (true)', 'policy own on public.people'],
  ['REVOKE SELECT ON people FROM readers', 'grants on public.people'],
  ['ALTER SEQUENCE tickets INCREMENT BY 6', 'sequence public.tickets'],
  [`ALTER ROLE "Ann O'Hara" PASSWORD 'another'`, `role "Ann O'Hara"`],
  [`REVOKE readers FROM "Ann O'Hara"`, `role "Ann O'Hara"`],
  [`SELECT lo_put(7, 1, 'X')`, 'rows of pg_catalog.pg_largeobject'],
  [`SELECT lo_put(7, 20000, '\\x00')`, 'rows of pg_catalog.pg_largeobject'],
  ['REVOKE SELECT ON LARGE OBJECT 7 FROM readers', 'grants on large objects'],
  ['ALTER DATABASE postgres RESET ALL', 'settings of the database'],
])('%s shows in %s alone', async (change, object) => {
  expect(await changedBy(change)).toEqual([object]);
});

test.each([
  ['the order of rows', 'UPDATE people SET age = age WHERE id = 1'],
  ['positions of sequences', `SELECT nextval('tickets')`],
  ['zeros in the holes of a large object', `SELECT lo_put(7, 0, lo_get(7))`],
  ['temporary tables', 'CREATE TEMP TABLE scratch AS SELECT 1'],
  [`the agent's role`, `ALTER ROLE onecopy PASSWORD 'another'`],
  ['grants that are the default', 'GRANT SELECT ON adults TO PUBLIC; REVOKE SELECT ON adults FROM PUBLIC'],
  ['object ids', 'DROP TYPE pair; CREATE TYPE pair AS (a int, b text); ALTER TYPE pair OWNER TO postgres'],
])('%s do not count', async (_name, change) => {
  expect(await changedBy(change)).toEqual([]);
});

test('later writes do not count, and later DDL is not taken for a difference', async () => {
  const other = await server.connect();
  await agent.run('BEGIN ISOLATION LEVEL REPEATABLE READ', 'SELECT 1');
  await other.run('INSERT INTO events VALUES (2, 1)', 'CREATE TABLE later ()');
  await other.run('BEGIN', 'DROP VIEW adults', 'ROLLBACK');
  expect(await digestSnapshot(agent)).toEqual(baseline);

  await agent.run('ROLLBACK', 'BEGIN ISOLATION LEVEL REPEATABLE READ', 'SELECT 1');
  await other.run('TRUNCATE early_events');
  await expect(digestSnapshot(agent)).rejects.toThrow(
    'public.early_events changed while it was being compared',
  );
});
