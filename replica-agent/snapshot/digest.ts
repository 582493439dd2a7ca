import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import { definitionsQuery, digestOfDefinition, USER_SCHEMA } from './definitions.js';
import { digestLargeObjects } from './large-objects.js';

/**
 * A digest of each object's definition and of each table's rows, by name. `client` is a superuser
 * inside a REPEATABLE READ transaction, under `IMAGE_SETTINGS`. On a replica that must not be READ ONLY.
 *
 * PostgreSQL prints definitions from the newest catalog, and TRUNCATE empties a table for older
 * snapshots too. So this rejects, rather than report a false difference, when DDL overtook the snapshot.
 */
export async function digestSnapshot(client: pg.ClientBase): Promise<Record<string, string>> {
  const installed =
    (await client.query(`SELECT WHERE to_regnamespace('pg_onecopy') IS NOT NULL`)).rowCount === 1;
  const definitions = definitionsQuery(installed ? 'pg_onecopy.pg_sequence' : 'pg_catalog.pg_sequence');
  const digests = new Map([
    ...(await digestDefinitions(client, definitions)),
    ...(await digestRows(client, installed)),
    ...(await digestLargeObjects(client, ROWS_DIGEST)),
  ]);
  const { rows } = await client.query<{ object: string }>(overtakenQuery(definitions));
  if (rows[0]) throw new OperatorError(`${rows[0].object} changed while it was being compared: verify again`);
  return Object.fromEntries(digests);
}

async function digestDefinitions(client: pg.ClientBase, definitions: string): Promise<[string, string][]> {
  const { rows } = await client.query<{ object: string; text: string }>(
    `SELECT object, array_agg(definition ORDER BY definition)::text AS text FROM (${definitions}) d GROUP BY 1`,
  );
  return rows.map(({ object, text }) => [object, digestOfDefinition(text)]);
}

async function digestRows(client: pg.ClientBase, installed: boolean): Promise<[string, string][]> {
  const tables = await client.query<{ name: string; populated: boolean }>(
    `SELECT format('%I.%I', nspname, relname) AS name, relispopulated AS populated
     FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE relkind IN ('r', 'm') AND ${USER_SCHEMA}`,
  );
  const digests: [string, string][] = [];
  for (const { name, populated } of tables.rows) {
    digests.push([
      `rows of ${name}`,
      populated ? await digestTable(client, name, installed) : 'not populated',
    ]);
  }
  return digests;
}

/** A sum needs no order and no memory, and unlike an exclusive or it notices a row that is there twice more. */
export const ROWS_DIGEST = `concat(count(*), ' rows, ',
  coalesce(sum(('x' || encode(substr(sha256(convert_to(image, 'UTF8')), 1, 8), 'hex'))::bit(64)::int8), 0))`;

async function digestTable(client: pg.ClientBase, table: string, installed: boolean): Promise<string> {
  const { rows } = await (installed
    ? client.query<{ digest: string }>('SELECT pg_onecopy.digest_rows($1) AS digest', [table])
    : client.query<{ digest: string }>(
        `SELECT ${ROWS_DIGEST} AS digest FROM (SELECT textin(record_out(t.*)) AS image FROM ONLY ${table} t) images`,
      ));
  return rows[0]?.digest ?? '';
}

/** Finds a catalog row that the snapshot sees and a committed transaction has since replaced. */
function overtakenQuery(definitions: string): string {
  return `SELECT object FROM (${definitions}) d,
      LATERAL (SELECT pg_snapshot_xmin(pg_current_snapshot()) AS oldest) s,
      LATERAL (SELECT age(oldest::xid)::int8 - age(d.xmax) AS later) l
    WHERE CASE WHEN d.xmax <> '0' AND later >= 0
      THEN pg_xact_status((oldest::text::int8 + later)::text::xid8) = 'committed' END
    LIMIT 1`;
}
