import type pg from 'pg';
import { indexesOf, SCHEMA, type TableName, type Writeset } from '../../shared/writeset.js';
import { reachOfSteps } from '../analysis/ddl-reach.js';
import { Catalog } from './catalog.js';
import { type Definitions, readDefinitions } from './definitions.js';
import { Links } from './links.js';
import { beginReading, loadCatalog } from './load.js';
import { FIRST_USER_OID } from './model.js';
import { type Objects, readObjects } from './objects.js';
import type { Type } from './types.js';

/** Of all that a writeset can alter, only a relation has such a name. */
const QUALIFIED_NAME = /^(\w+|"([^"]|"")+")\.(\w+|"([^"]|"")+")$/;

export interface Reloaded {
  readonly catalog: Catalog;
  /** The object ids of the relations that were read again, their ancestors, and new functions and types. Null if all was read. */
  readonly changed: readonly number[] | null;
}

/**
 * The relations named by $1 or listed in $2, then those with a view or an index that is printed with words of theirs,
 * and the catalogs of whatever uses their row types.
 */
const SCOPE = `WITH given (oids) AS MATERIALIZED (
    SELECT ARRAY(SELECT oid FROM unnest($1::text[]) name, to_regclass(name) oid WHERE oid::oid >= ${FIRST_USER_OID})::oid[] || $2::oid[])
  SELECT oids || ARRAY(
      SELECT printer FROM (SELECT * FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = ANY (oids) OFFSET 0) users,
        LATERAL (SELECT ev_class FROM pg_rewrite WHERE classid = 'pg_rewrite'::regclass AND oid = objid
          UNION ALL SELECT indrelid FROM pg_index WHERE classid = 'pg_class'::regclass AND indexrelid = objid) AS found (printer)) AS oids,
    ARRAY(SELECT classid::regclass::text FROM pg_depend WHERE refclassid = 'pg_type'::regclass AND deptype <> 'i' AND refobjid = ANY (ARRAY(
      SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE oid = ANY (ARRAY(SELECT reltype FROM pg_class WHERE oid = ANY (oids)))))) AS "typeUsers"
  FROM given`;

/**
 * Gives what `loadCatalog` would, and needs the same. `before` is the catalog as it was just before the writeset. Where it is known
 * what that can have changed, only that is read, and all other relations stay the very objects that they were.
 */
export async function reloadCatalog(
  client: pg.ClientBase,
  before: Catalog | null,
  writeset: Pick<Writeset, 'steps' | 'altered'> | undefined,
): Promise<Reloaded> {
  const inPart = before && writeset && (await reloadPart(client, before, writeset));
  return inPart ?? { catalog: await loadCatalog(client), changed: null };
}

/** Null if that will not do. */
async function reloadPart(
  client: pg.ClientBase,
  before: Catalog,
  { steps, altered }: Pick<Writeset, 'steps' | 'altered'>,
): Promise<Reloaded | null> {
  const names = altered.filter((name) => name !== SCHEMA).map(tableOf);
  const reach = names.every((name) => QUALIFIED_NAME.test(name)) ? reachOfSteps(steps) : null;
  // A command on relations that has locked none of those that replicate was about something else, such as a composite type.
  if (!reach || (reach.kind === 'locked' && names.length === 0)) return null;
  const { sources } = before;
  if (sources.objects.types.some(({ kind, name }) => kind === 'composite' && reach.relabelled.includes(name)))
    return null;
  await beginReading(client);
  const objects =
    reach.kind === 'locked'
      ? sources.objects
      : await readObjects(client, before.serverVersion, before.builtins);
  const added = objects === sources.objects ? [] : additions(sources.objects, objects);
  const oids = added && (await scopeOf(client, before, names, reach.granted));
  if (!added || !oids) return null;

  const { definitions, types } = await readDefinitions(client, objects, sources.definitions, oids);
  if (oids.some((oid) => renames(sources.definitions, definitions, oid))) return null;
  const links = new Links(definitions);
  const relations = new Map(sources.relations);
  for (const oid of oids) relations.delete(oid);
  for (const relation of links.relations(links.around(oids, sources.definitions)))
    relations.set(relation.oid, relation);
  const changed = new Set([...oids, ...added]);
  for (const oid of changed) for (const parent of definitions.get(oid)?.parents ?? []) changed.add(parent);
  return { catalog: new Catalog({ objects, definitions, types, relations }), changed: [...changed] };
}

function tableOf(altered: TableName): TableName {
  const suffix = indexesOf('');
  return altered.endsWith(suffix) ? altered.slice(0, -suffix.length) : altered;
}

/** The relations to read again. Null if a row type is in use where that does not reach. */
async function scopeOf(
  client: pg.ClientBase,
  before: Catalog,
  names: readonly TableName[],
  granted: readonly string[],
): Promise<number[] | null> {
  const known = names.flatMap((name) => before.byName(name)?.oid ?? []);
  for (const { own, unsettled } of before.sources.definitions.values())
    if (unsettled || granted.includes(own.localName)) known.push(own.oid);
  const query = { name: 'onecopy_scope', text: SCOPE, values: [names, known] };
  const [scope] = (await client.query<{ oids: number[]; typeUsers: string[] }>(query)).rows;
  if (!scope?.typeUsers.every((catalog) => catalog === 'pg_proc')) return null;
  // A view that selects from a function is printed with the columns of the function's result.
  const views = scope.typeUsers.length > 0 ? before.relations.filter(({ view }) => view) : [];
  return [...new Set([...scope.oids, ...views.map(({ oid }) => oid)])];
}

/** The object ids of the new functions and types. Null unless all that was there is as it was, and is printed as it was. */
function additions(before: Objects, after: Objects): number[] | null {
  const [had, has] = [before, after].map(({ rows }) =>
    Object.entries<readonly object[]>({ ...rows }).flatMap(([kind, list]) =>
      list.map((row) => kind + JSON.stringify(row)),
    ),
  );
  const kept = new Set(has);
  if (!had?.every((row) => kept.has(row))) return null;
  const knownTypes = new Set(before.types.map(({ oid }) => oid));
  const types = after.types.filter(({ oid }) => !knownTypes.has(oid));
  const routines = [...after.routines.values()].filter(({ oid }) => !before.routines.has(oid));
  const added = [...types, ...routines];
  // There it may hide another of its name.
  if (added.some(({ schema }) => schema === 'pg_catalog') || types.some(mayDisplaceArray)) return null;
  return added.map(({ oid }) => oid);
}

/** Whether the relation has another name now, which any definition may hold, or may have given a type another. */
function renames(before: Definitions, after: Definitions, oid: number): boolean {
  const [was, is] = [before.get(oid), after.get(oid)];
  if (!is) return false;
  return was ? was.own.name !== is.own.name : is.types.some(mayDisplaceArray);
}

/** PostgreSQL renames an array type that has the name which a new type wants. */
function mayDisplaceArray({ kind, name }: Type): boolean {
  return kind !== 'array' && name.startsWith('_');
}
