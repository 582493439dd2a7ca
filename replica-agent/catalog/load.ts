import type pg from 'pg';
import { loadBuiltins } from './builtins.js';
import { Catalog } from './catalog.js';
import { readDefinitions } from './definitions.js';
import { Links } from './links.js';
import { FIRST_USER_OID, OWN_SCHEMA } from './model.js';
import { readObjects } from './objects.js';
import { CATALOG_BY_KEY } from './rows.js';

const SETTINGS = Object.entries(CATALOG_BY_KEY).map(
  ([name, value]) => `set_config('${name}', '${value}', true)`,
);
const SET_UP = `SELECT current_setting('server_version_num') AS version, ${SETTINGS.join(', ')}`;

const RELATIONS = `SELECT ARRAY(SELECT oid FROM pg_class
  WHERE oid >= ${FIRST_USER_OID} AND relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND relpersistence <> 't'
    AND relnamespace IS DISTINCT FROM (SELECT to_regnamespace('${OWN_SCHEMA}'))) AS oids`;

/** Sets the transaction up for reading the system catalogs, and returns the server's version. */
export async function beginReading(client: pg.ClientBase): Promise<number> {
  const { rows } = await client.query<{ version: string }>(SET_UP);
  return Number(rows[0]?.version);
}

/**
 * Needs a superuser's connection, with `search_path = pg_catalog, pg_temp`, inside a REPEATABLE READ
 * transaction. It runs no code of users', and waits for a lock only to print a unique index's expressions.
 */
export async function loadCatalog(client: pg.ClientBase): Promise<Catalog> {
  const serverVersion = await beginReading(client);
  const objects = await readObjects(client, serverVersion, await loadBuiltins(client, serverVersion));
  const oids = (await client.query<{ oids: number[] }>(RELATIONS)).rows[0]?.oids ?? [];
  const { definitions, types } = await readDefinitions(client, objects, new Map(), oids);
  const relations = new Links(definitions).relations(new Set(oids));
  return new Catalog({
    objects,
    definitions,
    types,
    relations: new Map(relations.map((each) => [each.oid, each])),
  });
}
