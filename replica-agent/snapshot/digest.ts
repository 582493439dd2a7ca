import { createHash } from 'node:crypto';
import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import { definitionsQuery, USER_SCHEMA } from './definitions.js';

/** What PostgreSQL prints differently once a definition has been through a dump, as on a copied replica. */
const UNSTABLE_SPELLINGS = [
  // The cast of an IN list moves from the array to its elements.
  /(?<=\])::text\[\]|(?<=::character varying)::text/g,
  // An unnamed constant in a later branch of a UNION gains the name of its type.
  /(?<=::[\w ]+) AS (?:text|(?:\\")+[\w?]+(?:\\")+|bpchar|int\d|date)(?!\w)/g,
];

/**
 * A digest of each object's definition and of each table's rows, by name. `client` is a superuser
 * inside a REPEATABLE READ transaction, under `IMAGE_SETTINGS`.
 *
 * PostgreSQL prints definitions from the newest catalog, and TRUNCATE empties a table for older
 * snapshots too. So this rejects, rather than report a false difference, when DDL overtook the snapshot.
 */
export async function digestSnapshot(client: pg.ClientBase): Promise<Record<string, string>> {
  const definitions = definitionsQuery(await declaredSequences(client));
  const digests = new Map([...(await digestDefinitions(client, definitions)), ...(await digestRows(client))]);
  const { rows } = await client.query<{ object: string }>(overtakenQuery(definitions));
  if (rows[0]) throw new OperatorError(`${rows[0].object} changed while it was being compared: verify again`);
  return Object.fromEntries(digests);
}

async function declaredSequences(client: pg.ClientBase): Promise<string> {
  const { rows } = await client.query(`SELECT WHERE to_regclass('pg_onecopy.pg_sequence') IS NOT NULL`);
  return rows.length > 0 ? 'pg_onecopy.pg_sequence' : 'pg_catalog.pg_sequence';
}

async function digestDefinitions(client: pg.ClientBase, definitions: string): Promise<[string, string][]> {
  const { rows } = await client.query<{ object: string; text: string }>(
    `SELECT object, array_agg(definition ORDER BY definition)::text AS text FROM (${definitions}) d GROUP BY 1`,
  );
  return rows.map(({ object, text }) => {
    const stable = UNSTABLE_SPELLINGS.reduce((rest, spelling) => rest.replace(spelling, ''), text);
    return [object, createHash('sha256').update(stable).digest('base64url')];
  });
}

async function digestRows(client: pg.ClientBase): Promise<[string, string][]> {
  const tables = await client.query<{ name: string; populated: boolean }>(
    `SELECT format('%I.%I', nspname, relname) AS name, relispopulated AS populated
     FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE relkind IN ('r', 'm') AND ${USER_SCHEMA}`,
  );
  const digests: [string, string][] = [];
  for (const { name, populated } of tables.rows) {
    digests.push([`rows of ${name}`, populated ? await digestTable(client, name) : 'not populated']);
  }
  return digests;
}

/** A sum needs no order and no memory, and unlike an exclusive or it notices a row that is there twice more. */
async function digestTable(client: pg.ClientBase, table: string): Promise<string> {
  const hash = 'sha256(convert_to(textin(record_out(t.*)), getdatabaseencoding()))';
  const { rows } = await client.query<{ count: string; sum: string | null }>(
    `SELECT count(*)::text, sum(('x' || encode(substr(${hash}, 1, 8), 'hex'))::bit(64)::int8)::text
     FROM ONLY ${table} t`,
  );
  return `${rows[0]?.count} rows, ${rows[0]?.sum ?? 0}`;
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
