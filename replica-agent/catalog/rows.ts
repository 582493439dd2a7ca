import type pg from 'pg';
import { IS_HIDDEN } from '../indexes/hidden.js';
import { type Cast, FIRST_USER_OID, type Operator, OWN_SCHEMA, type Routine } from './model.js';

// The system catalogs as they are stored. Joins happen in memory, so that no plan can turn quadratic.

/** What belongs to some table, view or sequence. */
export interface RelationRows {
  /** Their indexes too. */
  classes: ClassRow[];
  attributes: AttributeRow[];
  defaults: { table: number; number: number; tree: string; sequence: number | null }[];
  identities: { table: number; number: number; sequence: number }[];
  inherits: { child: number; parent: number }[];
  indexes: IndexRow[];
  constraints: ConstraintRow[];
  triggers: TriggerRow[];
  rules: { table: number; isView: boolean; tree: string }[];
  policies: { table: number; tree: string }[];
  partitionKeys: { table: number; tree: string }[];
  /** Their row types, and the arrays of those. */
  types: TypeRow[];
}

/** All the rest. */
export interface ObjectRows {
  schemas: { oid: number; name: string; quoted: string }[];
  types: TypeRow[];
  /** Of composite types. */
  attributes: AttributeRow[];
  /** Of domains. */
  constraints: ConstraintRow[];
  routines: RoutineRow[];
  operators: (Omit<Operator, 'schema'> & { schema: number })[];
  casts: Cast[];
  supportFunctions: { function: number }[];
  operatorClasses: OperatorClassRow[];
  collations: CollationRow[];
  roles: { oid: number; name: string; superuser: boolean }[];
  memberships: { member: number; role: number }[];
  database: { owner: number; utf8: boolean; bytewise: boolean }[];
}

export interface ClassRow {
  oid: number;
  schema: number;
  name: string;
  quoted: string;
  kind: string;
  rowSecurity: boolean;
  readers: number[];
}

export interface AttributeRow {
  table: number;
  number: number;
  name: string;
  type: number;
  typmod: number;
  collation: number;
  notNull: boolean;
  generated: string;
}

export interface IndexRow {
  oid: number;
  table: number;
  unique: boolean;
  primary: boolean;
  exclusion: boolean;
  immediate: boolean;
  valid: boolean;
  nullsDistinct: boolean;
  keyCount: number;
  keys: number[];
  classes: number[];
  collations: number[];
  expressions: string | null;
  predicate: string | null;
}

export interface ConstraintRow {
  name: string;
  type: string;
  table: number;
  domain: number;
  index: number;
  inherited: boolean;
  deferrable: boolean;
  validated: boolean;
  period: boolean;
  keys: number[] | null;
  referenced: number;
  referencedKeys: number[] | null;
  operators: number[] | null;
  onUpdate: string;
  onDelete: string;
  tree: string | null;
}

export interface TriggerRow {
  table: number;
  type: number;
  function: number;
  deferrable: boolean;
  transitions: boolean;
  when: string | null;
}

export interface TypeRow {
  oid: number;
  schema: number;
  name: string;
  kind: string;
  isArray: boolean;
  /** A domain's base, an array's element, a range's subtype or a multirange's range; else 0. */
  inner: number;
  array: number;
  relation: number;
  default: string | null;
}

export interface RoutineRow extends Omit<Routine, 'schema' | 'code'> {
  schema: number;
  tree: string;
  parts: number[] | null;
}

export interface OperatorClassRow {
  oid: number;
  type: number;
  isDefault: boolean;
  isHash: boolean;
  /** A B-tree class's equality operator, or that of a hash class which has a 64-bit hash. */
  equality: number | null;
}

export interface CollationRow {
  oid: number;
  name: string;
  deterministic: boolean;
  bytewise: boolean;
}

/** Settings under which a query on the catalogs is planned once, and goes by their indexes however large they grow. */
export const CATALOG_BY_KEY = {
  plan_cache_mode: 'force_generic_plan',
  enable_seqscan: 'off',
  enable_hashjoin: 'off',
  enable_mergejoin: 'off',
  // A scan that no index serves now seems so costly that PostgreSQL would compile it, and start workers for it.
  jit: 'off',
  max_parallel_workers_per_gather: '0',
};

const USER = `>= ${FIRST_USER_OID}`;
const BYTEWISE_LOCALES = `('C', 'POSIX')`;

/** Queries that serve built-in objects and users' alike, told apart by `range`. */
export function commonQueries(range: string) {
  return {
    schemas: 'SELECT oid::int8, nspname AS name, quote_ident(nspname) AS quoted FROM pg_namespace',
    types: `SELECT t.oid::int8, typnamespace::int8 AS schema, typname AS name, typtype AS kind,
        typsubscript = 'array_subscript_handler'::regproc AS "isArray", typarray::int8 AS array,
        CASE typtype WHEN 'd' THEN typbasetype
          WHEN 'r' THEN (SELECT rngsubtype FROM pg_range WHERE rngtypid = t.oid)
          WHEN 'm' THEN (SELECT rngtypid FROM pg_range WHERE rngmultitypid = t.oid)
          ELSE typelem END::int8 AS inner,
        typrelid::int8 AS relation, typdefaultbin::text AS default
      FROM pg_type t WHERE t.oid ${range}`,
    operatorClasses: `SELECT c.oid::int8, opcintype::int8 AS type, opcdefault AS "isDefault",
        opcmethod = 405 AS "isHash",
        (SELECT amopopr::int8 FROM pg_amop
          WHERE amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype
            AND amopstrategy = CASE opcmethod WHEN 405 THEN 1 ELSE 3 END
            AND (opcmethod = 403 OR EXISTS (SELECT FROM pg_amproc
              WHERE amprocfamily = opcfamily AND amproclefttype = opcintype AND amprocnum = 2))) AS equality
      FROM pg_opclass c WHERE opcmethod IN (403, 405) AND c.oid ${range}`,
  };
}

function since(serverVersion: number, major: number, column: string, before: string): string {
  return serverVersion >= major * 10000 ? column : before;
}

function attributesQuery(relations: string): string {
  return `SELECT attrelid::int8 AS table, attnum AS number, attname AS name, atttypid::int8 AS type,
      atttypmod AS typmod, attcollation::int8 AS collation, attnotnull AS "notNull", attgenerated AS generated
    FROM pg_attribute WHERE attrelid ${relations} AND attnum > 0 AND NOT attisdropped`;
}

function constraintsQuery(serverVersion: number, relations: string): string {
  return `SELECT conname AS name, contype AS type, conrelid::int8 AS table, contypid::int8 AS domain,
      conindid::int8 AS index, conparentid <> 0 AS inherited, condeferrable AS deferrable,
      convalidated AS validated, ${since(serverVersion, 18, 'conperiod', 'false')} AS period, conkey AS keys,
      confrelid::int8 AS referenced, confkey AS "referencedKeys",
      coalesce(conpfeqop, conexclop)::int8[] AS operators,
      confupdtype AS "onUpdate", confdeltype AS "onDelete", conbin::text AS tree
    FROM pg_constraint WHERE conrelid ${relations} AND oid::int8 ${USER} AND ${since(serverVersion, 18, 'conenforced', 'true')}`;
}

/** The types that a query lists, and their arrays. */
function typesQuery(listed: string): string {
  const both = `SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE oid = ANY (ARRAY(${listed}))`;
  return commonQueries(`= ANY (ARRAY(${both}))`).types;
}

/** Of the relations whose object ids are the parameter. */
export function relationQueries(serverVersion: number): Record<keyof RelationRows, string> {
  const given = '= ANY ($1::oid[])';
  const withIndexes = `= ANY ($1::oid[] || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid ${given}))`;
  return {
    classes: `SELECT oid::int8, relnamespace::int8 AS schema, relname AS name, quote_ident(relname) AS quoted,
        relkind AS kind, relrowsecurity AS "rowSecurity",
        CASE WHEN relacl IS NULL THEN ARRAY[relowner::int8] WHEN cardinality(relacl) = 0 THEN '{}'
          ELSE ARRAY(SELECT grantee::int8 FROM aclexplode(relacl) WHERE privilege_type = 'SELECT') END AS readers
      FROM pg_class WHERE oid ${withIndexes}`,
    attributes: attributesQuery(
      `= ANY ($1::oid[] || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid ${given} AND indexprs IS NOT NULL))`,
    ),
    defaults: `SELECT adrelid::int8 AS table, adnum AS number, adbin::text AS tree,
        (SELECT refobjid::int8 FROM (SELECT * FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = d.oid OFFSET 0) uses
          WHERE refclassid = 'pg_class'::regclass AND refobjsubid = 0 LIMIT 1) AS sequence
      FROM pg_attrdef d WHERE adrelid ${given}`,
    identities: `SELECT refobjid::int8 AS table, refobjsubid AS number, objid::int8 AS sequence
      FROM (SELECT * FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid ${given} AND refobjsubid > 0 OFFSET 0) users
      WHERE classid = 'pg_class'::regclass AND objsubid = 0 AND deptype = 'i'`,
    inherits: `SELECT inhrelid::int8 AS child, inhparent::int8 AS parent FROM pg_inherits WHERE inhrelid ${given}`,
    // A hidden index may come to life with no further reading of the catalog, and only on this replica.
    indexes: `SELECT indexrelid::int8 AS oid, indrelid::int8 AS table, indisunique AS unique,
        indisprimary AS primary, indisexclusion AS exclusion, indimmediate AS immediate, indisvalid AND NOT hidden AS valid,
        NOT indnullsnotdistinct AS "nullsDistinct", indnkeyatts AS "keyCount", indkey::int2[] AS keys,
        indclass::oid[]::int8[] AS classes, indcollation::oid[]::int8[] AS collations,
        indexprs::text AS expressions, indpred::text AS predicate
      FROM pg_index, LATERAL (SELECT ${IS_HIDDEN} AS hidden FROM pg_class WHERE oid = indexrelid OFFSET 0) i
      WHERE indrelid ${given} AND (indislive OR hidden)`,
    constraints: constraintsQuery(serverVersion, given),
    triggers: `SELECT tgrelid::int8 AS table, tgtype AS type, tgfoid::int8 AS function,
        tgdeferrable AS deferrable, num_nonnulls(tgoldtable, tgnewtable) > 0 AS transitions, tgqual::text AS when
      FROM pg_trigger WHERE tgrelid ${given} AND tgenabled <> 'D' AND (NOT tgisinternal OR tgfoid ${USER})
        AND (SELECT pronamespace FROM pg_proc WHERE oid = tgfoid) IS DISTINCT FROM (SELECT to_regnamespace('${OWN_SCHEMA}'))`,
    rules: `SELECT ev_class::int8 AS table, ev_type = '1' AS "isView", ev_action::text || ev_qual::text AS tree
      FROM pg_rewrite WHERE ev_class ${given}`,
    policies: `SELECT polrelid::int8 AS table, concat(polqual, polwithcheck) AS tree FROM pg_policy WHERE polrelid ${given}`,
    partitionKeys: `SELECT partrelid::int8 AS table, partexprs::text AS tree FROM pg_partitioned_table
      WHERE partrelid ${given} AND partexprs IS NOT NULL`,
    types: typesQuery(`SELECT reltype FROM pg_class WHERE oid ${given}`),
  };
}

export function objectQueries(serverVersion: number): Record<keyof ObjectRows, string> {
  const composites = "FROM pg_class WHERE relkind = 'c'";
  return {
    ...commonQueries(USER),
    // Only an array that came with its element has no array of its own.
    types:
      typesQuery(`SELECT oid FROM pg_type WHERE oid::int8 ${USER} AND typrelid = 0 AND (typelem = 0 OR typarray <> 0)
      UNION ALL SELECT reltype ${composites}`),
    attributes: attributesQuery(`= ANY (ARRAY(SELECT oid ${composites}))`),
    constraints: constraintsQuery(serverVersion, '= 0'),
    routines: `SELECT p.oid::int8, pronamespace::int8 AS schema, proname AS name,
        (SELECT lanname FROM pg_language WHERE oid = prolang) AS language, provolatile AS volatility,
        prokind = 'a' AS "isAggregate", prosecdef AS definer, proargtypes::oid[]::int8[] AS "argumentTypes",
        coalesce(proargnames, '{}') AS "argumentNames", prorettype::int8 AS "returnType",
        proretset AS "returnsSet", prosrc AS source, coalesce(proconfig, '{}') AS settings,
        probin AS library, concat(proargdefaults, prosqlbody) AS tree,
        CASE prokind WHEN 'a' THEN (SELECT ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggserialfn, aggdeserialfn,
          aggmtransfn, aggminvtransfn, aggmfinalfn]::oid[]::int8[] FROM pg_aggregate WHERE aggfnoid = p.oid)
          END AS parts
      FROM pg_proc p WHERE p.oid ${USER} AND pronamespace IS DISTINCT FROM (SELECT to_regnamespace('${OWN_SCHEMA}'))
        AND NOT (pronamespace = 11 AND (proname ^@ 'onecopy_' OR EXISTS (SELECT FROM pg_proc WHERE proname = ('onecopy_' || p.proname)::name OFFSET 0)))`,
    operators: `SELECT oid::int8, oprnamespace::int8 AS schema, oprname AS name, oprleft::int8 AS left,
        oprright::int8 AS right, oprcode::oid::int8 AS function
      FROM pg_operator WHERE oid ${USER}`,
    casts: `SELECT castsource::int8 AS source, casttarget::int8 AS target, castfunc::int8 AS function,
        castcontext <> 'e' AS automatic
      FROM pg_cast WHERE oid ${USER}`,
    supportFunctions: `SELECT amproc::oid::int8 AS function FROM pg_amproc WHERE oid ${USER}
      UNION SELECT (SELECT oprcode FROM pg_operator WHERE oid = amopopr)::oid::int8 FROM pg_amop
        WHERE oid ${USER} AND amopmethod IN (403, 405)
      UNION SELECT rngsubdiff::oid::int8 FROM pg_range WHERE rngtypid ${USER} AND rngsubdiff <> 0`,
    collations: `SELECT oid::int8, format('%s.%I', collnamespace::regnamespace, collname) AS name,
        collisdeterministic AS deterministic,
        collprovider = 'b' OR (collprovider = 'c' AND collcollate IN ${BYTEWISE_LOCALES}) AS bytewise
      FROM pg_collation WHERE NOT collisdeterministic OR collprovider = 'b' OR collcollate IN ${BYTEWISE_LOCALES}`,
    roles: 'SELECT oid::int8, rolname AS name, rolsuper AS superuser FROM pg_authid',
    memberships: `SELECT member::int8, roleid::int8 AS role FROM pg_auth_members
      WHERE ${since(serverVersion, 16, 'inherit_option', '(SELECT rolinherit FROM pg_authid WHERE oid = member)')}`,
    database: `SELECT datdba::int8 AS owner, encoding = pg_char_to_encoding('UTF8') AS utf8,
        datlocprovider = 'b' OR (datlocprovider = 'c' AND datcollate IN ${BYTEWISE_LOCALES}) AS bytewise
      FROM pg_database WHERE datname = current_database()`,
  };
}

/** Runs all the queries as one prepared statement, which is planned once for each connection. */
export async function fetchRows<R>(
  client: pg.ClientBase,
  name: string,
  queries: Record<keyof R & string, string>,
  values: unknown[] = [],
): Promise<R> {
  const columns = Object.entries<string>(queries).map(
    ([key, sql]) => `(SELECT coalesce(json_agg(r.*), '[]')::text FROM (${sql}) r) AS "${key}"`,
  );
  const result = await client.query<Record<string, string>>({
    name,
    values,
    text: `SELECT ${columns.join(',\n')}`,
  });
  const lists = Object.entries(result.rows[0] ?? {}).map(([key, json]) => [key, JSON.parse(json)]);
  return Object.fromEntries(lists) as R;
}
