import { createHash } from 'node:crypto';
import { IS_HIDDEN } from '../indexes/hidden.js';

/**
 * The catalog as rows of (object, definition, xmin, xmax), free of object ids. An object may have several
 * rows. `xmin` and `xmax` are those of the catalog row: who wrote it, and who has replaced it since.
 */
export function definitionsQuery(sequences: string): string {
  return queryOf(
    [SPACE, relationsWhere('true')],
    [...RELATIONS, sequencesQuery(sequences), ...NOT_RELATIONS],
  );
}

/** The rows about some relations of a replica. `oids` is the SQL of an array. */
export function relationDefinitionsQuery(oids: string): string {
  const scope = [SPACE, relationsWhere(`c.oid = ANY (${oids})`)];
  return queryOf(scope, [...RELATIONS, sequencesQuery(DECLARED_SEQUENCES)]);
}

function queryOf(scope: readonly string[], parts: readonly string[]): string {
  return `WITH ${scope.join(', ')} SELECT * FROM (${parts.join(' UNION ALL ')}) AS part (object, definition, xmin, xmax)`;
}

/** What PostgreSQL prints differently once a definition has been through a dump, as on a copied replica. */
const UNSTABLE_SPELLINGS = [
  // The cast of an IN list moves from the array to its elements.
  /(?<=\])::text\[\]|(?<=::character varying)::text/g,
  // An unnamed constant in a later branch of a UNION gains the name of its type.
  /(?<=::[\w ]+) AS (?:text|(?:\\")+[\w?]+(?:\\")+|bpchar|int\d|date)(?!\w)/g,
];

/** `text` is the array of an object's definitions, in order. */
export function digestOfDefinition(text: string): string {
  const stable = UNSTABLE_SPELLINGS.reduce((rest, spelling) => rest.replace(spelling, ''), text);
  return createHash('sha256').update(stable).digest('base64url');
}

/** Object ids below this belong to PostgreSQL itself. */
const FIRST_USER_OID = 16384;

/** Names that start with `pg_` cover the catalog, TOAST, temporary objects and our own schema. */
export const USER_SCHEMA = `nspname !~ '^pg_' AND nspname <> 'information_schema'`;

/** What REINDEX CONCURRENTLY builds beside an index, on its replica alone. `i` is the index's row of pg_class. */
export const REINDEX_LEFTOVER = `(NOT indisvalid AND i.relkind = 'i' AND i.relname ~ '_cc(new|old)[0-9]*$')`;

/** An extension's members differ between releases of PostgreSQL, so its name stands for them. */
function notInExtension(catalog: string, oid: string): string {
  return `NOT EXISTS (SELECT FROM pg_depend
    WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND deptype = 'e')`;
}

/** Sorted, with defaults spelled out, and without MAINTAIN, which only release 17 and later have. */
function grants(acl: string, kind: string, owner: string): string {
  return `ARRAY(SELECT format('%s %s %s', grantee::regrole, privilege_type, is_grantable) COLLATE "C"
    FROM aclexplode(nullif(coalesce(${acl}, acldefault(${kind}, ${owner})), '{}'))
    WHERE privilege_type <> 'MAINTAIN' GROUP BY 1 ORDER BY 1)`;
}

function sorted(array: string): string {
  return `ARRAY(SELECT item::text COLLATE "C" FROM unnest(${array}) AS item ORDER BY 1)`;
}

/** A subquery of its own, so that no name is printed for a row that is then left out. */
function inUserSchemas(catalog: string, schema: string): string {
  return `(SELECT *, xmin, xmax FROM ${catalog}
    WHERE oid >= ${FIRST_USER_OID} AND ${schema} IN (SELECT oid FROM space) OFFSET 0)`;
}

/** A null `what` would hide the row, and a null field must differ from an empty one: hence ROW. */
function part(what: string, fields: string, row: string, from: string): string {
  return `(SELECT (${what})::text COLLATE "C", ROW(${fields})::text COLLATE "C", ${row}.xmin, ${row}.xmax FROM ${from})`;
}

const SPACE = `space AS (SELECT oid, nspname FROM pg_namespace WHERE ${USER_SCHEMA})`;

/** A sequence's row changes with its owner, and nothing of a sequence is printed from the newest catalog. */
function relationsWhere(condition: string): string {
  return `relation AS (
    SELECT c.*, c.xmin AS xmin, CASE relkind WHEN 'S' THEN '0' ELSE c.xmax END AS xmax, format('%I.%I', nspname, relname) AS name,
      CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' WHEN 'S' THEN 'sequence'
        WHEN 'c' THEN 'type' WHEN 'f' THEN 'foreign table' ELSE 'table' END AS kind
    FROM pg_class c JOIN space ON space.oid = relnamespace
    WHERE ${condition} AND relkind IN ('r', 'p', 'v', 'm', 'S', 'c', 'f') AND ${notInExtension('pg_class', 'c.oid')})`;
}

/** Release 16 stopped qualifying the columns of a view over one relation. */
const VIEW_TEXT = `CASE WHEN (SELECT count(DISTINCT refobjid) FROM pg_depend
    WHERE classid = 'pg_rewrite'::regclass AND objid = w.oid
      AND refclassid = 'pg_class'::regclass AND refobjid <> r.oid) > 1
  THEN pg_get_viewdef(r.oid, true)
  ELSE regexp_replace(pg_get_viewdef(r.oid, true), '(?<!FROM )(?<![\\w"])([[:alpha:]_]\\w*|"[^"]+")\\.', '', 'g') END`;

const RELATIONS = [
  part(
    `kind || ' ' || name`,
    `relkind, relpersistence, relowner::regrole, relrowsecurity, relforcerowsecurity, relreplident,
      ${sorted('reloptions')}, pg_get_partkeydef(r.oid), pg_get_expr(relpartbound, r.oid),
      ARRAY(SELECT inhparent::regclass FROM pg_inherits WHERE inhrelid = r.oid ORDER BY inhseqno)`,
    'r',
    'relation r',
  ),
  part(
    `'grants on ' || name`,
    grants('relacl', `CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char"`, 'relowner'),
    'r',
    `relation r WHERE relkind <> 'c'`,
  ),
  // A copy has no dropped columns, so a column's place counts and its number does not.
  part(
    `'columns of ' || name`,
    `(SELECT count(*) FROM pg_attribute WHERE attrelid = a.attrelid AND attnum BETWEEN 1 AND a.attnum AND NOT attisdropped),
      attname, format_type(atttypid, atttypmod),
      attcollation::regcollation, attnotnull, attidentity, attgenerated, ${grants('attacl', `'c'`, 'relowner')}`,
    'a',
    `relation r JOIN pg_attribute a ON attrelid = r.oid AND attrelid >= ${FIRST_USER_OID} AND attnum > 0 AND NOT attisdropped`,
  ),
  part(
    `'defaults of ' || name`,
    'attname, pg_get_expr(adbin, adrelid, true)',
    'd',
    'relation r JOIN pg_attrdef d ON adrelid = r.oid JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)',
  ),
  // Release 18 lists NOT NULL here too, and names a partition's share of a constraint differently.
  part(
    `format('constraint %I on %s', conname, name)`,
    'pg_get_constraintdef(k.oid, true)',
    'k',
    `relation r JOIN pg_constraint k ON conrelid = r.oid AND contype NOT IN ('n', 't') AND conparentid = 0`,
  ),
  part(
    `format('index %I on %s', i.relname, name)`,
    'pg_get_indexdef(i.oid, 0, true), indisvalid',
    'i',
    `relation r JOIN pg_index ON indrelid = r.oid JOIN pg_class i ON i.oid = indexrelid
      WHERE NOT ${REINDEX_LEFTOVER} AND NOT i.${IS_HIDDEN}`,
  ),
  part(
    `format('trigger %I on %s', tgname, name)`,
    'pg_get_triggerdef(t.oid, true), tgenabled',
    't',
    'relation r JOIN pg_trigger t ON tgrelid = r.oid AND NOT tgisinternal',
  ),
  part(
    `CASE rulename WHEN '_RETURN' THEN kind || ' ' || name ELSE format('rule %I on %s', rulename, name) END`,
    `CASE rulename WHEN '_RETURN' THEN ${VIEW_TEXT} ELSE pg_get_ruledef(w.oid, true) END, ev_enabled`,
    'w',
    'relation r JOIN pg_rewrite w ON ev_class = r.oid',
  ),
  part(
    `format('policy %I on %s', polname, name)`,
    `polcmd, polpermissive, ${sorted('polroles::regrole[]')},
      pg_get_expr(polqual, polrelid, true), pg_get_expr(polwithcheck, polrelid, true)`,
    'p',
    'relation r JOIN pg_policy p ON polrelid = r.oid',
  ),
  part(
    `format('statistics %I on %s', stxname, name)`,
    'pg_get_statisticsobjdef(s.oid)',
    's',
    'relation r JOIN pg_statistic_ext s ON stxrelid = r.oid',
  ),
];

const DECLARED_SEQUENCES = `LATERAL (
  SELECT seqrelid, seqtypid, seqstart, coalesce(declared, seqincrement) AS seqincrement, seqmin, seqmax, coalesce(cycles, seqcycle) AS seqcycle
  FROM pg_sequence LEFT JOIN pg_onecopy.sequence_states ON sequence = seqrelid WHERE seqrelid = r.oid OFFSET 0) s`;

/** Each replica has its own position in a sequence, and `sequences` has the increment as declared. */
function sequencesQuery(sequences: string): string {
  return part(
    `'sequence ' || name`,
    'seqtypid::regtype, seqstart, seqincrement, seqmin, seqmax, seqcycle',
    'r',
    `relation r JOIN ${sequences} ON seqrelid = r.oid`,
  );
}

const CODE = [
  part(
    `'function ' || p.oid::regprocedure`,
    `proowner::regrole, ${grants('proacl', `'f'`, 'proowner')},
      CASE WHEN prokind <> 'a' THEN pg_get_functiondef(p.oid) END,
      aggtransfn::regprocedure, aggfinalfn::regprocedure, agginitval`,
    'p',
    // The constructors that come with a range type are internal to it.
    `${inUserSchemas('pg_proc', 'pronamespace')} p LEFT JOIN pg_aggregate ON aggfnoid = p.oid
      WHERE NOT EXISTS (SELECT FROM pg_depend
        WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype IN ('e', 'i'))`,
  ),
  part(
    `'operator ' || o.oid::regoperator`,
    'oprowner::regrole, oprcode::regprocedure',
    'o',
    `${inUserSchemas('pg_operator', 'oprnamespace')} o WHERE ${notInExtension('pg_operator', 'o.oid')}`,
  ),
  part(
    `format('cast from %s to %s', castsource::regtype, casttarget::regtype)`,
    'castfunc::regprocedure, castcontext, castmethod',
    'c',
    `pg_cast c WHERE oid >= ${FIRST_USER_OID} AND ${notInExtension('pg_cast', 'c.oid')}`,
  ),
  part(
    `format('event trigger %I', evtname)`,
    `evtevent, evtfoid::regprocedure, evtenabled, ${sorted('evttags')}`,
    'e',
    `pg_event_trigger e JOIN pg_proc p ON p.oid = evtfoid JOIN space ON space.oid = pronamespace`,
  ),
];

const USER_TYPE = `(SELECT *, xmin, xmax FROM pg_type WHERE typtype IN ('d', 'e', 'r') OFFSET 0) t
  JOIN space ON space.oid = typnamespace AND ${notInExtension('pg_type', 't.oid')}`;

const TYPES = [
  part(
    `'type ' || t.oid::regtype`,
    `typtype, typowner::regrole, ${grants('typacl', `'T'`, 'typowner')}, format_type(typbasetype, typtypmod),
      typnotnull, pg_get_expr(typdefaultbin, 0), typcollation::regcollation, rngsubtype::regtype`,
    't',
    `${USER_TYPE} LEFT JOIN pg_range ON rngtypid = t.oid`,
  ),
  part(
    `'type ' || t.oid::regtype`,
    'row_number() OVER (PARTITION BY enumtypid ORDER BY enumsortorder), enumlabel',
    'e',
    `${USER_TYPE} JOIN pg_enum e ON enumtypid = t.oid`,
  ),
  part(
    `'type ' || t.oid::regtype`,
    'conname, pg_get_constraintdef(k.oid, true)',
    'k',
    `${USER_TYPE} JOIN pg_constraint k ON contypid = t.oid AND contype = 'c'`,
  ),
];

const USER_ROLE = `rolname !~ '^pg_' AND rolname <> current_user`;
const THIS_DATABASE = '(SELECT oid FROM pg_database WHERE datname = current_database())';

const ACCESS = [
  part(
    `format('role %I', rolname)`,
    `rolsuper, rolinherit, rolcreaterole, rolcreatedb, rolcanlogin, rolreplication, rolbypassrls,
      rolconnlimit, rolpassword, coalesce(rolvaliduntil, 'infinity'),
      ARRAY(SELECT format('%s %s', roleid::regrole, bool_or(admin_option)) COLLATE "C"
        FROM pg_auth_members WHERE member = a.oid GROUP BY roleid ORDER BY 1)`,
    'a',
    `pg_authid a WHERE ${USER_ROLE}`,
  ),
  part(
    `coalesce('settings of role ' || quote_ident(rolname), 'settings of the database')`,
    `setdatabase = 0, ${sorted('setconfig')}`,
    's',
    `pg_db_role_setting s LEFT JOIN pg_authid a ON a.oid = setrole
      WHERE setdatabase IN (0, ${THIS_DATABASE}) AND (setrole = 0 OR ${USER_ROLE})`,
  ),
  part(
    `'grants on the database'`,
    `datdba::regrole, ${grants('datacl', `'d'`, 'datdba')}`,
    'd',
    'pg_database d WHERE datname = current_database()',
  ),
  part(
    `format('schema %I', nspname)`,
    `nspowner::regrole, ${grants('nspacl', `'n'`, 'nspowner')}`,
    'n',
    `pg_namespace n WHERE ${USER_SCHEMA}`,
  ),
  part(
    `'default privileges of ' || defaclrole::regrole`,
    `defaclnamespace::regnamespace, defaclobjtype, ${grants('defaclacl', `'c'`, 'defaclrole')}`,
    'd',
    'pg_default_acl d',
  ),
];

const OTHERS = [
  part(`format('extension %I', extname)`, 'extnamespace::regnamespace', 'e', 'pg_extension e'),
  part(
    `'collation ' || c.oid::regcollation`,
    'collowner::regrole, collprovider, collisdeterministic',
    'c',
    `${inUserSchemas('pg_collation', 'collnamespace')} c`,
  ),
];

const NOT_RELATIONS = [...CODE, ...TYPES, ...ACCESS, ...OTHERS];

/** The rows that `relationDefinitionsQuery` never has. */
export const OTHER_DEFINITIONS_QUERY = queryOf([SPACE], NOT_RELATIONS);
