import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import pg from 'pg';
import { invariant, OperatorError } from '../../shared/errors.js';
import { IMAGE_SETTINGS } from '../../shared/image.js';
import type { Version } from '../../shared/writeset.js';
import { CATALOG_BY_KEY } from '../catalog/rows.js';
import { IS_HIDDEN } from '../indexes/hidden.js';
import { OTHER_DEFINITIONS_QUERY, relationDefinitionsQuery } from '../snapshot/definitions.js';
import { ROWS_DIGEST } from '../snapshot/digest.js';
import { LARGE_OBJECT_IMAGES } from '../snapshot/large-objects.js';

/** The format of what `sql/tables.sql` and `sql/scratch.sql` store. */
const FORMAT = 2;

/** In an order in which each function comes after those that its body is bound to. */
const CODE_FILES = [
  'overlays',
  'builtins',
  'capture',
  'large-object-reads',
  'databases',
  'roles',
  'plain',
  'ddl-steps',
  'ddl-refusals',
  'ddl-events',
  'like-temporary',
  'renumber',
  'type-ids',
  'confine',
  'index-builds',
  'questions',
  'clients',
  'listings',
  'sequences',
  'sequence-views',
  'sequence-changes',
  'counters',
  'session',
  'snapshots',
  'changed-rows',
  'commit',
  'batches',
  'witness',
  'apply',
  'large-object-writes',
  'large-object-wrappers',
  'activate',
];

/**
 * `onecopy.inside` lets our own functions past the trigger that guards our tables. And their bodies are parsed
 * in the client's session, where a backslash might otherwise be an escape.
 */
const SET_IMAGE_SETTINGS = Object.entries({
  ...IMAGE_SETTINGS,
  'onecopy.inside': 'on',
  standard_conforming_strings: 'on',
})
  .map(([name, value]) => `SET ${name} = ${name === 'search_path' ? value : pg.escapeLiteral(value)}`)
  .join(' ');

/**
 * For a function that looks a few objects up in the catalogs: it plans once, and its plans stay good as the schema grows.
 * A function in SQL that has a subquery is planned for every call, so those that each statement needs are in PL/pgSQL.
 */
const SET_BY_KEY = Object.entries(CATALOG_BY_KEY)
  .map(([name, value]) => `SET ${name} = ${value}`)
  .join(' ');

function script(name: string): string {
  return readFileSync(new URL(`./sql/${name}.sql`, import.meta.url), 'utf8')
    .replaceAll('SET image_settings', SET_IMAGE_SETTINGS)
    .replaceAll('SET by_key', SET_BY_KEY)
    .replace('relation_definitions_query', () => relationDefinitionsQuery('$1'))
    .replace('other_definitions_query', () => OTHER_DEFINITIONS_QUERY)
    .replace('is_hidden_index', () => IS_HIDDEN)
    .replace('large_object_images', () => LARGE_OBJECT_IMAGES)
    .replaceAll('rows_digest', () => ROWS_DIGEST);
}

/** What a replica remembers about its place in a cluster. */
export interface Installation {
  readonly clusterId: string;
  /** Null on a fresh copy, which takes the name of the first agent that runs it. */
  readonly name: string | null;
  readonly applied: Version;
  /** In the first database: all of them have every version up to this one. */
  readonly durable: Version;
}

/** A replica's place among the members, and their number. */
export interface Share {
  readonly share: number;
  readonly shares: number;
}

export async function readInstallation(client: pg.ClientBase): Promise<Installation | null> {
  const found = await client.query("SELECT FROM pg_namespace WHERE nspname = 'pg_onecopy'");
  if (found.rowCount === 0) return null;
  const { rows: formats } = await client.query<{ format: number }>('SELECT format FROM pg_onecopy.node');
  const format = formats[0]?.format ?? 0;
  if (format > FORMAT) {
    throw new OperatorError(
      `schema pg_onecopy has format ${format}, and this onecopy reads up to ${FORMAT}: upgrade onecopy`,
    );
  }
  const { rows } = await client.query<{
    clusterId: string;
    name: string | null;
    applied: string;
    durable: string;
  }>(
    'SELECT cluster_id AS "clusterId", name, durable, (SELECT max(version) FROM pg_onecopy.applied) AS applied FROM pg_onecopy.node',
  );
  const [node] = rows;
  if (!node) throw new OperatorError('schema pg_onecopy is damaged: copy this replica afresh');
  return { ...node, applied: Number(node.applied), durable: Number(node.durable) };
}

/**
 * Installs our schema, or brings its code up to date, in one transaction. Backends that present
 * `secret` are from then on the agent's.
 */
export async function install(
  client: pg.ClientBase,
  node: Omit<Installation, 'durable'>,
  agent: ({ readonly secret: string } & Share) | null,
  copied: unknown = [],
): Promise<void> {
  const fresh = (await readInstallation(client)) === null;
  await client.query('BEGIN');
  try {
    await client.query(`SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL session_replication_role = replica;
      SET LOCAL synchronous_commit = on; SET LOCAL standard_conforming_strings = on; SET LOCAL onecopy.inside = on`);
    const enableTriggers = await disableEventTriggers(client);
    if (fresh) {
      await client.query(script('tables'));
      await client.query(script('scratch'));
      await client.query('INSERT INTO pg_onecopy.node (format) VALUES ($1)', [FORMAT]);
      await client.query('INSERT INTO pg_onecopy.applied VALUES ($1)', [node.applied]);
    } else if ((await client.query('SELECT FROM pg_onecopy.node WHERE format = 1')).rowCount === 1) {
      await client.query(script('upgrade-from-1'));
      await client.query(script('scratch'));
    }
    if ((await client.query("SELECT WHERE to_regclass('pg_onecopy.drawn') IS NULL")).rowCount === 1)
      await client.query(script('large-object-tables'));
    const secretHash = agent && createHash('sha256').update(agent.secret).digest();
    await client.query('UPDATE pg_onecopy.node SET cluster_id = $1, name = $2, secret_hash = $3', [
      node.clusterId,
      node.name,
      secretHash,
    ]);
    if (agent) {
      // A copy still has the share of its source. If the log is behind the list, it ends on the same share.
      await client.query('UPDATE pg_onecopy.node SET share = $1, shares = $2', [agent.share, agent.shares]);
    }
    await updateCode(client);
    await client.query(script('resume'));
    await client.query(
      `SELECT CASE WHEN step ? 'drawn' THEN pg_onecopy.keep_draw((step ->> 'drawn')::bigint) ELSE pg_onecopy.change_owner(step) END
       FROM jsonb_array_elements($1) step`,
      [JSON.stringify(copied)],
    );
    await enableTriggers();
    await client.query('COMMIT');
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {});
    throw error;
  }
}

/** Our DDL is neither to be captured nor to fire users' triggers. Inside a transaction, nobody else sees them off. */
async function disableEventTriggers(client: pg.ClientBase): Promise<() => Promise<unknown>> {
  const { rows } = await client.query(
    'SELECT jsonb_object_agg(oid, evtenabled) AS enabled FROM pg_event_trigger',
  );
  await client.query("UPDATE pg_event_trigger SET evtenabled = 'D'");
  return () =>
    client.query(
      'UPDATE pg_event_trigger SET evtenabled = coalesce($1::jsonb ->> oid::text, \'A\')::"char"',
      [rows[0].enabled],
    );
}

/** It takes a good part of a second, for each database, so it is skipped if this very code went into this very release. */
async function updateCode(client: pg.ClientBase): Promise<void> {
  const scripts = CODE_FILES.map(script);
  const { rows } = await client.query<{ release: string; installed: string | null }>(
    `SELECT version() AS release, obj_description('pg_onecopy.node'::regclass, 'pg_class') AS installed`,
  );
  const digest = createHash('sha256')
    .update([rows[0]?.release, ...scripts].join())
    .digest('hex');
  if (rows[0]?.installed === digest) return;
  for (const text of scripts) await client.query(text);
  await client.query(`COMMENT ON TABLE pg_onecopy.node IS '${digest}'`);
}

/** What a dump leaves out and a copy needs. `client` is inside the dump's snapshot. */
export async function copyStateOf(client: pg.ClientBase): Promise<unknown> {
  return (
    await client.query(
      `SELECT pg_onecopy.sequence_steps() || jsonb_build_object('drawn', max(number)::text) AS state FROM pg_onecopy.large_object_draws`,
    )
  ).rows[0].state;
}

/** Marks a database that was restored from a dump as a copy of a cluster at `version`. */
export function adoptCopy(
  client: pg.ClientBase,
  copy: { readonly clusterId: string; readonly version: Version; readonly state?: unknown },
): Promise<void> {
  return install(client, { clusterId: copy.clusterId, name: null, applied: copy.version }, null, copy.state);
}

/** Lets an agent of any name take on a copy of a replica's files. */
export async function unname(client: pg.ClientBase): Promise<void> {
  const { rowCount } = await client.query('UPDATE pg_onecopy.node SET name = NULL');
  invariant(rowCount === 1, 'a replica has one row in pg_onecopy.node');
}

/** Leaves a plain database. No agent may be running it. */
export async function uninstall(client: pg.ClientBase): Promise<void> {
  if (!(await readInstallation(client))) return;
  await client.query('BEGIN');
  const enableTriggers = await disableEventTriggers(client);
  await client.query('SELECT pg_onecopy.uninstall(); DROP SCHEMA pg_onecopy CASCADE');
  await enableTriggers();
  await client.query('COMMIT');
}
